"""`update_monitor`: more paths from the market as it is now. Jiang, Hong and Nelson, section 6."""

import datetime
from collections.abc import Mapping
from typing import Any

import torch

from torchrisk.errors import InputError, one_of, whole_number
from torchrisk.measures import ExpectedShortfall, ValueAtRisk
from torchrisk.monitoring.logit import Lasso, Logit
from torchrisk.monitoring.matching import with_its_problem
from torchrisk.monitoring.paths import added_paths
from torchrisk.monitoring.smooth import Smooth
from torchrisk.monitoring.store import PathStore
from torchrisk.monitoring.train import Best, train_monitor
from torchrisk.proxies import Monitor
from torchrisk.simulation import Engine, PortfolioProblem, Progress
from torchrisk.training.settings import trainer_settings


def update_monitor(
    monitor: Monitor,
    store: PathStore,
    problem: PortfolioProblem,
    time: float | str | datetime.date,
    state: Any,
    *,
    combine: str = "data",
    budget: float | None = None,
    seed: int = 0,
    trainer: Mapping[str, Any] | None = None,
    engine: Engine | None = None,
    progress: Progress | None = None,
) -> tuple[Monitor, PathStore]:
    """A monitor and a store that have `budget` more inner samples, on paths that begin at `time` in `state`.

    By default that is a tenth as many paths as the store began with. `combine` "data" fits the monitor's method again
    on all paths. "estimators" fits a logit to the new ones alone, and weights it against the monitor by variance.
    """
    one_of("combine", combine, ("data", "estimators"))
    (store, problem), seed = with_its_problem(store, problem), whole_number("seed", seed, least=0)
    if monitor.info["book"] != store.digest():
        raise InputError("the monitor is of another book, market or sizes than these. Give the same, or train afresh")
    years, values = monitor.checked(time, state)
    if years > store.times[-2] + 1e-12:
        raise InputError(f"paths can be added until the last date before the horizon, {float(store.times[-2]):g}")
    if budget is None:
        budget = max(store.info["starts"][0]["paths"] // 10, 50) * store.info["inner_samples_a_path"]
    running: dict[str, Any] = {"seed": seed, "engine": engine, "progress": progress}
    added = added_paths(store, problem, max(years, 0.0), torch.from_numpy(values), budget=budget, **running)
    whole, settings = store.joined(added), monitor.info["settings"]
    if combine == "data":
        method, own = _method(monitor), monitor.loss_fit
        if own is not None:
            running["measures"] = [(ValueAtRisk if name == "var" else ExpectedShortfall)(x) for name, x in own.measures]
            method = method if isinstance(method, Smooth) else Best()
        updated = train_monitor(whole, monitor.threshold, method, problem=problem, trainer=trainer, **running)[0]
    else:
        with torch.no_grad():
            logit = Logit(degree=settings.get("degree", 1))
            fit, warnings = logit.fit(
                added, monitor.threshold, trainer_settings(trainer), progress or (lambda *_: None)
            )
        info = monitor.info | {
            "paths": len(whole),
            "inner_samples": whole.info["inner_samples"],
            "updates": [*monitor.info["updates"], years],
            "warnings": [*monitor.info["warnings"], *(f"Of the added paths: {text}" for text in warnings)],
        }
        updated = Monitor(
            [*monitor.fits, fit], monitor.rules, monitor.today, monitor.threshold, info, monitor.loss_fit
        ).to(problem.device)
    ratings = {pair[0]: pair[1] for pair in monitor.ratings}
    return updated.configured(level=monitor.level, ratings=ratings, confidence=monitor.confidence), whole


def _method(monitor: Monitor) -> Logit | Smooth:
    name, settings = monitor.info["method"], monitor.info["settings"]
    return Logit(degree=settings["degree"]) if name == "logit" else (Lasso if name == "lasso" else Smooth)(**settings)
