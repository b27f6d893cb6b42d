"""The model and portfolio of a config: from the user's files, or written out in the config itself."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchrisk.cli import quoted
from torchrisk.cli.launch import Config
from torchrisk.cli.rates import Rates
from torchrisk.cli.symbol_groups import by_symbol, expand
from torchrisk.cli.targets import instantiate, locate, section
from torchrisk.errors import InputError, listing, number
from torchrisk.instruments import Portfolio, Position
from torchrisk.market import Surfaces
from torchrisk.market.currencies import MINOR, is_derivable, tenor_of
from torchrisk.models import GBM, Dividends, Model, ZeroCurve, model_of
from torchrisk.models.currencies import rates_model
from torchrisk.names import Symbols
from torchrisk.tables import calibrate, read_dividends, read_market, read_positions, read_prices
from torchrisk.tables.history import chosen_symbols
from torchrisk.tables.joint_history import needed_symbols
from torchrisk.tables.market_table import read_correlation
from torchrisk.tables.prices import Prices
from torchrisk.tables.terms import all_types, contract_terms, make_position
from torchrisk.tables.vol_history import ImpliedVols
from torchrisk.times import as_date

_NEW = "new trade"
_MARKETS = "Give one of prices=FILE, market=FILE, quotes=FILE or experiment=NAME"
_MODEL_KEYS = (
    *("symbols", "spot", "vol", "drift", "dividend", "window", "shrinkage", "repair_correlation"),
    *("heston", "merton", "steps_per_year", "law", "vol_of_vol", "vol_correlation", "local_vol", "sticky", "vol_decay"),
    "rates",
)


def model_and_portfolio(config: Config) -> tuple[Model, Portfolio]:
    """Where `quotes` give the rate, it is recorded in the config."""
    settings, surfaces = section("model", config["model"], _MODEL_KEYS), None
    if quoted.is_saved(config["market"]):
        if config["quotes"] is not None:
            raise InputError("market is a calibrated one, which has quotes of its own. Leave quotes= out")
        config["quotes"], config["market"] = config["market"], None
    if config["quotes"] is not None and not _sources(config, settings):
        surfaces = _surfaces(config)
        config["rate"] = _rate_of(surfaces) if config["rate"] is None else config["rate"]
    model, portfolio = _plain_market(config, settings, surfaces)
    if config["quotes"] is not None and surfaces is None:
        surfaces = _surfaces(config, model, portfolio.symbols)
        if config["rate"] is None:
            config["rate"] = _rate_of(surfaces)
            model, portfolio = _plain_market(config, settings, None)
        model = model.with_surfaces(surfaces)
    if settings["vol_of_vol"] is not None:
        ties = by_symbol(settings["vol_correlation"])
        model = model.with_moving_vols(by_symbol(settings["vol_of_vol"]), correlation=ties)
        model.vol_decay = 0.0
    model = model.with_vol_response(decay=settings["vol_decay"], sticky=settings["sticky"])
    return quoted.with_dynamics(settings, model), portfolio


def with_new_trades(config: Config) -> tuple[Model, Portfolio, Portfolio | None]:
    """The model of the book and of any `new_trades`, and the two."""
    model, both = model_and_portfolio(config)
    count = sum(own.labels is None or _NEW not in own.labels for own in both)
    old = Portfolio(both.positions[:count], asof=both.asof, warnings=both.warnings)
    return model, old, Portfolio(both.positions[count:], asof=both.asof) if count < len(both) else None


def quoted_market(config: Config) -> tuple[Surfaces, Model]:
    """The surfaces of `quotes`, and their model with any dynamics. Prices or a market only give spots."""
    settings, known = section("model", config["model"], _MODEL_KEYS), None
    if quoted.is_saved(config["quotes"]):
        raise InputError(f"{config['quotes']} is calibrated already. Give quotes= an option chain")
    if config["prices"] is not None:
        known = calibrate(_prices(config, "prices"), asof=config["asof"], correlation=0.0)
    elif config["market"] is not None:
        known = read_market(_path(config["market"]), decimal=config["decimal"], encoding=config["encoding"])
    surfaces = _surfaces(config, known)
    return surfaces, quoted.with_dynamics(settings, model_of(surfaces))


def history_of(config: Config) -> tuple[Prices, ImpliedVols | None]:
    """The closes and the implied vols that a past period is read from."""
    name, rates = next((key for key in ("history", "prices") if config[key] is not None), None), Rates(config)
    if name is None and not rates.has_history:
        raise InputError("replay and stress_period need a history. Give prices=FILE, or history=FILE beside a market")
    return rates.history(_prices(config, name) if name else None), quoted.implied_vols(config)


def _surfaces(config: Config, model: Model | None = None, wanted: Sequence[str] = ()) -> Surfaces:
    return quoted.surfaces(config, Rates(config).home, lambda asof: _dividends(config, asof, ()), model, wanted)


def _rate_of(surfaces: Surfaces) -> Any:
    return surfaces.rate.rates if isinstance(surfaces.rate, ZeroCurve) else surfaces.rate


def _sources(config: Config, model: Config) -> list[str]:
    inline = next((f"model.{key}" for key in ("symbols", "spot", "vol") if model[key] is not None), None)
    return [key for key in ("prices", "market") if config[key] is not None] + ([inline] if inline else [])


def _plain_market(config: Config, model: Config, surfaces: Surfaces | None) -> tuple[Model, Portfolio]:
    """With no dynamics yet. `surfaces` are the whole market, if they are given."""
    if surfaces is None and len(sources := _sources(config, model)) > 1:
        raise InputError(f"{sources[0]} and {sources[1]} both describe the market. {_MARKETS}")
    rates, is_bare = Rates(config), surfaces is None and not sources
    spelling = {key: config[key] for key in ("decimal", "encoding")}
    common: Config = {"repair_correlation": model["repair_correlation"] or False}
    unused: set[str] = set()
    history = None if config["history"] is None else _prices(config, "history")
    asof = config["asof"] or (history and history.asof)
    flows, law = _flows(model), instantiate("model.law", model["law"])
    vols = quoted.implied_vols(config)

    if surfaces is not None:
        correlation, notes = _correlation(config, list(surfaces))
        notes += ["No correlation was given, so the assets are independent."] * (
            correlation is None and len(surfaces) > 1
        )
        common |= {key: value for key, value in flows.items() if value is not None} | {"asof": asof or surfaces.asof}
        common["correlation"] = 0.0 if correlation is None else correlation
        result = model_of(surfaces, rate=rates.home(surfaces.asof), **common)
        portfolio = _portfolio(config, result.asof, result.symbols)
        portfolio.require_symbols(result.symbols, str(config["quotes"]))
    elif config["prices"] is not None or (is_bare and rates.has_history):
        prices, portfolio = _prices_and_portfolio(config, rates)
        common["rate"] = rates.home(prices.asof)
        named = [name for value in flows.values() if isinstance(value, dict) for name in value]
        needed = [*needed_symbols(portfolio, prices, rates.currency), *named]
        prices = prices.with_pairs(needed)
        symbols = chosen_symbols(prices, needed or (prices.symbols[:1] if rates.has_history else ()))
        unused = set(prices.symbols) - set(symbols)
        fit = {"window": model["window"], "shrinkage": model["shrinkage"], "asof": config["asof"], "law": law}
        correlation, notes = _correlation(config, symbols)
        result = calibrate(
            prices, symbols=symbols, correlation=correlation, implied_vols=vols, **fit, **flows, **common
        )
    elif config["market"] is not None:
        common["rate"] = rates.home(asof)
        if model["drift"] is not None or model["dividend"] is not None:
            raise InputError("with market=, drift and dividend are columns of that table, not model settings")
        matrix = _path(config["correlation"]) if isinstance(config["correlation"], str) else config["correlation"]
        result, notes = read_market(_path(config["market"]), correlation=matrix, **common, **spelling), []
        known = [*result.symbols, *(rates.history(None).symbols if rates.has_history else ())]
        portfolio = _portfolio(config, asof or _date_of(common["rate"]), known)
        portfolio.require_symbols(known, str(config["market"]))
    elif is_bare:
        (result, portfolio), notes = _rates_alone(config, rates, asof), []
    else:
        symbols, common["rate"] = expand(model["symbols"] or []), rates.home(asof)
        correlation, notes = _correlation(config, symbols)
        given = {key: value for key, value in flows.items() if value is not None}
        levels = {key: by_symbol(model[key]) for key in ("spot", "vol")}
        result = GBM(symbols, correlation=0.0 if correlation is None else correlation, **levels, **given, **common)
        portfolio = _portfolio(config, asof, result.symbols)
    result.warnings += tuple(notes)
    if rates.has_history and not is_bare and config["prices"] is None:
        result = _with_history(result, portfolio, rates, model["window"], asof)
    result = rates.dressed(result, model, portfolio)
    if history is not None:
        result.asof = result.asof or as_date("asof", asof)
        result = result.with_history(history)
    if config["dividends"] is not None:
        result = result.with_dividends(_dividends(config, config["asof"] or result.asof or portfolio.asof, unused))
    return result if law is None or result.law is not None else result.with_law(law), portfolio


def _date_of(rate: Any) -> Any:
    return getattr(rate, "asof", None)


def _rates_alone(config: Config, rates: Rates, asof: Any) -> tuple[Model, Portfolio]:
    """A book of rates contracts needs only curves."""
    if config["positions"] is None and not section("portfolio", config["portfolio"], ["positions"])["positions"]:
        raise InputError(f"there is no market. {_MARKETS}")
    rate = rates.home(asof)
    portfolio = _portfolio(config, asof or _date_of(rate), None)
    if portfolio.symbols or not (held := [own for position in portfolio for own in position.instrument.currencies]):
        raise InputError(f"there is no market. {_MARKETS}")
    model = rates_model(rates.currency or held[0], rate, asof=asof)
    model.currency = rates.currency
    return model, portfolio


def _with_history(market: Model, portfolio: Portfolio, rates: Rates, window: Any, asof: Any) -> Model:
    """A market from a table, with the pairs and curves that only the histories have."""
    prices = rates.history(None)
    pairs = [MINOR.get(own, own) + rates.currency for own in market.currencies if own and rates.currency]
    needed = [*needed_symbols(portfolio, prices, rates.currency), *pairs]
    known = [*market.symbols]
    for name in needed:
        is_there = tenor_of(name) or is_derivable(name, prices.symbols)
        known += [name] * bool(is_there and name not in known and not is_derivable(name, known))
    if not (symbols := known[len(market.symbols) :]):
        return market
    other = calibrate(prices, symbols=symbols, rate=market.rate, window=window, asof=asof)
    market = market.joined(other)
    market.warnings += (
        *other.warnings,
        f"{listing(map(repr, other.symbols), 4)} come from a history, and are independent of the market's "
        "own symbols. prices=FILE moves them all together.",
    )
    return market


def history_and_portfolio(config: Config) -> tuple[Prices, Portfolio, Config]:
    """The prices, the book, and the arguments that fit a model on any date."""
    model = section("model", config["model"], _MODEL_KEYS)
    fixed = [
        f"model.{key}"
        for key in ("symbols", "spot", "vol", "heston", "merton", "local_vol", "vol_of_vol")
        if model[key] is not None
    ] + ["model.sticky"] * (model["sticky"] not in (None, "strike"))
    for key in [*fixed, *(key for key in ("market", "correlation", "history", "problem") if config[key] is not None)]:
        raise InputError(f"{key} does not apply: a backtest fits its model to the prices, date by date. Leave it out")
    fit = {key: model[key] for key in ("window", "shrinkage")} | {"law": instantiate("model.law", model["law"])}
    prices, portfolio = _prices_and_portfolio(config, rates := Rates(config))
    if config["dividends"] is not None:
        unused = set(prices.symbols) - set(chosen_symbols(prices, filter(prices.has, portfolio.symbols)))
        fit["dividends"] = _dividends(config, config["asof"] or prices.asof, unused)
    fit |= {"implied_vols": quoted.implied_vols(config), "vol_decay": model["vol_decay"]}
    if config["quotes"] is not None:
        today = calibrate(prices, symbols=portfolio.symbols, asof=config["asof"], correlation=0.0)
        fit["surfaces"] = _surfaces(config, today, portfolio.symbols)
    fit |= {key: own for key, own in rates.settings(model, prices.asof).items() if key != "correlation"}
    rate = (rates.currency and rates.by_currency(prices.asof)) or rates.home(prices.asof)
    return prices, portfolio, fit | _flows(model) | {"rate": rate, "currency": rates.currency}


def _dividends(config: Config, asof: Any, unused: Iterable[str]) -> Dividends:
    """Without the rows of the market's symbols that are `unused` by the book."""
    spelling = {key: config[key] for key in ("decimal", "dayfirst", "encoding")}
    table, others = read_dividends(_path(config["dividends"]), asof=asof, **spelling), Symbols(unused)
    return replace(table, rows=[row for row in table.rows if others.find(row.symbol) is None])


