"""The model and portfolio of a config: from the user's files, or written out in the config itself."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchrisk.cli.launch import Config
from torchrisk.cli.targets import instantiate, locate, section
from torchrisk.errors import InputError, number, size_in_words
from torchrisk.instruments import Portfolio, Position
from torchrisk.models import GBM, Dividends, Heston, Merton, Model, ZeroCurve
from torchrisk.models.base import Dynamics
from torchrisk.names import Symbols
from torchrisk.tables import calibrate, read_curve, read_dividends, read_market, read_positions, read_prices
from torchrisk.tables.history import chosen_symbols
from torchrisk.tables.limits import LIMITS
from torchrisk.tables.market_table import read_correlation
from torchrisk.tables.prices import Prices
from torchrisk.tables.terms import all_types, contract_terms, make_position
from torchrisk.times import as_date

_MODEL_KEYS = (
    *("symbols", "spot", "vol", "drift", "dividend", "window", "shrinkage", "repair_correlation"),
    *("heston", "merton", "steps_per_year", "law", "vol_of_vol", "vol_correlation"),
)


def model_and_portfolio(config: Config) -> tuple[Model, Portfolio]:
    model = section("model", config["model"], _MODEL_KEYS)
    inline = next((f"model.{key}" for key in ("symbols", "spot", "vol") if model[key] is not None), None)
    sources = [key for key in ("prices", "market") if config[key] is not None] + [inline] * bool(inline)
    if len(sources) != 1:
        fault = f"{sources[0]} and {sources[1]} both describe the market" if sources else "there is no market"
        raise InputError(f"{fault}. Give one of prices=FILE, market=FILE or experiment=NAME")
    spelling = {key: config[key] for key in ("decimal", "encoding")}
    common: Config = {"repair_correlation": model["repair_correlation"] or False}
    unused: set[str] = set()
    history = None if config["history"] is None else _prices(config, "history")
    asof = config["asof"] or (history and history.asof)
    flows, law = _flows(model), instantiate("model.law", model["law"])

    if config["prices"] is not None:
        prices, portfolio = _prices_and_portfolio(config)
        common["rate"] = _rate(config, prices.asof)
        named = [name for value in flows.values() if isinstance(value, dict) for name in value]
        symbols = chosen_symbols(prices, [*portfolio.symbols, *named])
        unused = set(prices.symbols) - set(symbols)
        fit = {"window": model["window"], "shrinkage": model["shrinkage"], "asof": config["asof"], "law": law}
        correlation, notes = _correlation(config, symbols)
        result = calibrate(prices, symbols=symbols, correlation=correlation, **fit, **flows, **common)
    elif config["market"] is not None:
        common["rate"] = _rate(config, asof)
        if model["drift"] is not None or model["dividend"] is not None:
            raise InputError("with market=, drift and dividend are columns of that table, not model settings")
        matrix = _path(config["correlation"]) if isinstance(config["correlation"], str) else config["correlation"]
        result, notes = read_market(_path(config["market"]), correlation=matrix, **common, **spelling), []
        portfolio = _portfolio(config, asof, result.symbols)
        portfolio.require_symbols(result.symbols, str(config["market"]))
    else:
        symbols, common["rate"] = _expand(model["symbols"] or []), _rate(config, asof)
        correlation, notes = _correlation(config, symbols)
        given = {key: value for key, value in flows.items() if value is not None}
        levels = {key: _by_symbol(model[key]) for key in ("spot", "vol")}
        result = GBM(symbols, correlation=0.0 if correlation is None else correlation, **levels, **given, **common)
        portfolio = _portfolio(config, asof, result.symbols)
    result.warnings += tuple(notes)
    if history is not None:
        result.asof = result.asof or as_date("asof", asof)
        result = result.with_history(history)
    if config["dividends"] is not None:
        result = result.with_dividends(_dividends(config, config["asof"] or result.asof or portfolio.asof, unused))
    if law is not None and result.law is None:
        result = result.with_law(law)
    if model["vol_of_vol"] is not None:
        result = result.with_moving_vols(
            _by_symbol(model["vol_of_vol"]), correlation=_by_symbol(model["vol_correlation"])
        )
    return result.with_dynamics(_dynamics(model, result), steps_per_year=model["steps_per_year"] or 100), portfolio


def history_and_portfolio(config: Config) -> tuple[Prices, Portfolio, Config]:
    """The prices, the book, and the arguments that fit a model on any date."""
    model = section("model", config["model"], _MODEL_KEYS)
    fixed = [
        f"model.{key}" for key in ("symbols", "spot", "vol", "heston", "merton", "vol_of_vol") if model[key] is not None
    ]
    for key in [*fixed, *(key for key in ("market", "correlation", "history", "problem") if config[key] is not None)]:
        raise InputError(f"{key} does not apply: a backtest fits its model to the prices, date by date. Leave it out")
    fit = {key: model[key] for key in ("window", "shrinkage")} | {"law": instantiate("model.law", model["law"])}
    prices, portfolio = _prices_and_portfolio(config)
    if config["dividends"] is not None:
        unused = set(prices.symbols) - set(chosen_symbols(prices, portfolio.symbols))
        fit["dividends"] = _dividends(config, config["asof"] or prices.asof, unused)
    return prices, portfolio, fit | _flows(model) | {"rate": _rate(config, prices.asof)}


def _dividends(config: Config, asof: Any, unused: Iterable[str]) -> Dividends:
    """Without the rows of the market's symbols that are `unused` by the book."""
    spelling = {key: config[key] for key in ("decimal", "dayfirst", "encoding")}
    table, others = read_dividends(_path(config["dividends"]), asof=asof, **spelling), Symbols(unused)
    return replace(table, rows=[row for row in table.rows if others.find(row.symbol) is None])


