"""Turns a resolved config into the library's objects."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchrisk.cli.books import model_and_portfolio
from torchrisk.cli.launch import Config
from torchrisk.cli.targets import instantiate, locate, section
from torchrisk.errors import InputError, flag
from torchrisk.estimators import Estimator, SavedProxy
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
from torchrisk.proxies import ValueProxy, load
from torchrisk.simulation import Engine, PortfolioProblem, Problem
from torchrisk.simulation.devices import resolve_device

_MEASURES: dict[str, Callable[[float], Measure]] = {
    "var": ValueAtRisk,
    "es": ExpectedShortfall,
    "prob_loss": LossProbability,
    "excess_loss": ExcessLoss,
    "tracking_error": TrackingError,
}
PROBLEM_KEYS = ("pricing", "repricing", "discount", "device", "dtype", "valuation_samples", "calendar")
_BOOK_KEYS = (
    *("prices", "market", "positions", "dividends", "history", "quotes", "implied_vols"),
    *("currency", "fx", "yields", "overnight", "swaption_vols"),
    *("correlation", "rate", "asof", "discount"),
)


def component(config: Config, key: str) -> Any:
    """The object that the section `key` describes with a `_target_`."""
    if not isinstance(config[key], dict) or "_target_" not in config[key]:
        raise InputError(f"{key} must be a config with a _target_, not {config[key]!r}")
    return instantiate(key, config[key])


def trainer(config: Config) -> dict[str, Any]:
    """The trainer's settings. Logs and checkpoints go to the run's folder unless they name another."""
    settings = instantiate("trainer", section("trainer", config["trainer"]))
    return settings | {"folder": settings.get("folder") or str(config["out"])}


def estimator(config: Config) -> Estimator:
    """The config's estimator, or one for its saved proxy."""
    given = section("estimator", config["estimator"])
    if (proxy := saved_proxy(config)) is not None:
        if given.get("_target_") not in ("torchrisk.Auto", "torchrisk.Regression"):
            raise InputError("a saved proxy takes the place of the estimator. Leave estimator= out")
        return SavedProxy(proxy, scenarios=given.get("scenarios"))
    own = {"trainer": trainer(config)} if given.get("trainer") == config["trainer"] else {}
    return component({"estimator": given | own}, "estimator")


def saved_proxy(config: Config) -> ValueProxy | None:
    if config["proxy_file"] is None:
        return None
    proxy: object = load(Path(str(config["proxy_file"])).expanduser())
    if not isinstance(proxy, ValueProxy):
        raise InputError(
            f"{config['proxy_file']} is a monitor, not a value proxy. Use it with torchrisk monitor or serve"
        )
    return proxy


def refuse_book(config: Config, reason: str) -> None:
    """Refuse the keys that describe a book, unless the `problem` section takes them."""
    for key in _BOOK_KEYS:
        if config[key] and (config["problem"] or {}).get(key) != config[key]:
            raise InputError(f"{key} does not apply: {reason}. Remove one of them")


def engine(config: Config) -> Engine:
    result: Engine = component(config, "engine")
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


def rate_warnings(config: Config) -> list[str]:
    return ["No rate was given, so it is 0."] * (config["rate"] is None and config["yields"] is None)


def problem(config: Config, engine: Engine) -> Problem:
    """The `problem` section's own, or else that of the model and portfolio. Records `asof` in the config."""
    resolve_device(config["device"])
    if config["problem"] is not None:
        section("problem", config["problem"])
        refuse_book(config, "this experiment brings its own problem")
        own: Problem = component(config, "problem")
        return own
    settings = {key: config[key] for key in PROBLEM_KEYS}
    proxy = saved_proxy(config) if config.get("value") is not None else None
    if config.get("value") is not None and (proxy is None or config["positions"] or config["portfolio"]["positions"]):
        raise InputError("value is today's value of the book behind a saved proxy. Give it with proxy=FILE and no book")
    if proxy is not None:
        # The proxy knows the book. This one only draws its factors, and is worth as much today.
        rows = [{"symbol": factor, "type": "share", "quantity": 0} for factor in proxy.factors]
        config = config | {
            "portfolio": {"positions": [*rows, {"symbol": "cash", "type": "cash", "quantity": config["value"]}]}
        }
    model, portfolio = model_and_portfolio(config)
    result = PortfolioProblem(model, portfolio, config["horizon"], engine=engine, **settings)
    result.warnings += rate_warnings(config)
    if asof := portfolio.asof or model.asof:
        config["asof"] = asof.isoformat()
    return result
