"""What many trials say about an estimator."""

import math
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from torchrisk.estimators import Result
from torchrisk.validation.trial_log import Trial


class Summary(NamedTuple):
    """A row of summary.csv: one estimator, budget or tolerance, and measure. Each `_error` is a standard error."""

    estimator: str
    budget: int
    name: str
    parameter: float | None
    truth: float
    trials: int
    bias: float
    bias_error: float
    variance: float
    mse: float
    mse_error: float
    coverage: float
    inner_samples: float
    seconds: float
    rate: float | None = None
    """The slope of log MSE against log budget, over all of this estimator's budgets."""
    rate_error: float | None = None
    tolerance: float | None = None
    """This and what follows are only in a study of tolerances, where `rate` is against the samples drawn."""
    met: float | None = None
    """The share of intervals that are within the tolerance."""
    cost_rate: float | None = None
    """The slope of log samples against log tolerance."""


BUDGET_COLUMNS = Summary._fields.index("tolerance")


def summarise(trials: Iterable[Trial], reference: Result) -> list[Summary]:
    """By measure, then estimator in order of appearance, then budget or falling tolerance."""
    cells: dict[tuple[str, tuple[int, float], str, float | None], list[Trial]] = {}
    for trial in trials:
        effort = trial.budget, -(trial.tolerance or 0)
        cells.setdefault((trial.estimator, effort, trial.name, trial.parameter), []).append(trial)
    labels = list(dict.fromkeys(key[0] for key in cells))
    result = []
    for truth in reference.measures:
        keys = sorted(
            (key for key in cells if key[2:] == (truth.name, truth.parameter)),
            key=lambda key: (labels.index(key[0]), key[1]),
        )
        for _, same in groupby(keys, key=lambda key: key[0]):
            rows = [_summary(cells[key], truth.estimate) for key in same]
            rate, rate_error = fitted_rate(rows)
            result += [row._replace(rate=rate, rate_error=rate_error, cost_rate=_cost_rate(rows)) for row in rows]
    return result


def fitted_rate(rows: Sequence[Summary]) -> tuple[float, float] | tuple[None, None]:
    """The least-squares slope and its standard error, given two or more budgets with some error."""
    rows = [row for row in rows if row.mse > 0 and (row.tolerance is None or row.inner_samples)]
    budgets = np.log([float(row.budget if row.tolerance is None else row.inner_samples) for row in rows])
    if len(set(budgets)) < 2:
        return None, None
    weights = (budgets - budgets.mean()) / np.square(budgets - budgets.mean()).sum()
    errors = np.array([row.mse_error / row.mse for row in rows])
    return float(weights @ np.log([row.mse for row in rows])), float(np.linalg.norm(weights * errors))


def _cost_rate(rows: Sequence[Summary]) -> float | None:
    points = [(row.tolerance, row.inner_samples) for row in rows if row.tolerance and row.inner_samples]
    return float(np.polyfit(np.log(points)[:, 0], np.log(points)[:, 1], 1)[0]) if len(points) > 1 else None


def _summary(trials: Sequence[Trial], truth: float) -> Summary:
    errors, root = np.array([trial.estimate for trial in trials]) - truth, math.sqrt(len(trials))
    first, slack = trials[0], 1e-12 * abs(truth)
    met = [trial.high - trial.low <= 2 * (first.tolerance or 0) * abs(trial.estimate) for trial in trials]
    return Summary(
        first.estimator,
        first.budget,
        first.name,
        first.parameter,
        truth,
        len(trials),
        bias=float(errors.mean()),
        bias_error=float(errors.std(ddof=1)) / root,
        variance=float(errors.var(ddof=1)),
        mse=float(np.square(errors).mean()),
        mse_error=float(np.square(errors).std(ddof=1)) / root,
        coverage=float(np.mean([trial.low - slack <= truth <= trial.high + slack for trial in trials])),
        inner_samples=float(np.mean([trial.inner_samples for trial in trials])),
        seconds=float(np.mean([trial.seconds for trial in trials])),
        tolerance=first.tolerance,
        met=None if first.tolerance is None else float(np.mean(met)),
    )
