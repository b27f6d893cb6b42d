"""The vol that prices each contract, and how that moves with its symbol's vols and price."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchrisk.errors import listing
from torchrisk.instruments import Instrument, Portfolio, Position
from torchrisk.market.surface import MONTH, OPEN_TO_CLOSE, VolSurface
from torchrisk.models import Model
from torchrisk.models.base import MONEYNESS
from torchrisk.models.currencies import seen_in
from torchrisk.models.moving_vols import SMILE_SCORES, Mark, term_power
from torchrisk.models.stepping import with_terms
from torchrisk.pricing.batches import by_currency
from torchrisk.pricing.implied_vols import spot_vols
from torchrisk.times import INSTANT


def marks(model: Model, item: Instrument) -> tuple[Mark, ...]:
    """One for each of its symbols."""
    expiry = item.expiry if item.expiry < math.inf else MONTH
    return tuple(
        Mark(model.pricing_vol(asset, item.implied_vol, expiry), response(model, asset, expiry, _strike(item)))
        for asset in map(model.index, item.symbols)
    )


def response(model: Model, asset: int, expiry: float, strike: float | None) -> tuple[float, ...]:
    """As `moved_scale` takes it. With sticky moneyness, an option slides along its smile as the price moves."""
    if not model.has_vol_responses:
        return ()
    power, surface = term_power(expiry, model.vol_decay), model.surfaces[asset]
    if model.sticky != MONEYNESS:
        return (power,)
    knots, shifts = SMILE_SCORES, 0 * SMILE_SCORES
    if surface is not None and strike is not None and model.dynamics[asset] is None:
        knots = SMILE_SCORES * surface.vols_at(0.0, expiry) * math.sqrt(max(expiry, OPEN_TO_CLOSE))
        today = surface.log_strikes(strike, expiry, float(model.spot[asset]))
        shifts = np.log(surface.vols_at(today - knots, expiry) / surface.vols_at(today, expiry))
    return power, *knots.tolist(), float(shifts[0]), *(np.diff(shifts) / np.diff(knots)).tolist()


def at_quoted_vols(model: Model, portfolio: Portfolio) -> Portfolio:
    """The book in which each contract on one symbol, with no vol of its own, has that of the surface or the history."""
    if not model.has_quotes:
        return portfolio
    positions, unquoted, flat, plain = list(portfolio), list[int](), list[int](), {}
    for index, position in enumerate(positions):
        item = position.instrument
        assets = [model.index(symbol) for symbol in item.symbols] if len(item.dates()) and not item.is_linear else []
        quoted = [asset for asset in assets if model.is_quoted(asset) and model.dynamics[asset] is None]
        if item.implied_vol is not None or not quoted:
            continue
        flat += [index] * (not item.may_deliver and any(model.surfaces[asset] for asset in quoted))
        if len(assets) > 1:
            continue
        vol, surface = model.pricing_vol(assets[0], None, item.expiry), model.surfaces[assets[0]]
        if surface is not None and (strike := _strike(item)) is not None:
            vol, is_quoted = _from_surface(surface, float(model.spot[assets[0]]), position, strike)
            unquoted += [index] * (not is_quoted)
            if terms := item.grid_terms(model):
                plain[index] = assets[0], terms, vol
        positions[index] = replace(position, instrument=with_terms(item, {"implied_vol": vol}))
    for currency, members in by_currency(portfolio, plain).items():
        for index, vol in zip(members, spot_vols(seen_in(model, currency), [plain[at] for at in members]), strict=True):
            item = with_terms(positions[index].instrument, {"implied_vol": vol})
            positions[index] = replace(positions[index], instrument=item)
    warnings = [*portfolio.warnings, *_warnings(portfolio, unquoted, flat)]
    return Portfolio(positions, asof=portfolio.asof, warnings=warnings)


def _strike(item: Instrument) -> float | None:
    strike = getattr(item, "strike", None)
    return strike if isinstance(strike, float) and strike > 0 and len(item.symbols) == 1 else None


def _from_surface(surface: VolSurface, spot: float, position: Position, strike: float) -> tuple[float, bool]:
    """The vol, and whether quotes bear it out. One that settles at the open has only the variance up to then."""
    expiry = time = max(position.instrument.expiry, OPEN_TO_CLOSE)
    if position.is_settled_at_open and any(abs(own + OPEN_TO_CLOSE - expiry) < INSTANT for own in surface.times):
        time -= OPEN_TO_CLOSE
    log_strike = float(surface.log_strikes(strike, time, spot))
    return float(surface.vols_at(log_strike, time)) * math.sqrt(time / expiry), surface.is_quoted(log_strike, time)


def _warnings(portfolio: Portfolio, unquoted: list[int], flat: list[int]) -> Iterator[str]:
    if unquoted:
        yield (
            "The chain has no quotes at the strike or expiry, so the vol is the surface's guess, in: "
            f"{listing(map(portfolio.describe, unquoted))}. Give a wider chain, or these a price or implied_vol."
        )
    if flat:
        yield (
            "These are priced at one vol of the surface, and not on its skew, which can change their values by much: "
            f"{listing(map(portfolio.describe, flat))}. model=local_vol prices them on the skew."
        )
