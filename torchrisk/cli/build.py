"""Turns a resolved config into the library's objects."""

from collections.abc import Callable
from typing import Any

from torchrisk.cli.books import model_and_portfolio
from torchrisk.cli.launch import Config
from torchrisk.cli.targets import instantiate, locate, section
from torchrisk.errors import InputError, flag
from torchrisk.measures import (
    ExcessLoss,
    Expectation,
    ExpectedShortfall,
    LossProbability,
    MeanLoss,
    Measure,
    TrackingError,
    ValueAtRisk,
)
from torchrisk.simulation import LocalEngine, PortfolioProblem, Problem
from torchrisk.simulation.devices import resolve_device

_MEASURES: dict[str, Callable[[float], Measure]] = {
    "var": ValueAtRisk,
    "es": ExpectedShortfall,
    "prob_loss": LossProbability,
    "excess_loss": ExcessLoss,
    "tracking_error": TrackingError,
}
_BOOK_KEYS = ("prices", "market", "positions", "correlation", "rate", "asof", "discount")


def component(config: Config, key: str) -> Any:
    """The object that the section `key` describes with a `_target_`."""
    if not isinstance(config[key], dict) or "_target_" not in config[key]:
        raise InputError(f"{key} must be a config with a _target_, not {config[key]!r}")
    return instantiate(key, config[key])


def engine(config: Config) -> LocalEngine:
    result: LocalEngine = component(config, "engine")
    return result


def measures(config: Config) -> list[Measure]:
    given = section("measures", config["measures"], (*_MEASURES, "mean_loss", "custom"))
    result: list[Measure] = []
    for name, make in _MEASURES.items():
        values = [] if given[name] is None else given[name] if isinstance(given[name], list) else [given[name]]
        result += dict.fromkeys(map(make, values))
    result += [MeanLoss()] * flag("measures.mean_loss", given["mean_loss"] or False)
    for name, path in section("measures.custom", given["custom"]).items():
        result.append(Expectation(locate(f"measures.custom.{name}", path), name=str(name)))
    if not result:
        raise InputError("no measure was asked for. Add one, such as 'measures.var=[0.99]'")
    return result


def problem(config: Config, engine: LocalEngine) -> Problem:
    """The `problem` section's own, or else that of the model and portfolio. Records `asof` in the config."""
    resolve_device(config["device"])
    if config["problem"] is not None:
        section("problem", config["problem"])
        for key in _BOOK_KEYS:
            if config[key] and config["problem"].get(key) != config[key]:
                raise InputError(f"{key} does not apply: this experiment brings its own problem. Remove one of them")
        own: Problem = component(config, "problem")
        return own
    settings = {
        key: config[key] for key in ("pricing", "repricing", "discount", "device", "dtype", "valuation_samples")
    }
    model, portfolio = model_and_portfolio(config)
    result = PortfolioProblem(model, portfolio, config["horizon"], engine=engine, **settings)
    if config["rate"] is None:
        result.warnings.append("No rate was given, so it is 0.")
    if asof := portfolio.asof or model.asof:
        config["asof"] = asof.isoformat()
    return result
