"""A backtest for a terminal, and as a plot."""

from typing import Any

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from torchrisk.measures.coverage import BASEL_DAYS, traffic_light
from torchrisk.reports.plots import ACCENTS, INK
from torchrisk.reports.terminal import console, plain_table, print_warnings
from torchrisk.validation.backtest_results import Backtest

_ZONES = {"green": "#dff0e3", "yellow": "#fdf1c7", "red": "#f8d9dc"}


def print_backtest(result: Backtest, horizon: object = None) -> None:
    def ratios(name: str) -> list[str]:
        return [f"{getattr(test, name).statistic:.2f} (p {test.exact_p_values[name]:.2g})" for test in tests]

    tests, span = [result.var_test(level) for level in result.var], min(BASEL_DAYS, len(result.dates))
    table = plain_table("", *(f"VaR {100 * test.level:g}%" for test in tests))
    table.add_row("Exceptions", *(f"{test.exceptions:,}" for test in tests))
    table.add_row("Expected", *(f"{test.expected:,.1f}" for test in tests))
    table.add_row("Kupiec", *ratios("kupiec"))
    table.add_row("Christoffersen, independence", *ratios("independence"))
    table.add_row("Christoffersen, both", *ratios("conditional_coverage"))
    table.add_row(f"Traffic light, last {span}", *(f"{test.zone} ({test.zone_exceptions})" for test in tests))
    if span < len(result.dates):
        shares = (" / ".join(f"{share:.0%}" for share in test.zones.values()) for test in tests)
        table.add_row("Time green / yellow / red", *shares)
    out, held = console(), "" if horizon is None else f", each for {horizon}"
    print_warnings(result.warnings)
    out.print(f"{result.model}: {len(result.dates):,} forecasts from {result.dates[0]} to {result.ends[-1]}{held}\n")
    out.print(table, soft_wrap=False)
    out.print("\nA small p speaks against the forecasts.")
    for test in map(result.es_test, result.es):
        error = "" if test.standard_error is None else f", with a standard error of {test.standard_error:.2f}"
        verdict = "cannot be tested" if test.ratio is None else f"loss over forecast is {test.ratio:.2f}{error}"
        out.print(f"ES {100 * test.level:g}%, on the {test.days} dates past the VaR at that level: {verdict}.")
        if test.statistic is not None:
            out.print(f"Acerbi and Szekely's Z2 is {test.statistic:z.2f} (p {test.p_value:.2g}).")


def plot_backtest(result: Backtest) -> Figure:
    """The losses against the first VaR, over the count of its exceptions in the last 250 forecasts."""
    level = next(iter(result.var))
    dates: Any = np.array(result.ends, dtype="datetime64[D]")
    hits, span = result.exceptions(level), min(BASEL_DAYS, len(dates))
    figure = Figure(figsize=(11, 5.6), dpi=110, layout="constrained")
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=(3, 1))
    top.vlines(dates, 0, result.losses, color="#9aa7b2", linewidth=min(400 / len(dates) + 0.3, 3), label="Loss")
    top.plot(dates, result.var[level], color=INK, linewidth=1, label=f"VaR {100 * level:g}%")
    label = f"{hits.sum()} exceptions, of {(1 - level) * len(hits):.1f} expected"
    top.scatter(dates[hits], result.losses[hits], s=14, color=ACCENTS[0], zorder=3, label=label)
    top.set(title=result.model, ylabel="Loss (positive is bad)")
    top.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:z,.10g}"))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)

    counts = np.convolve(hits, np.ones(span, dtype=int))[: len(hits)]
    zones = [traffic_light(count, span, level) for count in range(span + 1)]
    edges = [sum(zone in list(_ZONES)[:rank] for zone in zones) - 0.5 for rank in range(3)]
    edges.append(max(counts.max(), edges[-1]) + 2)
    for colour, low, high in zip(_ZONES.values(), edges, edges[1:], strict=False):
        bottom.axhspan(low, high, color=colour, linewidth=0)
    bottom.step(dates, counts, where="post", color=INK, linewidth=1)
    bottom.set(ylabel=f"In the last {span}", ylim=(edges[0], edges[-1]))
    bottom.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    bottom.xaxis.set_major_formatter(ConciseDateFormatter(bottom.xaxis.get_major_locator()))
    for axes in (top, bottom):
        axes.spines[["top", "right"]].set_visible(False)
        axes.margins(x=0.01)
    return figure
