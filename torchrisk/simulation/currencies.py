"""Puts a book and its market on one footing: each position's currency, the pairs that convert it, and its flows."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torchrisk.errors import InputError, listing
from torchrisk.instruments import Portfolio, Position
from torchrisk.instruments.flows import Today
from torchrisk.instruments.portfolio import Stated
from torchrisk.market.currencies import CODES, MINOR, UNCONVERTED, currency_code, pair_of
from torchrisk.models import Model
from torchrisk.models.currencies import (
    conversion,
    currency_of,
    curve_assets,
    hull_white_of,
    with_hull_white_points,
    with_pairs,
)
from torchrisk.models.historical import FilteredDays
from torchrisk.models.stepping import with_terms
from torchrisk.simulation.stated_units import in_market_units

_LONG_HORIZON = 0.26


def named_currencies(portfolio: Portfolio) -> tuple[list[str], list[str]]:
    """Those in which the book's positions say that they pay, and of them those whose curves value some contract."""
    paid, on_curves = dict[str, None](), dict[str, None]()
    for position in portfolio:
        item = position.instrument.on_curves() or position.instrument
        on_curves |= dict.fromkeys(item.currencies)
        paid |= dict.fromkeys(item.currencies or filter(None, [_stated(position)]))
    pairs = (own for pair in map(pair_of, portfolio.symbols) for own in pair or ())
    return [own for own in dict.fromkeys([*paid, *pairs]) if own in CODES], list(on_curves)


def own_market(model: Model, portfolio: Portfolio) -> tuple[Model, Portfolio]:
    """The model of just what the book needs, and the book in its units, with each contract's currency."""
    model = with_pairs(model, portfolio.symbols)
    portfolio.require_symbols(model.symbols, "the model")
    rates = {own for position in portfolio for own in position.instrument.currencies}
    if model.currency is None and len(rates) > 1:
        raise InputError(f"the book has rates contracts in {listing(sorted(rates))}. Set currency=USD, or another")
    if model.currency is None:
        points = with_hull_white_points(model, rates)
        kept = [points.symbols[at] for own in rates for at in curve_assets(points, own)[0]]
        model = _checked_law(points.subset([*portfolio.symbols, *kept] or model.symbols[:1]))
        pairs = [repr(own) for own in portfolio.symbols if pair_of(own)]
        model.warnings += (
            f"With no currency set, {listing(pairs)} is priced as a share, whose dividend is the foreign rate. Set "
            "currency=USD, or another, and a rate for each.",
        ) * bool(pairs)
        return model, in_market_units(model, portfolio)

    model, notes = _with_asset_currencies(model, portfolio), dict[str, list[str]]()
    book = in_market_units(model, _changed(portfolio, [_in_pounds(model, own) for own in portfolio]))
    positions, needed = [], dict[str, None]()
    for index, position in enumerate(book):
        item = position.instrument.on_curves() or position.instrument
        try:
            paid, note = _paid_in(model, position) if not item.currencies else (item.currencies[0], "")
            for currency in (paid, *item.currencies, *(currency_of(model, model.index(own)) for own in item.symbols)):
                conversion(model, currency)
                needed[currency] = None
        except InputError as error:
            raise InputError(f"{book.describe(index)}: {error}") from None
        notes.setdefault(note, []).append(book.describe(index))
        item = item if paid == model.currency else with_terms(item, {"paid_in": paid})
        positions.append(position if item is position.instrument else replace(position, instrument=item))
    book = _changed(book, positions, notes)
    on_curves = named_currencies(book)[1]
    # Historical scenarios leave a curve with no history still, if only FX forwards are on it.
    alone = [own.instrument.symbol for own in book if len(own.instrument.currencies) == 1]
    model = with_hull_white_points(model, dict.fromkeys(alone) if isinstance(model.law, FilteredDays) else on_curves)
    assets = [at for own in needed for at, _ in conversion(model, own)]
    assets += [at for own in on_curves for at in curve_assets(model, own)[0]]
    model = _checked_law(model.subset([*book.symbols, *(model.symbols[at] for at in assets)] or model.symbols[:1]))
    model.warnings = tuple(text for text in model.warnings if not text.endswith(UNCONVERTED))
    return model, _changed(book, positions, warnings=[text for text in book.warnings if not text.endswith(UNCONVERTED)])


def with_flows(model: Model, portfolio: Portfolio) -> Portfolio:
    """The book in which each contract on curves has its `flows`."""
    members = [at for at, own in enumerate(portfolio) if own.instrument.is_on_curves and own.instrument.flows is None]
    positions, notes = list(portfolio), dict[str, list[str]]()
    today = Today(portfolio.asof or model.asof, model.curve_of, model.overnight, [])
    for index in members:
        item: Any = positions[index].instrument
        today.notes.clear()
        try:
            flows = item.flows_from(today)
            if len(item.currencies) == 1 and not model.has_curve(item.symbol):
                raise InputError(f"{item.symbol} has no curve. Give one, as in 'rate={{{item.symbol}:curve.csv}}'")
            if flows.options and hull_white_of(model, item.symbol) is None:
                raise InputError(
                    f"an option on {item.symbol} rates needs their vol. Give model.rates.vol and "
                    "model.rates.mean_reversion, or swaption_vols=FILE"
                )
        except InputError as error:
            name = portfolio.describe(index) + f" ({positions[index].id})" * bool(
                positions[index].id and positions[index].origin
            )
            raise InputError(f"{name}: {error}") from None
        for note in {*today.notes, *["These trades have already ended, and are worth nothing: {}."] * (not any(flows))}:
            notes.setdefault(note, []).append(portfolio.describe(index))
        item = with_terms(item, {"flows": flows, "expiry": today.years(item.expiry)})
        positions[index] = with_terms(positions[index], {"instrument": item})
    return _changed(portfolio, positions, notes) if members else portfolio


