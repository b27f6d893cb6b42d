"""`train_monitor`: from a path store to a monitor, and its calibration."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import InputError, number, whole_number
from torchrisk.estimators import estimate
from torchrisk.measures import ExpectedShortfall, LossProbability, Measure, ValueAtRisk
from torchrisk.memory import within_memory
from torchrisk.monitoring.calibration import Calibration, calibrate, path_scores
from torchrisk.monitoring.distribution import named_levels
from torchrisk.monitoring.logit import Lasso, Logit
from torchrisk.monitoring.matching import with_its_problem
from torchrisk.monitoring.smooth import Smooth
from torchrisk.monitoring.store import MOST_NUMBERS, PathStore
from torchrisk.noise import Stream
from torchrisk.proxies import Monitor
from torchrisk.proxies.chances import ChanceFit
from torchrisk.simulation import Engine, LocalEngine, PortfolioProblem, Progress
from torchrisk.simulation.transitions import Chain
from torchrisk.training.fitting import FitContext
from torchrisk.training.settings import trainer_settings
from torchrisk.version import __version__

_FEW_FACTORS = 12


class Best(Smooth):
    """`Smooth`, unless the paper's method validates better. Without the book's problem, the paper's method."""

    name = "best"


@within_memory
def train_monitor(
    store: PathStore,
    threshold: float | None = None,
    method: Logit | Smooth | None = None,
    *,
    measures: Sequence[Measure] | None = None,
    problem: PortfolioProblem | None = None,
    validation: float = 0.2,
    seed: int = 0,
    trainer: Mapping[str, Any] | None = None,
    engine: Engine | None = None,
    progress: Progress | None = None,
) -> tuple[Monitor, Calibration]:
    """A monitor of the chance that the loss reaches `threshold`, and how it fared on the share `validation` of paths.

    `problem` is the store's book, perhaps with new sizes. `Smooth` and the default `Best()` continue its paths, and
    also learn the loss so far and the `measures`, by default 99% VaR and 97.5% ES. With no threshold, it is the first
    of those today. A logit is fitted again on all paths once validated.
    """
    if not isinstance(store, PathStore):
        raise InputError(f"a monitor is trained on a PathStore, such as simulate_paths gives, not on {store!r}")
    method = Best() if method is None else method
    if not isinstance(method, Logit | Smooth):
        raise InputError(f"method must be an object such as Logit(), Lasso() or Smooth(), not {method!r}")
    if problem is None and type(method) is Smooth:
        raise InputError("a smooth monitor continues paths, so it needs the store's market and book. Give them too")
    levels, share = named_levels(measures), number("validation", validation, least=0.02, most=0.9)
    threshold = None if threshold is None else number("threshold", threshold)
    if (problem is None or isinstance(method, Logit)) and (measures is not None or threshold is None):
        raise InputError("only a smooth monitor with its market and book learns measures. Give those, or a threshold")
    seed, settings = whole_number("seed", seed, least=0), trainer_settings(trainer)
    report: Progress = progress or (lambda *_: None)
    if problem is not None:
        store, problem = with_its_problem(store, problem)
    stated = distribution = None
    budget = max(store.info["inner_samples"] / 4, 2e4)
    if problem is not None and (threshold is None or (isinstance(method, Smooth) and problem.parts)):
        asked = [(ValueAtRisk if name == "var" else ExpectedShortfall)(level) for name, level in levels]
        stated = estimate(problem, asked, budget=budget, seed=seed, engine=engine).measures
    threshold = stated[0].estimate if threshold is None and stated else number("threshold", threshold)
    # Golden-ratio steps keep the choice even, and the same when paths are added.
    is_held = (
        torch.arange(1, len(store) + 1, dtype=torch.float64, device=store.times.device) * 0.6180339887498949 % 1 < share
    )
    taught, held_out = store.chosen(~is_held), store.chosen(is_held)

    logit = method if isinstance(method, Logit) else _usual_logit(store)
    found: dict[str, tuple[Any, list[str]]] = {}
    rmse: dict[str, float] = {}
    with torch.no_grad():
        is_affordable = store.states.numel() * logit.degree <= MOST_NUMBERS / 4 or problem is None
        if isinstance(method, Logit) or (isinstance(method, Best) and is_affordable):
            found[logit.name] = logit.fit(taught, threshold, settings, report)
        if isinstance(method, Smooth) and problem is not None:
            with (engine or LocalEngine()).start(problem.device) as workers:
                context = FitContext(Stream(seed, ("monitor",), device=problem.device), workers, report)
                smooth, checks, warnings = method.fit(taught, held_out, Chain(problem), threshold, settings, context)
                distribution = checks.distribution and checks.distribution(levels)
            found["smooth"] = smooth, warnings
            squares = {name: float(checks.squared_errors(own).mean()) for name, (own, _) in found.items()}
            squares["smooth"] = max(squares["smooth"], 0) + float(checks.squared_shifts().mean())
            rmse = {name: math.sqrt(max(square, 0)) for name, square in squares.items()}
        name = _chosen({name: own for name, (own, _) in found.items()}, rmse, held_out, threshold)
        fit, warnings = found[name]
        calibration = calibrate(name, fit, held_out, threshold, rmse)
        if name != "smooth":
            fit, warnings = logit.fit(store, threshold, settings, report, fit.penalties * len(store) / len(taught))
    if name != "smooth" and problem is None and isinstance(method, Best):
        warnings.append(
            "Only the store was given, so this is the paper's method. Add its market and book for a better one."
        )
    info = _info(store, logit if name != "smooth" else method, name, seed, calibration, warnings)
    monitor = Monitor([fit], store.rules, _reference(store), threshold, info, distribution)
    if distribution is not None and problem is not None:
        exact = estimate(problem, LossProbability(threshold), budget=budget, seed=seed, engine=engine).measures[0]
        distribution.correction = exact.estimate - monitor.assess(0.0, monitor.today).probability
    for own, other in zip((stated and monitor.assess(0.0, monitor.today).measures) or (), stated or (), strict=False):
        if own.low > other.high or own.high < other.low:
            monitor.info["warnings"].append(
                f"Today's {other.label} is {own.estimate:,.6g} here, and {other.estimate:,.6g} by estimate. "
                "Add inner samples, or try another proxy."
            )
    return monitor, calibration


