"""Splits the simulated positions of a book into parts that each depend on few factors."""

import math
from collections.abc import Iterable

from torchrisk.instruments import Portfolio
from torchrisk.models import Model
from torchrisk.models.currencies import conversion
from torchrisk.pricing.batches import StateColumns
from torchrisk.pricing.curve_greeks import curve_factors
from torchrisk.pricing.deliveries import deliveries
from torchrisk.proxies.parts import Part

# A payoff's corner is smoothed over the deviation of the price that is left until expiry.
_DEVIATIONS = (-2.2, -1.0, 0.0, 1.0, 2.2)

_Key = tuple[tuple[int, ...], tuple[float, ...] | None]


def partition(
    model: Model, portfolio: Portfolio, members: Iterable[int], horizon: float, states: StateColumns
) -> tuple[list[Part], dict[int, int]]:
    """The parts, and for each position's number its part's. A position with a state is a part of its own."""
    spots, scales = model.spot.tolist(), (model.spot * model.vol).tolist()
    hints: dict[_Key, tuple[int, set[float], set[float]]] = {}
    numbers, variances = {}, model.variance_columns | model.vol_columns
    for member in members:
        instrument = portfolio.positions[member].instrument
        profile = instrument.profile(horizon)
        assets = tuple(map(model.index, instrument.symbols))
        fixed = {own.column for own in deliveries(instrument, model, horizon, states)} - set(assets)
        factors, driver = (*assets, *sorted(fixed), *states.get(member, ())), profile.driver
        if instrument.is_on_curves:
            factors = tuple(curve_factors(model, instrument.currencies))
        elif pairs := [at for at, _ in conversion(model, instrument.paid_in) if at not in assets]:
            driver, count = driver or ((1.0,) if len(factors) == 1 else None), len(assets)
            factors = *assets, *pairs, *factors[count:]
            driver = driver and (*driver[:count], *[0.0] * len(pairs), *driver[count:])
        if len(instrument.dates()) and (own := [variances[asset] for asset in assets if asset in variances]):
            driver = driver or ((1.0,) if len(factors) == 1 else None)
            factors, driver = (*factors, *own), driver and (*driver, *[0.0] * len(own))
        key = factors, driver
        numbers[member], bends, kinks = hints.setdefault(key, (len(hints), set(), set()))
        kinks.update(profile.kinks)
        left = max(instrument.expiry - horizon, 0)
        if left < horizon:
            weights = profile.driver or (1.0,)
            scale = math.hypot(*(weight * scales[asset] for weight, asset in zip(weights, assets, strict=False)))
            bends.update(level + step * scale * math.sqrt(left) for level in profile.levels for step in _DEVIATIONS)
    parts = [
        Part(
            factors,
            driver,
            tuple(sorted(bends)),
            tuple(sorted(kinks)),
            tuple(spots[f] for f in factors if f < len(spots)),
        )
        for (factors, driver), (_, bends, kinks) in hints.items()
    ]
    return parts, numbers
