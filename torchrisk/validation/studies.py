"""Runs estimators many times at several budgets or tolerances, against a known answer."""

import dataclasses
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import torch

from torchrisk.errors import InputError, number, whole_number
from torchrisk.estimators import Estimator, Result, estimate
from torchrisk.estimators.result import SAMPLING
from torchrisk.estimators.run import check_problem, checked_request
from torchrisk.files import write_whole
from torchrisk.measures import Measure
from torchrisk.memory import require_memory
from torchrisk.noise import Stream
from torchrisk.simulation import Engine, LocalEngine, Problem, Progress
from torchrisk.simulation.black_box import BlackBox
from torchrisk.simulation.sampler import root_stream
from torchrisk.validation.summaries import BUDGET_COLUMNS, Summary, summarise
from torchrisk.validation.trial_log import Trial, TrialLog, csv_bytes

# A name that starts with a letter cannot be taken for a formula by a spreadsheet.
_NAME = re.compile(r"[^\W\d_][\w .()=/-]*")
_REFERENCE_SHARE = 0.5
_BYTES_A_ROW = 600


@dataclass(frozen=True)
class Study:
    """Every trial, their summary, and the `reference` that they were compared with."""

    trials: list[Trial]
    summary: list[Summary]
    reference: Result
    warnings: list[str]

    @property
    def source(self) -> str:
        """Where the true values came from, in words."""
        cost = self.reference.cost
        if cost.inner_samples == 0:
            return f"the exact loss in {cost.scenarios:,} scenarios"
        return f"{self.reference.estimator} with {cost.inner_samples:,} inner samples"


def study(
    problem: Problem,
    measures: Measure | Iterable[Measure],
    *,
    estimators: Iterable[Estimator] | Mapping[str, Estimator],
    budgets: Iterable[float] = (),
    tolerances: Iterable[float] = (),
    reference: Result | Callable[[], Result],
    trials: int = 100,
    out: str | os.PathLike[str] | None = None,
    seed: int = 0,
    confidence: float = 0.95,
    engine: Engine | None = None,
    progress: Progress | None = None,
) -> Study:
    """Run each estimator `trials` times at each budget, and compare it with the `reference` result.

    With `tolerances` the runs are to each of those instead, and one budget may be given as their cap.
    `estimators` may map labels to estimators. `reference` may be a function, which is called once every
    request has been checked. With `out`, each finished trial is kept in that folder, and a later call with
    the same folder runs only the trials that it lacks, those of added estimators, budgets and tolerances included.
    """
    engine, labelled = engine or LocalEngine(), _labelled(estimators)
    sizes = sorted({whole_number("a budget", budget, most=1e15) for budget in budgets})
    trials, seed = whole_number("trials", trials, least=2), whole_number("seed", seed, least=0)
    widths = sorted({number("a tolerance", tolerance) for tolerance in tolerances}, reverse=True)
    if not sizes and not widths:
        raise InputError("a study needs one or more budgets or tolerances, such as 'budgets=[1e5,1e6]'")
    if widths and len(sizes) > 1:
        raise InputError("with tolerances, a budget is the cap of every run. Give one budget, or none")
    wanted = list(measures) if isinstance(measures, Iterable) else [measures]
    cells, unset = [], [None]
    for (label, estimator), size, width in product(labelled.items(), sizes or unset, widths or unset):
        request = checked_request(wanted, estimator, size, confidence, width)
        check_problem(problem, estimator, request, engine)
        cells.append((label, request.budget, request.tolerance))
    rows_kept = trials * len(cells) * len(wanted)
    require_memory(_BYTES_A_ROW * rows_kept, f"a study of {rows_kept:,} results", "Use fewer trials")
    keys = [(measure.name, measure.parameter) for measure in wanted]
    if len(set(keys)) < len(keys):
        raise InputError("two of the measures have the same name and parameter. Keep one, or name them apart")
    _check_names(measure.name for measure in wanted)

    identity = {"problem": _fingerprint(problem), "measures": keys, "seed": seed, "confidence": confidence}
    identity["tolerances"] = bool(widths) or None
    log = TrialLog(None if out is None else Path(out), identity, {k: _described(v) for k, v in labelled.items()})
    truth = _truths(reference if isinstance(reference, Result) else reference(), keys)
    log.begin(truth)

    # Trial by trial, so that a study that is stopped early has about as many of each.
    runs = [(label, size, trial, width) for trial in range(trials) for label, size, width in cells]
    notes = list(getattr(problem, "warnings", ()))

    def trial(key: tuple[str, int, int, float | None], own: Engine) -> Result:
        own_seed = Stream(seed, key[:3] if key[3] is None else (*key[:3], repr(key[3]))).noise().seed()
        settings: dict[str, Any] = {"budget": key[1], "tolerance": key[3], "seed": own_seed, "confidence": confidence}
        return estimate(problem, wanted, estimator=labelled[key[0]], engine=own, **settings)

    missing = [key for key in runs if key not in log.runs]
    results = zip(missing, engine.runs(trial, missing, root_stream(problem, 0).device), strict=True)
    for done, (key, result) in enumerate(results, start=len(runs) - len(missing) + 1):
        if result.interrupted:
            raise KeyboardInterrupt
        log.add(key, result)
        if progress is not None:
            progress("Trials", done / len(runs))

    rows = [row for key in runs for row in log.runs[key]]
    summary = summarise(rows, truth)
    if out is not None:
        table: list[Sequence[Any]] = [Summary._fields, *summary]
        columns = slice(None if widths else BUDGET_COLUMNS)
        write_whole({Path(out) / "summary.csv": csv_bytes(row[columns] for row in table)})
    return Study(rows, summary, truth, notes + _reference_warnings(truth, summary))


