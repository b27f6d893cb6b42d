"""Results and progress for a terminal."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Column, Table

from torchrisk.errors import printable
from torchrisk.estimators import result as results
from torchrisk.estimators.result import SAMPLING, Result
from torchrisk.reports.book_tables import heading, model_in_words, with_id
from torchrisk.reports.figures import rounded, scientific
from torchrisk.simulation import PortfolioProblem
from torchrisk.simulation import Progress as Reporter
from torchrisk.training import Validation

_MOST_POSITIONS = 6


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """The reader has seen enough, as `head` has. The run goes on, and still writes its files."""
        os.dup2(os.open(os.devnull, os.O_WRONLY), self.file.fileno())


def console(*, stderr: bool = False) -> Console:
    """A console that prints text as it is, never as markup, and wraps nothing for a pipe."""
    result = _Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)
    if not result.is_terminal:
        result.width = 200
    return result


def plain_table(first: str, *numbers: str) -> Table:
    """A column of names, then columns of numbers."""
    columns = [Column(name, justify="right", overflow="fold") for name in numbers]
    return Table(Column(first, overflow="fold"), *columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)


def print_result(
    result: Result,
    book: PortfolioProblem | None = None,
    *,
    period: object = None,
    shown: Sequence[str] = (),
) -> None:
    """The warnings not yet `shown` on standard error, then the figures, under what they are of."""
    print_warnings([text for text in result.warnings if text not in shown])
    count = len(result.warnings)
    lines = [heading(book), printable(f"Model: {model_in_words(book.model)}.")] if book else []
    lines += [f"Horizon: {period}."] * (book is None and period is not None)
    lines += [f"Read the {f'{count} warnings' if count > 1 else 'warning'} on standard error first."] * bool(count)
    if lines:
        console().print(*lines, "", sep="\n")
    names = ("Estimate", "Low", "High", *["Bias"] * any(item.bias is not None for item in result.measures))
    table = plain_table("", *names)
    if result.value is not None and result.value_low is not None and result.value_high is not None:
        value, low, high = rounded(result.value, result.value_low, result.value_high)
        table.add_row("Value today", value, *((low, high) if result.value_low < result.value_high else ()))
    for item in result.measures:
        bias = () if item.bias is None else (rounded(item.bias, item.low, item.high)[0],)
        table.add_row(printable(item.label), *rounded(item.estimate, item.low, item.high), *bias)
    has_bias = any(item.covers == SAMPLING for item in result.measures)
    covered = "sampling error only, not the estimator's bias" if has_bias else "sampling error and the estimated bias"
    if result.details.get("exact_loss"):
        covered = "sampling error. Every position has a closed form, so there is no bias"
    if book is not None and book.grid_error.loss:
        covered = "sampling error and the grid's" + ", and the estimated bias" * (not has_bias and bool(book.parts))
        covered += ", but not the estimator's bias" * has_bias
    cost, out = result.cost, console()
    out.print(table, soft_wrap=False)
    out.print(f"\nThe {100 * result.confidence:g}% intervals cover {covered}.")
    own_tables = [
        *_error_tables(result, book is not None and book.grid_error.loss > 0),
        *_contribution_tables(result, book),
        *result.tables,
    ]
    for own in own_tables:
        out.print(f"\n{printable(own.title)}\n")
        out.print(_own_table(own), soft_wrap=False)
    if own_tables:
        out.print()
    for note in result.notes:
        out.print(printable(note))
    out.print(
        f"{result.estimator}: {cost.inner_samples:,} inner samples, {cost.scenarios:,} scenarios, {cost.seconds:.2f} s"
    )


def _error_tables(result: Result, has_grid: bool) -> Iterator[results.Table]:
    splits = [(item, astuple(item.errors)) for item in result.measures if item.errors is not None]
    if splits and not result.details.get("exact_loss"):
        names = [
            "Outer sampling",
            "Inner sampling",
            "Bias",
            *["Value, grid" if has_grid else "Value today"] * any(split[3] for _, split in splits),
        ]
        rows: list[list[str | float | None]] = [
            [item.label, *(rounded(size, item.low, item.high)[0] for size in split[: len(names)])]
            for item, split in splits
        ]
        yield results.Table("errors", "What each error would make the half-width", ["", *names], rows)


def _contribution_tables(result: Result, book: PortfolioProblem | None) -> Iterator[results.Table]:
    """The positions that add most to the first measure or take most from it, and the sum of the rest."""
    labels = {(item.name, item.parameter): item.label for item in result.measures}
    shares: dict[str, dict[int, results.Contribution]] = {}
    for share in result.contributions:
        shares.setdefault(labels[share.name, share.parameter], {})[share.position] = share
    first = next(iter(shares.values()), {})
    if len(first) < 2:
        return
    order = sorted(first, key=lambda position: -abs(first[position].estimate))
    shown, rest = order[:_MOST_POSITIONS], order[_MOST_POSITIONS:]
    rows: list[list[str | float | None]] = [
        [first[at].label if book is None else with_id(book.portfolio, at)] for at in shown
    ]
    rows += [[f"{len(rest):,} more"]] * bool(rest)
    for column in shares.values():
        widest = max((column[position] for position in shown), key=lambda share: share.high - share.low)
        values = [*(column[position].estimate for position in shown), sum(column[place].estimate for place in rest)]
        for row, value in zip(rows, values, strict=False):
            row.append(rounded(value, widest.low, widest.high)[0])
    yield results.Table("contributions", "The largest contributions", ["", *shares], rows)


def _own_table(own: results.Table) -> Table:
    def cell(value: str | float | None) -> str:
        if value is None or isinstance(value, str):
            return printable(value or "")
        return f"{value:,}" if isinstance(value, int) else f"{value:.3g}"

    table = plain_table(*map(printable, own.columns))
    for row in own.rows:
        table.add_row(*map(cell, row))
    return table


def print_validation(report: Validation, warnings: list[str]) -> None:
    table = plain_table("", "MSE", "±", "Bias", "±")
    table.add_row("All scenarios", *map(scientific, (report.mse, report.mse_error, report.bias, report.bias_error)))
    tail = report.tail_mse, report.tail_mse_error, report.tail_bias, report.tail_bias_error
    table.add_row("The worst 5%", *map(scientific, tail))
    noise = (
        "holds the values' own noise too"
        if report.includes_noise
        else "is free of the samples' noise, and can fall below zero"
    )
    out = console()
    print_warnings(warnings)
    out.print(table, soft_wrap=False)
    out.print(f"\nOn {report.scenarios:,} unseen scenarios, with standard errors. The MSE {noise}.")


def print_horizon(problem: object) -> None:
    """If the problem is a book's."""
    if isinstance(problem, PortfolioProblem):
        console().print(heading(problem))


def print_warnings(warnings: list[str]) -> None:
    for warning in warnings:
        console(stderr=True).print(f"warning: {printable(warning)}", style="yellow")


@contextmanager
def progress_bars(enabled: bool) -> Iterator[Reporter]:
    """Progress on standard error: bars on a terminal, and a line for each quarter of a stage elsewhere."""
    out = console(stderr=True)
    quarters: dict[str, int] = {}
    tasks: dict[str, TaskID] = {}
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bars = Progress(*columns, console=out, transient=True, refresh_per_second=4)

    def log(stage: str, done: float) -> None:
        if enabled and int(4 * done) > quarters.get(stage, 0):
            quarters[stage] = int(4 * done)
            out.print(f"{stage} {done:.0%}")

    def draw(stage: str, done: float) -> None:
        if stage not in tasks:
            tasks[stage] = bars.add_task(stage, total=1)
        bars.update(tasks[stage], completed=done)

    if enabled and out.is_terminal:
        with bars:
            yield draw
    else:
        yield log


def print_line(text: str, *, stderr: bool = False) -> None:
    console(stderr=stderr).print(printable(text))
