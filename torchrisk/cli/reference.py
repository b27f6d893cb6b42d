"""The true values of a study: a stated result, the exact loss, or a long run."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from torchrisk.cli import build
from torchrisk.cli.launch import Config
from torchrisk.cli.targets import section
from torchrisk.errors import one_of
from torchrisk.estimators import Estimator, Multilevel, Regression, Result, estimate
from torchrisk.estimators.run import is_exact
from torchrisk.measures import Measure
from torchrisk.noise import Stream
from torchrisk.simulation import Engine, Problem, Progress

_EXACT_SCENARIOS = 2**22
_TIMES_LARGEST_BUDGET, _TIMES_TIGHTER = 100, 5


def find(
    config: Config,
    problem: Problem,
    measures: Sequence[Measure],
    budgets: Sequence[float],
    tolerances: Sequence[float],
    folder: Path,
    engine: Engine,
    progress: Progress,
) -> Result:
    """The reference that the config asks for. One that `folder` already holds is not run again."""
    given = section("reference", config["reference"], ("result", "estimator", "budget"))
    if given["result"] is not None:
        return Result.load(Path(str(given["result"])).expanduser())
    settings = section("settings", config["settings"])
    label = one_of("reference.estimator", given["estimator"], settings)
    # Closed forms have no noise, whatever the study's own pricing.
    if config["pricing"] != "auto" and (config["problem"] is None or "pricing" in config["problem"]):
        own = None if config["problem"] is None else config["problem"] | {"pricing": "auto"}
        problem = build.problem(config | {"pricing": "auto", "problem": own}, engine)
    estimator: Estimator
    tolerance = None
    if is_exact(problem):
        estimator, budget = Regression(scenarios=given["budget"] or _EXACT_SCENARIOS), None
        request: Config = {"exact": given["budget"] or _EXACT_SCENARIOS}
    elif tolerances and given["budget"] is None:
        estimator, budget, tolerance = Multilevel(), None, min(tolerances) / _TIMES_TIGHTER
        request = {"tolerance": tolerance}
    else:
        # The group's own defaults: a split that the study fixes for its trials would not suit a long run.
        estimator = build.component({label: {"_target_": settings[label]["_target_"]}}, label)
        budget = given["budget"] or _TIMES_LARGEST_BUDGET * max(budgets)
        request = {label: budget}
    if (folder / "study.json").exists() and (folder / "reference.json").exists():
        stored = Result.load(folder / "reference.json")
        if stored.details.get("reference") == request:
            return stored
    result = estimate(
        problem,
        measures,
        estimator=estimator,
        budget=budget,
        tolerance=tolerance,
        seed=Stream(config["seed"], ("reference",)).noise().seed(),
        engine=engine,
        progress=lambda stage, done: progress(f"Reference: {stage.lower()}", done),
    )
    return dataclasses.replace(result, details=result.details | {"reference": request})
