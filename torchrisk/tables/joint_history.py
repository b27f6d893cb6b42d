"""One history of prices, rates of exchange and curves, from which a model moves them together."""

import datetime
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from torchrisk.errors import InputError, listing
from torchrisk.instruments import Portfolio
from torchrisk.market.currencies import currency_code, pair_of, route, tenor_of
from torchrisk.simulation.currencies import named_currencies
from torchrisk.tables.price_series import Derived, Series
from torchrisk.tables.prices import Prices, read_prices
from torchrisk.tables.rate_tables import Yields
from torchrisk.tables.table import Source

_ECB_COLUMNS = 10


def read_fx(source: Source | Sequence[Source] | Mapping[str, Source], **spelling: Any) -> Prices:
    """Read rates of exchange: columns that are pairs, or as the ECB has them, each currency's amount for a euro.

    The arguments are those of `read_prices`.
    """
    table, series = read_prices(source, **spelling), dict[str, Series | Derived]()
    if table.has("EUR"):
        raise InputError(f"{table.source} does not say against what its currencies are. Name columns such as EURUSD")
    for name in table.symbols:
        if pair := pair_of(name) or pair_of(f"EUR{name}"):
            series["".join(pair)] = table.series(name)
    if not series:
        raise InputError(f"{table.source} has no pair such as EURUSD, but only {listing(map(repr, table.symbols))}")
    is_guess = len(table.symbols) < _ECB_COLUMNS and not all(map(pair_of, table.symbols))
    note = f"{table.source}: a column with one currency's name was read as its amount for a euro, as the ECB gives it."
    return Prices(table.source, series, [*table.warnings, *[note] * is_guess])


def joint_history(
    prices: Prices | None = None, *, fx: Prices | None = None, yields: Yields | Iterable[Yields] = ()
) -> Prices:
    """`prices` with the pairs of `fx`, and the discount factors of `yields` as symbols such as USD.10y.

    It ends when the prices do, or with none, when the first of the others does.
    """
    others: list[Any] = (
        [] if fx is None else [({name: fx.series(name) for name in fx.symbols}, list(fx.warnings), fx.source, fx.asof)]
    )
    others += [
        (*own.discount_factors(), own.source, own.dates[-1])
        for own in ([yields] if isinstance(yields, Yields) else yields)
    ]
    if prices is None and not others:
        raise InputError("there is no history to join")
    last = min(own[3] for own in others) if prices is None else prices.asof
    for series, warnings, source, _ in others:
        if min(own.days[0] for own in series.values()) > last.toordinal():
            raise InputError(
                f"{source} begins after {last}, when another history ends. Give histories of the same dates"
            )
        kept = {name: _until(own, last, source) for name, own in series.items()}
        prices = Prices(source, kept, warnings) if prices is None else prices.with_series(kept, source, warnings)
    assert prices is not None
    return prices


def _until(series: Series | Derived, last: datetime.date, source: str) -> Derived:
    count = int(np.searchsorted(series.days, last.toordinal(), "right"))
    return Derived(source, series.days[:count], functools.cache(lambda: series.closes()[:count]))


def needed_symbols(portfolio: Portfolio, prices: Prices, currency: str | None = None) -> list[str]:
    """Those for `calibrate`: the book's own, the points of its curves, and the pairs that convert it to `currency`."""
    symbols, (paid, on_curves) = list(portfolio.symbols), named_currencies(portfolio)
    if currency is None:
        on_curves = [own for position in portfolio for own in position.instrument.currencies]
    else:
        currency = currency_code("currency", currency)
        forwards = {own.instrument.symbol for own in portfolio if pair_of(own.instrument.symbol)}
        options = {name for own in portfolio if not own.instrument.on_curves() for name in own.instrument.symbols}
        symbols = [name for name in symbols if name in options or name not in forwards]
        for own in paid:
            if route(symbols, own, currency) is None and (pairs := route(prices.symbols, own, currency)):
                symbols.append(prices.symbols[pairs[0][0]] if len(pairs) == 1 else own + currency)
    return symbols + [name for name in prices.symbols if (tenor := tenor_of(name)) and tenor[0] in on_curves]
