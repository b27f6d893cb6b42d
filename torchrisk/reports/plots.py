"""The plot of a loss distribution."""

import io
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from torchrisk.estimators import Result
from torchrisk.reports.figures import caption

INK = "#33658a"
ACCENTS = ("#d1495b", "#6a4c93", "#e08e0b", "#2a9d8f", "#555555")


def plot_losses(result: Result) -> Figure:
    """The density of the loss beside its tail, with the measures marked. Save it with `savefig`."""
    losses, exceedance = np.array(result.distribution.losses), np.array(result.distribution.exceedance)
    figure = Figure(figsize=(10, 4.4), dpi=110, layout="constrained")
    body, tail = figure.subplots(1, 2, width_ratios=(3, 2))
    body.stairs(-np.diff(exceedance) / np.diff(losses), losses, fill=True, color=INK, alpha=0.75)
    body.set(title="Loss distribution", ylabel="Density", yticks=[])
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


def png(figure: Figure) -> bytes:
    """The figure as a file's content."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
