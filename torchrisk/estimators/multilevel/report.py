"""The usual table of a multilevel run, and the rates fitted to it."""

import math

import numpy as np

from torchrisk.estimators.multilevel.driver import State
from torchrisk.estimators.result import Panel, Table
from torchrisk.measures import ExpectedShortfall, Measure, ValueAtRisk

_COLUMNS = ["Level", "Scenarios", "Inner", "Cost", "Mean", "Variance", "Mean diff", "Variance diff", "Kurtosis"]
_PANELS = [
    Panel("Size of the mean", ["Mean", "Mean diff"]),
    Panel("Variance", ["Variance", "Variance diff"]),
    Panel("Kurtosis of the difference", ["Kurtosis"]),
    Panel("Samples a scenario", ["Cost", "Inner"]),
    Panel("Scenarios", ["Scenarios"]),
]
_FITTED_LEVELS = 3


def level_tables(state: State, share: float) -> list[Table]:
    """A table for each measure. A sample that the levels drew counts as `share` of one of the whole book."""
    tables = []
    for number, (measure, reading) in enumerate(state.readings.items(), start=1):
        rows: list[list[str | float | None]] = []
        for level, tally in enumerate(state.tallies):
            (mean, step), (variance, spread), (_, fourth) = (column[:, level].tolist() for column in reading.statistics)
            costs = [share * samples / tally.scenarios for samples in (tally.fine_samples, tally.samples)]
            differences = (step, spread, fourth / spread**2 if spread**2 else None) if level else (None, None, None)
            rows.append([level, tally.scenarios, *costs, mean, variance, *differences])
        name, (start, finest) = "levels" if number == 1 else f"levels_{number}", state.span
        summed = f"level {start}" if start == finest else f"the sum of levels {start} to {finest}"
        title = f"{measure.label}{_integrand(measure)} by level. The estimate is {summed}"
        tables.append(Table(name, title, _COLUMNS, rows, _PANELS))
    return tables


def fitted_rates(table: Table) -> dict[str, float | None]:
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


def rates_note(measure: Measure, rates: dict[str, float | None]) -> str:
    shown = ", ".join(f"{name} {'unknown' if rate is None else f'{rate:.2f}'}" for name, rate in rates.items())
    return f"Fitted rates of {measure.label}: {shown}."


def _integrand(measure: Measure) -> str:
    if isinstance(measure, ValueAtRisk):
        return " (the probability beyond it)"
    return " (the excess over VaR)" if isinstance(measure, ExpectedShortfall) else ""