def _rate(config: Config, last_date: Any) -> Any:
    """A number as it is, or the curve of a file or of a mapping."""
    value = config["rate"]
    if isinstance(value, str) and not re.fullmatch(r"[-+.,\d]+ ?%?", value):
        spelling = {key: config[key] for key in ("decimal", "dayfirst", "encoding")}
        return read_curve(_path(value), asof=config["asof"] or last_date, **spelling)
    return ZeroCurve(value) if isinstance(value, dict) else 0.0 if value is None else value


def _prices(config: Config, name: str) -> Prices:
    spelling = {key: config[key] for key in ("decimal", "dayfirst", "encoding", "adjusted")}
    return read_prices(_path(config[name]), columns=_columns(config)[1], **spelling)


def _prices_and_portfolio(config: Config) -> tuple[Prices, Portfolio]:
    prices = _prices(config, "prices")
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
    return {"drift": _by_symbol(model["drift"]), "dividend": _by_symbol(model["dividend"])}


def _dynamics(settings: Config, model: Model) -> dict[str, Dynamics]:
    """From the sections `heston` and `merton`: `symbols` (by default all), and parameters for all or by symbol."""
    chosen: dict[str, Dynamics] = {}
    for name, kind in (("heston", Heston), ("merton", Merton)):
        if settings[name] is None:
            continue
        given = section(f"model.{name}", settings[name], ["symbols", *(field.name for field in fields(kind))])
        symbols = given.pop("symbols")
        terms = {key: _by_symbol(value) for key, value in given.items()}
        for symbol in model.symbols if symbols is None else (model.symbols[model.index(s)] for s in _expand(symbols)):
            if symbol in chosen:
                raise InputError(f"{symbol!r} is in both model.heston and model.merton. List each one's symbols")
            own: Config = {key: item.get(symbol) if isinstance(item, dict) else item for key, item in terms.items()}
            if missing := [key for key, value in own.items() if value is None]:
                raise InputError(f"model.{name}.{missing[0]} is not set for {symbol!r}. Give a number, or one a symbol")
            chosen[symbol] = kind(**own)
    return chosen


def _portfolio(config: Config, asof: Any, symbols: Sequence[str]) -> Portfolio:
    own = section("instruments", config["instruments"])
    types = all_types({str(name): locate(f"instruments.{name}", path) for name, path in own.items()})
    rows = section("portfolio", config["portfolio"], ["positions"])["positions"]
    if config["positions"] is not None and rows:
        raise InputError("positions= and the config's portfolio both give a book. Add portfolio=table to use the file")
    if config["positions"] is not None:
        keys = "decimal", "dayfirst", "encoding", "skip_unpriced", "listed_style", "settlement"
        spelling: Config = {key: config[key] for key in keys} | {"columns": _columns(config)[0]}
        return read_positions(_path(config["positions"]), asof=asof, symbols=symbols, instruments=types, **spelling)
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
            [{"symbol": symbol} for symbol in _expand(terms["symbol"])]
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
        inside = np.isin(symbols, _expand(group))
        if inside.sum() < len(_expand(group)):
            raise InputError(f"correlation: the model lacks some of the symbols {group}")
        matrix[np.ix_(inside, inside)] = number(f"the correlation of {group}", common)
    np.fill_diagonal(matrix, 1)
    return matrix, []


def _expand(symbols: Any) -> list[str]:
    """Symbols from one, a list, or a range like S1..S10."""
    if isinstance(symbols, list):
        found: list[str] = []
        for item in symbols:
            found += _expand(item)
            _require_few(len(found))
        return found
    if isinstance(symbols, bool | float):
        raise InputError(f"a symbol was read as {symbols!r}. Put quotes around it")
    match = re.fullmatch(r"(\D+)(\d{1,6})\.\.\1(\d{1,6})", str(symbols))
    if match and int(match[2]) <= int(match[3]):
        _require_few(int(match[3]) - int(match[2]) + 1)
        return [f"{match[1]}{index}" for index in range(int(match[2]), int(match[3]) + 1)]
    return [str(symbols)]


def _require_few(symbols: int) -> None:
    if symbols > LIMITS["assets"]:
        raise InputError(
            f"the config has {symbols:,} symbols, and the limit is {LIMITS['assets']:,}. Their correlations "
            f"alone would need {size_in_words(8 * symbols**2)} of memory. Use fewer"
        )


def _by_symbol(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return {symbol: entry for group, entry in value.items() for symbol in _expand(group)}


def _path(value: Any) -> Path:
    return Path(str(value)).expanduser()
