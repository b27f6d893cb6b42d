"""`fit_hull_white`: to the normal vols of swaptions at the money."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchrisk.errors import InputError, number
from torchrisk.instruments.flows import Today
from torchrisk.instruments.swaption import PayerSwaption
from torchrisk.market.curve import ZeroCurve
from torchrisk.market.schedules import Doubles
from torchrisk.models.hull_white import HullWhite
from torchrisk.pricing.rate_options import option_values

_USUAL_REVERSION = 0.03


def fit_hull_white(
    vols: Mapping[tuple[float, float], float], rate: float | ZeroCurve, *, mean_reversion: float | None = None
) -> HullWhite:
    """By least squares on `vols`, by the years to expiry and the swap's years. The misfit is in its warnings."""
    from scipy.optimize import least_squares

    if not vols:
        raise InputError("there is no swaption vol to fit")
    curve, options, discounts, scales = rate if isinstance(rate, ZeroCurve) else ZeroCurve({1: rate}), [], [], []
    for expiry, tenor in vols:
        terms: dict[str, Any] = {"expiry": number("an expiry", expiry, positive=True), "end": expiry + tenor}
        (option,) = PayerSwaption("USD", fixed_rate=0, **terms).flows_from(Today(None, lambda _: curve, {}, [])).options
        own, accruals = np.exp(-curve.interest(option.times)), np.diff(option.times, prepend=expiry)
        options.append(option._replace(amounts=option.amounts - (own[0] - own[-1]) / (accruals @ own) * accruals))
        discounts.append(own)
        scales.append(accruals @ own * math.sqrt(expiry / (2 * math.pi)))
    quoted = np.array([number("a normal vol", own, positive=True, most=0.1) for own in vols.values()])
    given = _USUAL_REVERSION if mean_reversion is None and len(vols) == 1 else mean_reversion

    def rates(terms: Doubles) -> HullWhite:
        return HullWhite(vol=terms[0] / 100, mean_reversion=terms[1] if given is None else given)

    def errors(terms: Doubles) -> Doubles:
        prices = [own.values[0] for own in option_values(options, discounts, rates(terms), 0.0, np.zeros(1))]
        return 1e4 * (np.array(prices) / scales - quoted)

    fit = least_squares(errors, [min(100 * quoted.mean(), 9), _USUAL_REVERSION], bounds=([1e-3, -0.099], [9.9, 1.9]))
    found = rates(fit.x)
    note = (
        f"Hull-White was fitted to {len(vols):,} swaptions (mean_reversion {found.mean_reversion:.4f}, vol "
        f"{found.vol:.5f}). It misses their normal vols by {math.sqrt(np.mean(fit.fun**2)):.1f} bp in root mean "
        f"square, and by {np.abs(fit.fun).max():.1f} at worst, which no interval covers."
    )
    return HullWhite(mean_reversion=found.mean_reversion, vol=found.vol, warnings=(note,))
