"""Where a book disagrees with its own file, or with common sense. Most misread inputs show here."""

import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist

from torchrisk.errors import listing
from torchrisk.instruments import TYPES, Instrument, Portfolio, Position
from torchrisk.models import Model
from torchrisk.models.currencies import exchange_rate
from torchrisk.simulation.stated_units import LEVELS, level

# A mark may be stale, and an option's vol may be for another rate.
_SLACK, _SLACK_OF_SPOT = 0.1, 0.002
_FAR_LEVEL, _FAR_VOL = 6.0, 3.0
_BUILT_IN = frozenset(TYPES.values())

TOUCHED, PRICE, VALUE, LEVEL, VOL = "touched", "price", "value", "level", "vol"
_TEXTS = {
    TOUCHED: "Today's spot is at or past the barrier, which counts as touched, in: {}.",
    PRICE: "The file's own price is not the one that these figures rest on, in: {}. Look for a split, pence for "
    "pounds, or a vol or spot that does not go with it.",
    VALUE: "The file's own market value is not the one that these figures rest on, in: {}. Check the quantity, its "
    "sign, the multiplier and the currency.",
    LEVEL: "A strike, barrier or initial level is far from the spot, in: {}. Check its unit, and look for a split.",
    VOL: "An option's own vol, or the one that its price implies, is far from that at which its symbol moves, in: {}. "
    "Check its price, expiry and underlying.",
}


def doubts(model: Model, portfolio: Portfolio, values: Sequence[float | None]) -> Iterator[tuple[int, str, str]]:
    """A position's number, the kind of doubt, and its figures in words. `values` are None where they are not known."""
    spots, vols = dict[object, float | None](), [model.pricing_vol(at, None) for at in range(len(model.symbols))]
    for index, (position, value) in enumerate(zip(portfolio, values, strict=True)):
        item = position.instrument
        if (
            name := (item.symbol, getattr(item, "weights", None) if type(item) in _BUILT_IN else id(item))
        ) not in spots:
            spots[name] = level(model, item)
        spot = spots[name]
        if position.stated is not None and value is not None and position.units:
            # A statement may give a foreign position's value in either currency.
            both = value / exchange_rate(model, item.paid_in), value
            found = [list(_against_the_row(position, own, spot)) for own in dict.fromkeys(both)]
            yield from ((index, *own) for own in found[0] if all(found))
        # An option that is entered as down when it is up would otherwise vanish from the book unnoticed.
        if spot and item.is_touched(spot):
            yield index, TOUCHED, f"{item.symbol} at {spot:,.8g}"
        if type(item) in _BUILT_IN:
            yield from ((index, LEVEL, text) for text in _far_levels(model, item, spot))
        if item.implied_vol and spot and _is_far_vol(item, spot, usual := vols[model.index(item.symbols[0])]):
            yield index, VOL, f"{item.implied_vol:.1%} against {usual:.1%} for {item.symbol}"


def doubt_warnings(portfolio: Portfolio, found: Sequence[tuple[int, str, str]]) -> list[str]:
    rows = {kind: [f"{portfolio.describe(at)} ({text})" for at, own, text in found if own == kind] for kind in _TEXTS}
    return [_TEXTS[kind].format(listing(own, 6)) for kind, own in rows.items() if own]


def _against_the_row(position: Position, value: float, spot: float | None) -> Iterator[tuple[str, str]]:
    """A price in another unit does no harm if the market value agrees."""
    stated, item, unit = position.stated, position.instrument, value / position.units
    assert stated is not None
    floor = _SLACK_OF_SPOT * spot if spot and hasattr(item, "strike") and not hasattr(item, "payout") else 0.005
    if stated.value is not None and not _differs(stated.value, value, floor * abs(position.units) + 0.5):
        return
    if stated.price is not None and _differs(stated.price, abs(unit), floor):
        yield PRICE, _compared(item.symbol, stated.price, abs(unit))
    elif stated.value:
        yield VALUE, _compared(item.symbol, stated.value, value)


def _differs(stated: float, ours: float, floor: float) -> bool:
    return abs(stated - ours) > _SLACK * max(abs(stated), abs(ours)) + floor


def _compared(symbol: str, stated: float, ours: float) -> str:
    ratio = stated / ours if ours else 0
    times = f", {float(f'{ratio:.3g}'):,g} times" if ratio > 1.5 else f", 1/{1 / ratio:,.3g} of" * (0 < ratio < 0.5)
    return f"{symbol} at {stated:,.2f} in the file{times or ', against'} {ours:,.2f} here"


def _far_levels(model: Model, item: Instrument, spot: float | None) -> Iterator[str]:
    pairs = [(name, getattr(item, name, None), spot) for name in LEVELS if hasattr(item, "strike")]
    for symbol, initial in zip(item.symbols, getattr(item, "initial", ()), strict=False):
        pairs.append(("initial", initial, float(model.spot[model.index(symbol)])))
    for name, own, price in pairs:
        if own and price and not price / _FAR_LEVEL < own < price * _FAR_LEVEL:
            yield f"{name} {own:,.8g} against {price:,.8g} for {item.symbol}"


def _is_far_vol(item: Instrument, spot: float, usual: float) -> bool:
    """Far out of the money, a cent moves the vol a long way. So the two vols' prices must differ too."""
    own = item.implied_vol or 0.0
    if not usual or usual / _FAR_VOL <= own <= usual * _FAR_VOL or not item.expiry:
        return False
    distance, cdf = math.log(spot / getattr(item, "strike", spot)), NormalDist().cdf
    first, second = (
        cdf(distance / spread + spread / 2) - math.exp(-distance) * cdf(distance / spread - spread / 2)
        for spread in (own * math.sqrt(item.expiry), usual * math.sqrt(item.expiry))
    )
    return abs(first - second) > 2 * _SLACK_OF_SPOT