def _prices(config: Config, name: str) -> Prices:
    spelling = {key: config[key] for key in ("decimal", "dayfirst", "encoding", "adjusted")}
    return read_prices(_path(config[name]), columns=_columns(config)[1], **spelling)


def _prices_and_portfolio(config: Config, rates: Rates) -> tuple[Prices, Portfolio]:
    prices = rates.history(None if config["prices"] is None else _prices(config, "prices"))
    portfolio = _portfolio(config, config["asof"] or prices.asof, prices.symbols)
    portfolio.require_symbols(prices.symbols, prices.source)
    return prices, portfolio


def _columns(config: Config) -> tuple[Config, Config]:
    """The user's titles of the positions' columns, and of the prices'. A name that only prices have needs no prefix."""
    own = section("columns", config["columns"])
    prices = section("columns.prices", own.pop("prices", None))
    if not config["instruments"]:
        prices |= {name: own.pop(name) for name in ("date", "close", "adjusted_close") if name in own}
    if prices and config["prices"] is None and config["history"] is None:
        raise InputError("columns names some of a table of prices, but there is none. Give prices=FILE")
    return own, prices


def _flows(model: Config) -> Config:
    return {"drift": by_symbol(model["drift"]), "dividend": by_symbol(model["dividend"])}


def _portfolio(config: Config, asof: Any, symbols: Sequence[str] | None) -> Portfolio:
    if config.get("new_trades") is not None:
        alone = config | {"new_trades": None}
        old = _portfolio(alone, asof, symbols)
        new = _portfolio(alone | {"positions": config["new_trades"], "portfolio": {}}, asof, symbols)
        positions = [*old, *(replace(own, labels={_NEW: ""}) for own in new)]
        return Portfolio(positions, asof=old.asof or new.asof, warnings=[*old.warnings, *new.warnings])
    own = section("instruments", config["instruments"])
    types = all_types({str(name): locate(f"instruments.{name}", path) for name, path in own.items()})
    rows = section("portfolio", config["portfolio"], ["positions"])["positions"]
    if config["positions"] is not None and rows:
        raise InputError("positions= and the config's portfolio both give a book. Add portfolio=table to use the file")
    if config["positions"] is not None:
        keys = "decimal", "dayfirst", "encoding", "skip_unpriced", "listed_style", "settlement"
        spelling: Config = {key: config[key] for key in keys} | {
            "columns": _columns(config)[0],
            "group_by": config.get("group_by") or (),
        }
        return read_positions(_path(config["positions"]), asof=asof, symbols=symbols, instruments=types, **spelling)
    if config.get("group_by"):
        raise InputError("group_by names columns of a table of positions. Give positions=FILE")
    if not rows or not isinstance(rows, list):
        raise InputError("there is no book. Give positions=FILE or a portfolio, or with a saved proxy value=NUMBER")
    positions = []
    for index, row in enumerate(instantiate("portfolio.positions", rows)):
        origin = f"portfolio.positions.{index}"
        if isinstance(row, Position):
            positions.append(row)
            continue
        terms = section(origin, row)
        kind = types.get(terms.get("type", ""))
        if config["settlement"] is not None and kind is not None and "settlement" in contract_terms(kind):
            terms.setdefault("settlement", config["settlement"])
        each = (
            [{"symbol": symbol} for symbol in expand(terms["symbol"])]
            if terms.get("symbol") not in (None, "")
            else [{}]
        )
        positions += [make_position(terms | symbol, types, origin) for symbol in each]
    return Portfolio(positions)


def _correlation(config: Config, symbols: list[str]) -> tuple[Any, list[str]]:
    """A number or matrix as it is; a file's matrix; or blocks, from a mapping like {S1..S10: 0.2}."""
    value = config["correlation"]
    if isinstance(value, str):
        return read_correlation(_path(value), symbols, decimal=config["decimal"], encoding=config["encoding"])
    if not isinstance(value, dict):
        return value, []
    matrix = np.zeros((len(symbols), len(symbols)))
    for group, common in value.items():
        inside = np.isin(symbols, expand(group))
        if inside.sum() < len(expand(group)):
            raise InputError(f"correlation: the model lacks some of the symbols {group}")
        matrix[np.ix_(inside, inside)] = number(f"the correlation of {group}", common)
    np.fill_diagonal(matrix, 1)
    return matrix, []


def _path(value: Any) -> Path:
    return Path(str(value)).expanduser()