def rate_warnings(model: Model, portfolio: Portfolio, horizon: float) -> Iterator[str]:
    """The limits of how rates and currencies are modelled, where the book meets them."""
    items = [position.instrument for position in portfolio if position.quantity]
    on_curves = sorted({own for item in items for own in item.currencies})
    points = {own: [at for at in curve_assets(model, own)[0] if model.vol[at]] for own in on_curves}
    on_prices = [item for item in items if len(item.dates())]
    earning = {own for item in on_prices for pair in map(pair_of, item.symbols) for own in pair or ()}
    earning |= {*on_curves, *(item.paid_in for item in on_prices if item.paid_in)}
    if lacking := sorted(own for own in earning if not model.has_curve(own)):
        yield f"No rate was given for {listing(lacking)}, so it is that of {model.currency}. Give it one of its own."
    if still := [own for own in on_curves if not points[own]]:
        yield (
            f"The rates of {listing(still)} are held still, and no figure has their risk. yields=FILE moves the whole "
            "curve, and model.rates.vol its level."
        )
    if level := [own for own in on_curves if len(points[own]) == 1]:
        yield (
            f"The curve of {listing(level)} moves by one factor, so no figure has the risk of its slope or shape. "
            "yields=FILE moves the whole curve."
        )
        if model.rate_correlation is None and len(model.symbols) > 1:
            yield "Short rates are independent of each other and of prices. model.rates.correlation ties them together."
    if on_prices and any(points.values()):
        yield "Options, forwards and futures on prices keep today's curves, so no figure has their own risk of rates."
    options = [option for item in items if item.is_on_curves for option in item.flows.options]
    if options:
        yield "Options on rates take Hull-White's one vol, with no smile. It is held still, so no figure has its risk."
    if any(own.times[0] < horizon and not own.is_in_arrears for own in options):
        yield "A swaption that may be exercised before the horizon is taken to be decided at the horizon."
    if horizon > _LONG_HORIZON and any(points.values()):
        yield "Interest up to the horizon is taken from the rates at its two ends, which over so long a time is rough."


def _stated(position: Position) -> str | None:
    """The whole currency that a position names. Cash may name it by its label."""
    item, named = position.instrument, position.currency
    named = named or (item.symbol if not item.symbols and item.symbol in (*CODES, *MINOR) else None)
    return named and MINOR.get(named, named.upper())


def _with_asset_currencies(model: Model, portfolio: Portfolio) -> Model:
    """An asset that has none takes that of its positions: of its shares, if there are any."""
    model, found = copy.copy(model), dict[int, tuple[bool, str]]()
    for index, position in enumerate(portfolio):
        if len((item := position.instrument).symbols) == 1 and (named := _stated(position)):
            try:
                named = currency_code("currency", named)
            except InputError as error:
                raise InputError(f"{portfolio.describe(index)}: {error}") from None
            asset, own = model.index(item.symbols[0]), (not len(item.dates()), named)
            if (earlier := found.setdefault(asset, own))[0] < own[0]:
                found[asset] = own
            elif earlier[0] and own[0] and earlier != own and not model.currencies[asset] and not pair_of(item.symbol):
                raise InputError(
                    f"{portfolio.describe(index)}: {item.symbol!r} is in {named} here, and in {earlier[1]} in an "
                    "earlier row. Give each listing a symbol of its own"
                )
    model.currencies = tuple(own or found.get(at, (0, None))[1] for at, own in enumerate(model.currencies))
    return model


def _in_pounds(model: Model, position: Position) -> Position:
    """Marked so that `in_market_units` makes its value one in the whole currency."""
    item, stated = position.instrument, position.stated or Stated()
    is_minor = bool(item.symbols) and all(model.currencies[model.index(own)] in MINOR for own in item.symbols)
    if stated.is_in_pence or (position.currency or item.symbol) in MINOR:
        value = stated.value if stated.is_valued_in_pounds or stated.value is None else stated.value / 100
        return replace(position, stated=stated._replace(is_in_pence=True, is_valued_in_pounds=True, value=value))
    if is_minor:
        own = stated._replace(price=None) if position.stated else None
        return replace(position, multiplier=position.multiplier / 100, stated=own)
    return position


def _paid_in(model: Model, position: Position) -> tuple[str, str]:
    """A contract's currency, and any note on it."""
    item, named = position.instrument, _stated(position)
    named = named and currency_code("currency", named)
    own = {currency_of(model, model.index(symbol)) for symbol in item.symbols}
    if len(own) == 1 and (not len(item.dates()) or pair_of(item.symbol) or named is None):
        note = "The row's currency is not that of its symbol's price, which was used, in: {}."
        return min(own), note * (named not in (None, *own, *(pair_of(item.symbol) or ())))
    paid = named or model.currency or ""
    note = "These pay in another currency than that of some price, and are valued as quantos, unit for unit: {}."
    return paid, note * bool(own - {paid})


def _checked_law(model: Model) -> Model:
    if isinstance(law := model.law, FilteredDays):
        for own in (
            own for own, name in zip(model.tenors, model.symbols, strict=True) if own and name not in law.symbols
        ):
            raise InputError(f"historical scenarios need a history of the curve of {own[0]}. Give yields=FILE")
    return model


def _changed(
    portfolio: Portfolio, positions: list[Position], notes: dict[str, list[str]] | None = None, warnings: Any = None
) -> Portfolio:
    texts = [text.replace("{}", listing(rows)) for text, rows in (notes or {}).items() if text]
    return Portfolio(
        positions, asof=portfolio.asof, warnings=[*(portfolio.warnings if warnings is None else warnings), *texts]
    )
