"""A study of tolerances, for a terminal."""

import math

from torchrisk.errors import printable
from torchrisk.reports.figures import caption, scientific
from torchrisk.reports.studies import Study
from torchrisk.reports.terminal import console, plain_table, print_warnings


def print_tolerance_study(study: Study) -> None:
    """A table for each measure."""
    out = console()
    for truth in study.reference.measures:
        out.print(f"\n{printable(caption(truth))}, from {printable(study.source)}\n")
        table = plain_table("", "Tolerance", "RMSE", "Bias", "Met", "Cover", "Samples", "Seconds", "Cost rate")
        rows = [row for row in study.summary if (row.name, row.parameter) == (truth.name, truth.parameter)]
        for row, following in zip(rows, [*rows[1:], None], strict=True):
            errors = [f"{error / abs(row.truth):.2%}" if row.truth else "" for error in (math.sqrt(row.mse), row.bias)]
            is_last = following is None or following.estimator != row.estimator
            rate = f"{row.cost_rate:.2f}" if is_last and row.cost_rate is not None else ""
            shares = f"{row.met:.0%}", f"{row.coverage:.0%}"
            cost = scientific(row.inner_samples), f"{row.seconds:.3f}"
            table.add_row(row.estimator, f"{100 * (row.tolerance or 0):g}%", *errors, *shares, *cost, rate)
        table.padding = (0, 0)
        out.print(table, soft_wrap=False)
    out.print(
        f"\n{study.summary[0].trials} trials a row. Errors are relative to the true value. Met is the share of "
        "intervals within the tolerance, and Cover of those that hold the true value."
    )
    print_warnings(study.warnings)
