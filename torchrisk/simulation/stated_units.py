"""Puts what a row gives in percent of the spot, or in pence, into the market's units."""

from dataclasses import replace
from typing import Any

from torchrisk.errors import InputError, listing
from torchrisk.instruments import Instrument, Portfolio, Position
from torchrisk.models import Model

LEVELS = ("strike", "barrier")
_PENCE = 100


def in_market_units(model: Model, portfolio: Portfolio) -> Portfolio:
    """The book, with a warning of each kind of change."""
    positions, notes = list(portfolio), dict[str, list[str]]()
    for index, position in enumerate(positions):
        if position.stated is not None and (position.stated.percents or position.stated.is_in_pence):
            for change in (_of_the_spot, _of_pence):
                positions[index], note = change(positions[index], level(model, position.instrument))
                if note:
                    notes.setdefault(note, []).append(portfolio.describe(index))
    if not notes:
        return portfolio
    warnings = [text.format(listing(rows)) for text, rows in notes.items()]
    return Portfolio(positions, asof=portfolio.asof, warnings=[*warnings, *portfolio.warnings])


def level(model: Model, item: Instrument) -> float | None:
    """The price that a contract's strike and barrier are levels of, if there is one."""
    weights = getattr(item, "weights", (1.0,))
    if not isinstance(weights, tuple) or len(weights) != len(item.symbols):
        return None
    total = sum(
        weight * float(model.spot[model.index(name)]) for weight, name in zip(weights, item.symbols, strict=True)
    )
    return total if min(weights) >= 0 and total > 0 else None


def _of_the_spot(position: Position, spot: float | None) -> tuple[Position, str]:
    stated = position.stated
    if stated is None or not stated.percents:
        return position, ""
    if spot is None:
        raise InputError(f"{position.origin}: a spread has no level for its strike to be a percentage of. Give a price")
    item = _scaled(position.instrument, stated.percents, spot)
    note = (
        "A strike or barrier in percent was read as a share of today's spot, in: {}. If it was struck earlier, "
        "give its level, or a column initial."
    )
    return replace(position, instrument=item, stated=stated._replace(percents=())), note


def _of_pence(position: Position, spot: float | None) -> tuple[Position, str]:
    """The row's own levels show whether the market is in pence too."""
    stated, item = position.stated, position.instrument
    if stated is None or not stated.is_in_pence or (spot is None and item.symbols):
        return position, ""
    settled = stated._replace(is_in_pence=False)
    own = getattr(item, "strike", None) or stated.price
    if spot is not None and own is not None and own > 10 * spot:
        price, quote = (None if value is None else value / _PENCE for value in (position.price, stated.price))
        value = stated.value if stated.is_valued_in_pounds or stated.value is None else stated.value / _PENCE
        item, settled = _scaled(item, LEVELS, 1 / _PENCE), settled._replace(price=quote, value=value)
        note = "These rows are in pence or cents and the market is not, so their levels were divided by 100: {}."
        return replace(position, instrument=item, price=price, stated=settled), note
    if not stated.is_valued_in_pounds:
        return position, ""
    note = "These rows and spots are in pence or cents and the book is not, so their values were divided by 100: {}."
    return replace(position, multiplier=position.multiplier / _PENCE, stated=settled), note


def _scaled(item: Instrument, names: tuple[str, ...], factor: float) -> Instrument:
    has_levels = hasattr(item, "strike")
    terms: dict[str, Any] = {name: getattr(item, name) * factor for name in names if has_levels and hasattr(item, name)}
    return replace(item, **terms) if terms else item
