"""What a multilevel run reports: its outcome, the usual table of levels, and the rates fitted to it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchrisk.estimators.base import Outcome
from torchrisk.estimators.multilevel.driver import Driver, State
from torchrisk.estimators.result import SAMPLING, SAMPLING_AND_BIAS, Panel, Table
from torchrisk.measures import ExpectedShortfall, Measure, ValueAtRisk
from torchrisk.simulation import Problem, Subsampled
from torchrisk.simulation.subsampling.pilot import subsampling_refusal

_COLUMNS = ["Level", "Scenarios", "Inner", "Cost", "Mean", "Variance", "Mean diff", "Variance diff", "Kurtosis"]
_FITTED_LEVELS = 3


def outcome(driver: Driver, measures: Sequence[Measure]) -> Outcome:
    """Its samples are those of the driver's sampler."""
    state, ladder = driver.state, driver.ladder
    assert state is not None
    tables, top, is_adaptive = _tables(state), len(state.tallies) - 1, ladder.levels.focus is not None
    rates, readings, warnings = list(map(_rates, tables)), [state.readings[measure] for measure in measures], []
    tables = [replace(table, panels=_panels(each)) for table, each in zip(tables, rates, strict=True)]
    if not state.converges:
        limit = "estimator.max_level" if top == ladder.levels.last_level else "the budget"
        warnings.append(
            f"The levels have not converged by level {top}, so the bias is unknown, and may be far beyond the "
            f"intervals. Raise {limit}."
        )
    elif driver.is_limited:
        warnings.append(f"The bias at level {top} is too large for the tolerance. Raise estimator.max_level.")
    return Outcome(
        [reading.interval for reading in readings],
        state.distribution(),
        ladder.samples,
        ladder.scenarios,
        SAMPLING_AND_BIAS if state.converges else SAMPLING,
        {"start_level": state.span.start, "finest_level": state.span.finest, "adaptive": is_adaptive, "rates": rates},
        warnings,
        [reading.test.biases[state.span.finest].estimate for reading in readings] if state.converges else None,
        note="widened by noise away from the measures" if is_adaptive else None,
        notes=list(map(_rates_note, state.readings, rates)),
        tables=tables,
    )


def sampling_note(problem: Problem) -> tuple[dict[str, Any], list[str]]:
    """What an inner sample was: as details, and in words if the problem is a book."""
    if not isinstance(problem, Subsampled):
        reason = subsampling_refusal(problem) or "that takes the least work here"
        words = f"A sample prices the whole book, with no control variates: {reason}."
        return {"subsampling": "none", "control_variates": []}, [words] * hasattr(problem, "model")
    controls, share = list(problem.control_variates), problem.sample_share
    words = (
        f"A sample in the tables is {problem.draws:,} draws of positions (subsampling: {problem.method}; control "
        f"variates: {', '.join(controls) or 'none'}), and counts as {share:.3g} of the budget's."
    )
    details = {"subsampling": problem.method, "control_variates": controls, "draws": problem.draws}
    return details | {"sample_share": share}, [words]


def _tables(state: State) -> list[Table]:
    tables = []
    for number, (measure, reading) in enumerate(state.readings.items(), start=1):
        rows: list[list[str | float | None]] = []
        for level, tally in enumerate(state.tallies):
            (mean, step), (variance, spread), (_, fourth) = (column[:, level].tolist() for column in reading.statistics)
            costs = [samples / tally.scenarios for samples in (tally.fine_samples, tally.samples)]
            differences = (step, spread, fourth / spread**2 if spread**2 else None) if level else (None, None, None)
            rows.append([level, tally.scenarios, *costs, mean, variance, *differences])
        name, (start, finest) = "levels" if number == 1 else f"levels_{number}", state.span
        summed = f"level {start}" if start == finest else f"the sum of levels {start} to {finest}"
        title = f"{measure.label}{_integrand(measure)} by level. The estimate is {summed}"
        tables.append(Table(name, title, _COLUMNS, rows))
    return tables


def _rates(table: Table) -> dict[str, float | None]:
    """Over the finest levels: the mean difference falls as 2^(-alpha l), its variance as 2^(-beta l), and the cost
    grows as 2^(gamma l). A rate is None where fewer than two levels show it."""
    rates: dict[str, float | None] = {}
    for name, column, sign in (("alpha", "Mean diff", -1), ("beta", "Variance diff", -1), ("gamma", "Cost", 1)):
        points = []
        for row in (dict(zip(table.columns, np.array(row, dtype=np.float64), strict=True)) for row in table.rows[1:]):
            is_noise = name == "alpha" and row[column] ** 2 * row["Scenarios"] < 4 * row["Variance diff"]
            if row[column] and not is_noise:
                points.append((row["Level"], math.log2(abs(row[column]))))
        last = np.array(points[-_FITTED_LEVELS:]).reshape(-1, 2)
        rates[name] = sign * float(np.polyfit(last[:, 0], last[:, 1], 1)[0]) if len(last) > 1 else None
    return rates


def _panels(rates: dict[str, float | None]) -> list[Panel]:
    fitted = {name: "" if rate is None else f" ({name} {rate:.2f})" for name, rate in rates.items()}
    return [
        Panel("Size of the mean" + fitted["alpha"], ["Mean", "Mean diff"]),
        Panel("Variance" + fitted["beta"], ["Variance", "Variance diff"]),
        Panel("Kurtosis of the difference", ["Kurtosis"]),
        Panel("Samples a scenario" + fitted["gamma"], ["Cost", "Inner"]),
        Panel("Scenarios", ["Scenarios"]),
    ]


def _rates_note(measure: Measure, rates: dict[str, float | None]) -> str:
    shown = ", ".join(f"{name} {'unknown' if rate is None else f'{rate:.2f}'}" for name, rate in rates.items())
    return f"Fitted rates of {measure.label}: {shown}."


def _integrand(measure: Measure) -> str:
    if isinstance(measure, ValueAtRisk):
        return " (the probability beyond it)"
    return " (the excess over VaR)" if isinstance(measure, ExpectedShortfall) else ""
