"""A study, for a terminal."""

import math

from torchrisk.errors import printable
from torchrisk.reports.figures import caption, scientific
from torchrisk.reports.terminal import console, plain_table, print_warnings
from torchrisk.validation.studies import Study
from torchrisk.validation.summaries import Summary


def print_study(study: Study) -> None:
    """A table for each measure."""
    out, is_by_budget = console(), study.summary[0].tolerance is None
    print_warnings(study.warnings)
    for truth in study.reference.measures:
        out.print(f"\n{printable(caption(truth))}, from {printable(study.source)}\n")
        rows = [row for row in study.summary if (row.name, row.parameter) == (truth.name, truth.parameter)]
        cells = list(map(_by_budget if is_by_budget else _by_tolerance, rows))
        table = plain_table("", *cells[0])
        for row, own, following in zip(rows, cells, [*rows[1:], None], strict=True):
            # An estimator has one rate, which ends its last row.
            is_last = following is None or following.estimator != row.estimator
            table.add_row(row.estimator, *list(own.values())[: None if is_last else -1])
        table.padding = (0, 0)
        out.print(table, soft_wrap=False)
    relative = "Errors are relative to the true value. Met is the share of intervals within the tolerance. "
    out.print(
        f"\n{study.summary[0].trials} trials a row. {relative * (not is_by_budget)}"
        "Cover is the share of intervals that hold the true value."
    )


def _by_budget(row: Summary) -> dict[str, str]:
    figures = {"Budget": row.budget, "Bias": row.bias, "Variance": row.variance, "MSE": row.mse, "±": row.mse_error}
    return {name: scientific(figure) for name, figure in figures.items()} | {
        "Cover": f"{row.coverage:.0%}",
        "Seconds": f"{row.seconds:.3f}",
        "Rate": "" if row.rate is None else f"{row.rate:.2f}±{row.rate_error:.2f}",
    }


def _by_tolerance(row: Summary) -> dict[str, str]:
    rmse, bias = (f"{error / abs(row.truth):.2%}" if row.truth else "" for error in (math.sqrt(row.mse), row.bias))
    return {
        "Tolerance": f"{100 * (row.tolerance or 0):g}%",
        "RMSE": rmse,
        "Bias": bias,
        "Met": f"{row.met:.0%}",
        "Cover": f"{row.coverage:.0%}",
        "Samples": scientific(row.inner_samples),
        "Seconds": f"{row.seconds:.3f}",
        "Cost rate": "" if row.cost_rate is None else f"{row.cost_rate:.2f}",
    }
