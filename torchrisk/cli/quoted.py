"""What a config says of option prices: chains, a saved market, a history of implied vols, and dynamics."""

from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from torchrisk.cli.launch import Config
from torchrisk.cli.symbol_groups import by_symbol, expand
from torchrisk.cli.targets import section
from torchrisk.errors import InputError
from torchrisk.market import Dividends, Surfaces
from torchrisk.market.quotes import is_saved_market
from torchrisk.models import Heston, LocalVol, Merton, Model, fit_dynamics
from torchrisk.models.process import Process
from torchrisk.names import Symbols
from torchrisk.tables import fit_surfaces, read_implied_vols, read_quotes
from torchrisk.tables.vol_history import ImpliedVols

KINDS: dict[str, type[Process]] = {"heston": Heston, "merton": Merton, "local_vol": LocalVol}
_UNFITTED = {"rho": 0.0}


def sources(value: Any) -> Any:
    """A path, a list of them, or a mapping from symbols to them."""
    if isinstance(value, dict):
        return {str(symbol): sources(own) for symbol, own in value.items()}
    return list(map(sources, value)) if isinstance(value, list) else Path(str(value)).expanduser()


def is_saved(value: Any) -> bool:
    return isinstance(value, str) and is_saved_market(sources(value))


def implied_vols(config: Config) -> ImpliedVols | None:
    if config["implied_vols"] is None:
        return None
    if config["prices"] is None:
        raise InputError("implied_vols is a history, which goes with that of the prices. Give prices=FILE too")
    spelling = {key: config[key] for key in ("decimal", "dayfirst", "encoding")}
    return read_implied_vols(sources(config["implied_vols"]), **spelling)


def surfaces(
    config: Config, rate: Any, dividends: Any, model: Model | None = None, wanted: Sequence[str] = ()
) -> Surfaces:
    """Those of `quotes`, for the `wanted` symbols if it has any of them.

    `rate` and `dividends` are functions of the quotes' date, and a `model` gives the symbols' names and spots.
    """
    if is_saved(config["quotes"]):
        return Surfaces.load(sources(config["quotes"]))
    spelling = {key: config[key] for key in ("listed_style", "decimal", "dayfirst", "encoding")}
    asof, symbols = config["asof"] or getattr(model, "asof", None), getattr(model, "symbols", None)
    quotes = read_quotes(sources(config["quotes"]), asof=asof, symbols=symbols, **spelling)
    names = Symbols(wanted)
    is_wanted = {own: names.find(own) is not None for own in {quote.underlying for quote in quotes.rows}}
    quotes = replace(quotes, rows=[quote for quote in quotes.rows if is_wanted[quote.underlying]] or quotes.rows)
    spots = None if model is None else dict(zip(model.symbols, model.spot.tolist(), strict=True))
    paid: Dividends | None = None if config["dividends"] is None else dividends(quotes.asof)
    return fit_surfaces(quotes, rate=None if config["rate"] is None else rate(quotes.asof), spots=spots, dividends=paid)


def with_dynamics(settings: Config, model: Model) -> Model:
    """From the sections in `KINDS`: `symbols`, and parameters for all or by symbol. Those not set are fitted."""
    model, taken = model.with_dynamics(None, steps_per_year=settings["steps_per_year"] or 100), dict[str, str]()
    chosen = {}
    for name, kind in KINDS.items():
        if settings[name] in (None, False):
            continue
        parameters = [] if kind.is_local else [field.name for field in fields(kind)]
        given = section(f"model.{name}", {} if settings[name] is True else settings[name], ["symbols", *parameters])
        symbols, terms = given.pop("symbols"), {key: by_symbol(value) for key, value in given.items()}
        for symbol in _symbols(model, symbols, is_fitted=kind.is_local or all(own is None for own in terms.values())):
            if taken.setdefault(symbol, name) != name:
                raise InputError(
                    f"{symbol!r} is in both model.{taken[symbol]} and model.{name}. List each one's symbols"
                )
            values = {key: item.get(symbol) if isinstance(item, dict) else item for key, item in terms.items()}
            own: Config = {key: value for key, value in values.items() if value is not None}
            missing = [key for key in parameters if key not in own and key not in _UNFITTED]
            if kind.is_local or (missing and model.surfaces[model.index(symbol)]):
                model = fit_dynamics(model, kind, symbol, **own)
                chosen[symbol] = model.dynamics[model.index(symbol)]
            elif missing:
                raise InputError(
                    f"model.{name}.{missing[0]} is not set for {symbol!r}. Give a number, one a symbol, or quotes=FILE"
                )
            else:
                chosen[symbol] = kind(**own)
    return model.with_dynamics(chosen, steps_per_year=model.steps_per_year)


def _symbols(model: Model, given: Any, *, is_fitted: bool) -> Iterable[str]:
    """By default all, or if they are to be fitted, all that have quotes."""
    if given is not None:
        return [model.symbols[model.index(symbol)] for symbol in expand(given)]
    quoted = [symbol for symbol, own in zip(model.symbols, model.surfaces, strict=True) if own]
    return quoted if is_fitted and quoted else model.symbols
