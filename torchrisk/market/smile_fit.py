"""Fits a local vol to European quotes, one expiry after another."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from torchrisk.market import dupire
from torchrisk.market.dupire import Doubles
from torchrisk.market.surface import Smile

# In deviations of the log price: the knots' spacing at the money, and how far past the quotes the skew goes on.
_SPACING, _WING = 0.3, 1.5
_MOST_KNOTS = 17
# What a quote that is off by half its spread costs is also the cost of so much of the log local vol's curvature,
# and of so much change in its shape since the expiry before.
_CURVATURE, _CHANGE = 0.25, 0.3
# Of the vol. No spread counts as narrower.
_LEAST_HALF_SPREAD = 1e-3
# Of its price: the half-spread past which a quote bounds its vol, and no longer tells it.
_MOST_SPREAD = 0.3
_LEAST_VOL, _MOST_VOL = 0.005, 20.0
# A quote is stale if it is so many half-spreads from the smile, and this share of its vol too.
_STALE_SPREADS, _STALE_SHARE = 6.0, 0.1


class Expiry(NamedTuple):
    """Quotes in rising order of their log strikes. Prices are time values, as shares of the forward."""

    time: float
    forward: float
    logs: Doubles
    mids: Doubles
    half_spreads: Doubles


class SmileFitter:
    """Call it with each expiry in turn."""

    def __init__(self) -> None:
        self.smiles: list[Smile] = []
        self._values = np.zeros_like(dupire.LOGS)

    def __call__(self, expiry: Expiry) -> NDArray[np.bool_]:
        """Add its smile, and tell which of its quotes are stale. They have no part in the smile."""
        deviations = dupire.deviations_of(expiry.logs, expiry.mids)
        vegas = np.nan_to_num(dupire.vegas(expiry.logs, deviations) * deviations)
        widths = np.maximum(expiry.half_spreads, _LEAST_HALF_SPREAD * vegas).clip(min=1e-9)
        is_stale = np.isnan(deviations)
        if is_stale.all():
            return is_stale
        smile, values = self._fitted(expiry, deviations, widths, ~is_stale)
        misses = np.abs(np.interp(np.exp(expiry.logs), dupire.STRIKES, values) - expiry.mids)
        is_off = misses > np.maximum(_STALE_SPREADS * widths, _STALE_SHARE * vegas)
        if is_off.any():
            if (is_stale := is_stale | is_off).all():
                return is_stale
            smile, values = self._fitted(expiry, deviations, widths, ~is_stale)
        self.smiles.append(smile)
        self._values = values
        return is_stale

    def _fitted(
        self, expiry: Expiry, deviations: Doubles, widths: Doubles, is_used: NDArray[np.bool_]
    ) -> tuple[Smile, Doubles]:
        logs, mids, deviations, widths = (own[is_used] for own in (expiry.logs, expiry.mids, deviations, widths))
        start, vols = self.smiles[-1].time if self.smiles else 0.0, deviations / math.sqrt(expiry.time)
        deviation = float(np.median(deviations[np.argsort(np.abs(logs))[:5]]))
        scores, times = _scores(logs / deviation), dupire.step_times(start, expiry.time)
        knots, strikes, identity = scores * deviation, np.exp(logs), np.eye(len(scores))
        shapes = np.stack([np.interp(dupire.LOGS, knots, row) for row in identity], axis=1)

        gaps = np.diff(scores)[:, None]
        slopes = np.diff(identity, axis=0) / gaps
        bends = np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)
        first, earlier = np.full(len(knots), math.log(deviation / math.sqrt(expiry.time))), np.zeros(len(knots))
        if self.smiles:
            earlier = np.log(self.smiles[-1].local_vols_at(knots * math.sqrt(start / expiry.time)))
        prior = np.concatenate([bends / _CURVATURE, slopes * np.sqrt(gaps) / _CHANGE * (1 if self.smiles else 0.3)])
        aims = np.concatenate([np.zeros(len(bends)), prior[len(bends) :] @ earlier])

        def local_vols(point: Doubles) -> Doubles:
            return np.exp((shapes @ point).clip(math.log(_LEAST_VOL), math.log(_MOST_VOL)))

        found: dict[bytes, Doubles] = {}

        def values(point: Doubles) -> Doubles:
            if (key := point.tobytes()) not in found:
                found[key] = dupire.advanced(self._values, local_vols(point), times)
            return found[key]

        def misses(point: Doubles) -> Doubles:
            return (np.interp(strikes, dupire.STRIKES, values(point)) - mids) / widths

        # The inverse sine leaves a small miss as it is, and keeps a stale quote from pulling its neighbours.
        def residuals(point: Doubles) -> Doubles:
            return np.concatenate([np.arcsinh(misses(point)), prior @ point - aims])

        def jacobian(point: Doubles) -> Doubles:
            moves = dupire.log_slopes(self._values, local_vols(point), times, shapes) * values(point)[:, None]
            own = np.stack([np.interp(strikes, dupire.STRIKES, column) for column in moves.T], axis=1)
            return np.concatenate([own / (widths * np.hypot(1, misses(point)))[:, None], prior])

        bounds = math.log(_LEAST_VOL), math.log(_MOST_VOL)
        first = first.clip(bounds[0] + 0.1, bounds[1] - 0.1)
        point = scipy.optimize.least_squares(residuals, first, jacobian, bounds, ftol=1e-3, xtol=1e-5, max_nfev=60).x
        is_firm = expiry.half_spreads[is_used] <= _MOST_SPREAD * mids
        is_firm |= not is_firm.any()
        lists = (tuple(own.tolist()) for own in (knots, np.exp(point), logs[is_firm], vols[is_firm]))
        return Smile(expiry.time, expiry.forward, *lists), values(point)


def _scores(quoted: Doubles) -> Doubles:
    """The knots in deviations: across the quotes, closer together near the money, and one far out on each side."""
    low, high = np.arcsinh([min(quoted[0], -_SPACING / 2), max(quoted[-1], _SPACING / 2)])
    count = int(np.clip(round((high - low) / _SPACING) + 1, 2, _MOST_KNOTS - 2))
    inner = np.sinh(np.linspace(low, high, count))
    return np.concatenate([[inner[0] - _WING], inner, [inner[-1] + _WING]])
