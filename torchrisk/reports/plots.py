"""The plot of a loss distribution."""

import io
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from torchrisk.estimators import Result
from torchrisk.estimators.result import Table
from torchrisk.reports.figures import caption
from torchrisk.training import Validation
from torchrisk.validation.studies import Study

INK = "#33658a"
ACCENTS = ("#d1495b", "#6a4c93", "#e08e0b", "#2a9d8f", "#555555")


def plot_losses(result: Result) -> Figure:
    """The density of the loss beside its tail, with the measures marked. Save it with `savefig`."""
    losses, exceedance = np.array(result.distribution.losses), np.array(result.distribution.exceedance)
    figure = Figure(figsize=(10, 4.4), dpi=110, layout="constrained")
    body, tail = figure.subplots(1, 2, width_ratios=(3, 2))
    body.stairs(-np.diff(exceedance) / np.diff(losses), losses, fill=True, color=INK, alpha=0.75)
    note = result.distribution.note
    body.set(title="Loss distribution" + (f" ({note})" if note else ""), ylabel="Density", yticks=[])
    shown = exceedance > 0
    shown[: max(int(np.argmax(exceedance <= 0.5)) - 1, 0)] = False
    tail.plot(losses[shown], exceedance[shown], color=INK)
    tail.set(title="Tail", ylabel="Probability of a greater loss", yscale="log")
    tail.grid(alpha=0.25)

    marked = [item for item in result.measures if item.name in ("var", "es", "prob_loss", "excess_loss")]
    for item, colour in zip(marked, cycle(ACCENTS)):
        is_loss = item.name in ("var", "es")
        place = item.estimate if is_loss else item.parameter
        style = "-" if item.name == "var" else "--" if is_loss else ":"
        body.axvline(place, color=colour, linestyle=style, linewidth=1.3, label=caption(item))
        tail.axvline(place, color=colour, linestyle=style, linewidth=1.3)
        if is_loss:
            tail.axvspan(item.low, item.high, color=colour, alpha=0.15, linewidth=0)
    for axes in (body, tail):
        axes.set_xlabel("Loss (positive is bad)")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:z,.10g}"))
        axes.locator_params(axis="x", nbins=6 if axes is body else 4)
        axes.spines[["top", "right"]].set_visible(False)
    if marked:
        title = f"{result.estimator}, with {100 * result.confidence:g}% intervals"
        figure.legend(loc="outside lower center", ncols=2, frameon=False, title=title)
    return figure


def plot_table(table: Table) -> Figure:
    """The panels of an estimator's own table, three to a row. A log scale shows sizes, and leaves out zeros."""
    across = min(len(table.panels), 3)
    down = -(-len(table.panels) // across)
    figure = Figure(figsize=(3.7 * across, 0.4 + 3.1 * down), dpi=110, layout="constrained")
    figure.suptitle(table.title, parse_math=False, wrap=True)
    for place, panel in enumerate(table.panels, start=1):
        axes = figure.add_subplot(down, across, place)
        for name, colour, marker in zip(panel.columns, cycle((INK, *ACCENTS)), cycle("os^DvP*")):
            pairs = [(row[0], row[table.columns.index(name)]) for row in table.rows]
            shown = [(x, y) for x, y in pairs if isinstance(y, int | float) and (y or not panel.log)]
            heights = [abs(y) if panel.log else y for _, y in shown]
            axes.plot(np.array([x for x, _ in shown]), heights, color=colour, marker=marker, markersize=4, label=name)
        is_log = panel.log and any(np.size(line.get_xdata()) for line in axes.lines)
        axes.set(title=panel.title, xlabel=table.columns[0], yscale="log" if is_log else "linear")
        if all(isinstance(row[0], int) for row in table.rows):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
        if len(panel.columns) > 1:
            axes.legend(frameon=False)
    return figure


def plot_study(study: Study) -> Figure:
    """For each measure, the mean squared error against inner samples and against seconds, on log scales."""
    truths = study.reference.measures
    figure = Figure(figsize=(11, 0.5 + 3.9 * len(truths)), dpi=110, layout="constrained")
    labels = list(dict.fromkeys(row.estimator for row in study.summary))
    for truth, pair in zip(truths, figure.subplots(len(truths), 2, sharey="row", squeeze=False), strict=True):
        for label, colour, marker in zip(labels, cycle((INK, *ACCENTS)), cycle("os^DvP*")):
            rows = [row for row in study.summary if row[:1] + row[2:4] == (label, truth.name, truth.parameter)]
            rate = "" if rows[0].rate is None else f", rate {rows[0].rate:.2f}"
            rows = [row for row in rows if row.mse > 0]
            # Where the loss is exact no inner sample is drawn, and the budget stands for the work.
            costs = [row.inner_samples or row.budget for row in rows], [row.seconds for row in rows]
            errors = [min(row.mse_error, 0.9 * row.mse) for row in rows], [row.mse_error for row in rows]
            for axes, cost in zip(pair, costs, strict=True):
                style = {"color": colour, "marker": marker, "markersize": 4, "capsize": 2, "linewidth": 1.2}
                axes.errorbar(cost, [row.mse for row in rows], errors, label=label + rate, **style)
        for axes, name in zip(pair, ("Inner samples", "Seconds"), strict=True):
            has_points = any(len(line.get_xdata()) for line in axes.lines)
            axes.set(xlabel=name, xscale="log" if has_points else "linear", yscale="log" if has_points else "linear")
            axes.set_title(truth.label, parse_math=False)
            axes.grid(alpha=0.25)
            axes.spines[["top", "right"]].set_visible(False)
        pair[0].set_ylabel("Mean squared error")
        pair[1].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def plot_residuals(validation: Validation) -> Figure:
    """The samples less the proxy against its value, and their mean in each twentieth of the scenarios."""
    values, residuals = np.array(validation.values), np.array(validation.residuals)
    figure = Figure(figsize=(10, 4), dpi=110, layout="constrained")
    each, means = figure.subplots(1, 2, sharex=True)
    tail = max(len(values) // 20, 1)
    each.scatter(values[tail:], residuals[tail:], s=5, color=INK, alpha=0.5, linewidths=0)
    each.scatter(values[:tail], residuals[:tail], s=7, color=ACCENTS[0], linewidths=0, label="the worst 5%")
    each.set(title="Residuals, with the samples' noise", ylabel="Samples less proxy")
    each.legend(frameon=False)
    slices = np.array_split(np.arange(len(values)), min(20, len(values) // 5))
    errors = [2 * residuals[rows].std(ddof=1) / np.sqrt(len(rows)) for rows in slices]
    centres = [values[rows].mean() for rows in slices], [residuals[rows].mean() for rows in slices]
    means.errorbar(*centres, errors, fmt="o", color=INK, markersize=4, capsize=2)
    means.set(title="Their means, with two standard errors")
    for axes in (each, means):
        axes.axhline(0, color=ACCENTS[4], linewidth=0.8)
        axes.set_xlabel("Proxy's value")
        axes.locator_params(axis="x", nbins=5)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def png(figure: Figure) -> bytes:
    """The figure as a file's content."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