def _usual_logit(store: PathStore) -> Logit:
    return Logit(degree=2) if len(store.factors) <= _FEW_FACTORS else Lasso(degree=2)


def _chosen(fits: Mapping[str, ChanceFit], rmse: Mapping[str, float], held_out: PathStore, threshold: float) -> str:
    """The one with the least measured error, unless the held-out paths, which owe nothing to a proxy, refute it."""
    if len(fits) == 1:
        return next(iter(fits))
    best, other = sorted(fits, key=lambda name: (rmse[name], name != "smooth"))
    gaps = path_scores(fits[best], held_out, threshold) - path_scores(fits[other], held_out, threshold)
    return other if gaps.sum() > 3 * gaps.norm() else best


def _reference(store: PathStore) -> Tensor:
    """Today's factors, and for a state that begins later, its mean on the first date that has it."""
    result = store.today.clone()
    for index, (first, _) in enumerate(store.lives):
        if first > 0:
            date = min(int((store.times < first - 1e-12).sum()), len(store.times) - 1)
            result[index] = store.observed(date)[store.first_dates <= date, index].mean()
    return result


def _info(
    store: PathStore, method: Logit | Smooth, name: str, seed: int, report: Calibration, warnings: list[str]
) -> dict[str, Any]:
    off = [band for band in report.bands if abs(band.observed - band.predicted) > 4 * band.error]
    warnings = warnings + [
        f"Where the monitor says {band.predicted:.3g}, {band.observed:.3g} of the held-out states went on to reach the "
        "threshold. Add inner samples or paths, or try another method."
        for band in off[:1]
    ]
    return {
        "release": __version__,
        "method": name,
        "settings": {key: value for key, value in vars(method).items() if key != "proxy"},
        "covers": "sampling error and the measured error of the fit" if name == "smooth" else "sampling error only",
        "seed": seed,
        "value": store.value,
        "paths": len(store),
        "inner_samples": store.info["inner_samples"],
        "book": store.digest(),
        "updates": [start["time"] for start in store.info["starts"][1:]],
        "calibration": report.summary(),
        "warnings": [*store.info["warnings"], *warnings],
    }