def _labelled(estimators: Iterable[Estimator] | Mapping[str, Estimator]) -> dict[str, Estimator]:
    if not isinstance(estimators, Mapping):
        listed = list(estimators)
        estimators = {getattr(estimator, "name", str(estimator)): estimator for estimator in listed}
        if len(estimators) < len(listed):
            raise InputError("two estimators have the same name. Give a mapping from labels to estimators")
    if not estimators:
        raise InputError("a study needs one or more estimators, such as 'estimators=[nested,jackknife]'")
    _check_names(estimators)
    return dict(estimators)


def _check_names(names: Iterable[str]) -> None:
    for name in names:
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise InputError(f"{name!r} cannot be a name in a study. Start with a letter, and use letters and digits")


def _truths(reference: Result, keys: Sequence[tuple[str, float | None]]) -> Result:
    """The reference, with just the study's measures, in their order."""
    held = {(item.name, item.parameter): item for item in reference.measures}
    for key in keys:
        if key not in held:
            raise InputError(f"the reference has no {key[0]} at {key[1]}. Use a reference run with the same measures")
    return dataclasses.replace(reference, measures=[held[key] for key in keys])


def _reference_warnings(reference: Result, summary: Sequence[Summary]) -> list[str]:
    warnings = [f"In the reference run: {warning}" for warning in reference.warnings if "tail is thin" in warning]
    for truth in reference.measures:
        least = min(row.mse for row in summary if (row.name, row.parameter) == (truth.name, truth.parameter))
        if (margin := (truth.high - truth.low) / 2) > _REFERENCE_SHARE * math.sqrt(least):
            warnings.append(
                f"The reference for {truth.label} is known only to ±{margin:.2g}, beside a least RMSE of "
                f"{math.sqrt(least):.2g}. Raise reference.budget."
            )
    if any(truth.covers == SAMPLING for truth in reference.measures):
        warnings.append(f"The reference comes from {reference.estimator}, whose own bias is not measured.")
    return warnings


def _fingerprint(problem: Problem) -> list[float]:
    """A few of the problem's samples on fixed noise: any change to the book, the market or the pricing moves them."""
    stream = root_stream(problem, 0).child("fingerprint")
    checked, noise = BlackBox(problem, stream), stream.noise()
    with torch.no_grad():
        return checked.inner_losses(checked.scenarios(8, noise), 16, noise).double().mean(dim=1).tolist()


def _described(value: Any) -> Any:
    """An estimator's settings, as JSON."""
    if isinstance(value, Mapping):
        return {str(name): _described(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return {"class": type(value).__name__, **_described(getattr(value, "__dict__", {}))}
