"""One underlying's implied vols at every strike and expiry, with no butterfly or calendar arbitrage."""

import bisect
import functools
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torchrisk.market import dupire
from torchrisk.market.dupire import Doubles
from torchrisk.times import INSTANT

MONTH = 30 / 365
"""The expiry of the one vol that stands for a whole surface, as it does in the VIX."""
OPEN_TO_CLOSE = 6.5 / 24 / 365
# Further out, a price is too small to give a vol, and the last one goes on.
_LEAST_VALUE = 1e-9


class Smile(NamedTuple):
    """One expiry. Strikes are logs of their ratio to its forward."""

    time: float
    forward: float
    knots: Sequence[float]
    local_vols: Sequence[float]
    """At the knots, since the expiry before. Their log is a straight line between knots, and flat beyond."""
    strikes: Sequence[float]
    """Those of its quotes that are tight enough to tell a vol."""
    vols: Sequence[float]
    """Those quotes' own."""

    def local_vols_at(self, logs: ArrayLike) -> Doubles:
        return np.exp(np.interp(np.asarray(logs, float), self.knots, np.log(self.local_vols)))


@dataclass(frozen=True, eq=False, repr=False)
class VolSurface:
    """What a local vol makes of European options. Past the last of the `smiles`, its local vol goes on."""

    spot: float
    smiles: Sequence[Smile]

    def __repr__(self) -> str:
        return f"VolSurface({len(self.smiles)} expiries, {self._digest})"

    @functools.cached_property
    def times(self) -> list[float]:
        return [smile.time for smile in self.smiles]

    def growth(self, time: ArrayLike) -> Doubles:
        """The log of the forward over the spot. Past the last expiry it grows at its mean rate up to there."""
        at, logs = np.asarray(time, float), np.log([1.0, *(smile.forward / self.spot for smile in self.smiles)])
        return np.interp(at, [0.0, *self.times], logs) + (at / self.times[-1] - 1).clip(min=0) * logs[-1]

    def log_strikes(self, strikes: ArrayLike, time: float, spot: float | None = None) -> Doubles:
        """The logs of strikes over the forward, which moves with the `spot`."""
        return np.log(np.asarray(strikes, float) / (spot or self.spot)) - self.growth(time)

    def vol(self, strike: float, time: float) -> float:
        """Black's vol of a European option."""
        return float(self.vols_at(self.log_strikes(strike, time), time))

    def vols_at(self, logs: ArrayLike, time: float) -> Doubles:
        """The same by log strikes, of which 0 is at the money."""
        if (time := max(time, OPEN_TO_CLOSE)) not in self._vols:
            values = self._values_at(time)
            is_kept = values > _LEAST_VALUE * dupire.STRIKES.clip(max=1)
            vols = dupire.deviations_of(dupire.LOGS[is_kept], values[is_kept]) / math.sqrt(time)
            self._vols[time] = dupire.LOGS[is_kept][~np.isnan(vols)], vols[~np.isnan(vols)]
        return np.interp(np.asarray(logs, float), *self._vols[time])

    def time_values(self, logs: ArrayLike, time: float) -> Doubles:
        """Of the options out of the money, as shares of the forward and not discounted."""
        return np.interp(np.exp(np.asarray(logs, float)), dupire.STRIKES, self._values_at(time))

    def local_vols(self, logs: Doubles, start: float, end: float) -> Doubles:
        """The root of the mean local variance from `start` to `end`, at these log strikes."""
        end = max(end, start + INSTANT)
        first, last = (min(bisect.bisect_left(self.times, time), len(self.times) - 1) for time in (start, end))
        lengths = np.diff([start, *self.times[first:last], end])
        own = np.array([smile.local_vols_at(logs) for smile in self.smiles[first : last + 1]])
        return np.sqrt(lengths @ own**2 / (end - start))

    def is_quoted(self, log_strike: float, time: float) -> bool:
        """Whether an option is among the quotes, or within a tenth of its time and a quarter of a deviation."""
        if not self.times[0] / 1.1 <= time <= self.times[-1] * 1.1:
            return False
        after, slack = bisect.bisect_left(self.times, time), float(self.vols_at(0.0, time)) * math.sqrt(time) / 4
        near = self.smiles[max(after - 1, 0) : after + 1]
        return min(own.strikes[0] for own in near) - slack <= log_strike <= max(own.strikes[-1] for own in near) + slack

    def _values_at(self, time: float) -> Doubles:
        """Whole steps and a last short one, so that values rise with the time between expiries too."""
        number = bisect.bisect_left(self.times, time - INSTANT)
        if number < len(self.times) and time >= self.times[number] - INSTANT:
            return self._values[number + 1]
        start, end = [0.0, *self.times][number], [*self.times, max(4 * self.times[-1], time)][number]
        times, smile = dupire.step_times(start, end), self.smiles[min(number, len(self.times) - 1)]
        return dupire.advanced(self._values[number], smile.local_vols_at(dupire.LOGS), [*times[times < time], time])

    @functools.cached_property
    def _values(self) -> list[Doubles]:
        values = [np.zeros_like(dupire.LOGS)]
        for start, smile in zip([0.0, *self.times], self.smiles, strict=False):
            times = dupire.step_times(start, smile.time)
            values.append(dupire.advanced(values[-1], smile.local_vols_at(dupire.LOGS), times))
        return values

    @functools.cached_property
    def _vols(self) -> dict[float, tuple[Doubles, Doubles]]:
        return {}

    @functools.cached_property
    def _digest(self) -> str:
        """Of the quotes, which unlike a fit are the same on every machine."""
        terms = [f"{x:.5g}" for own in self.smiles for x in (own.time, own.forward, *own.vols)]
        return hashlib.sha256(repr(terms).encode()).hexdigest()[:12]
