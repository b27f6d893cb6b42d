"""A trained monitor's calibration, for a terminal and as a plot."""

from matplotlib.figure import Figure

from torchrisk.errors import listing, printable
from torchrisk.monitoring import Calibration
from torchrisk.proxies import Monitor
from torchrisk.reports.figures import rounded
from torchrisk.reports.plots import INK
from torchrisk.reports.terminal import console, plain_table, print_warnings


def print_monitor(monitor: Monitor, report: Calibration) -> None:
    out, today = console(), monitor.assess(0.0, monitor.today)
    print_warnings(monitor.info["warnings"])
    out.print(printable(f"Factors: {listing(monitor.factors, most=100)}"))
    out.print(
        f"The chance today of a loss of {monitor.threshold:,.6g} or more by {monitor.horizon:.4g} years: "
        f"{today.probability:.4f} ({today.low:.4f} to {today.high:.4f}), {printable(today.rating)}.\n"
    )
    for own in getattr(today, "measures", ()):
        name = {"var": "VaR", "es": "ES"}[own.name]
        out.print("{} {:g}% today: {} ({} to {})".format(name, 100 * own.parameter, *rounded(*own[2:])))
    table = plain_table("Probability", "States", "Predicted", "Observed", "±")
    for band in report.bands:
        figures = (f"{value:.4f}" for value in (band.predicted, band.observed, band.error))
        table.add_row(f"{band.low:g} to {band.high:g}", f"{band.states:,}", *figures)
    out.print(table, soft_wrap=False)
    out.print(
        f"\nOn {report.paths:,} held-out paths, with standard errors. "
        f"The Brier score is {report.brier:.4f}, and a constant's is {report.constant_brier:.4f}."
    )
    errors = ", ".join(f"{name} {error:.4f}" for name, error in report.rmse.items())
    out.print(f"Method: {report.method}." + f" Measured RMSE: {errors}." * bool(errors))
    out.print(f"The {100 * monitor.confidence:g}% intervals cover {monitor.info['covers']}.")


def plot_calibration(report: Calibration) -> Figure:
    """What happened on held-out paths against what was predicted, and the gap between the two."""
    figure = Figure(figsize=(9, 4.2), dpi=110, layout="constrained")
    figure.suptitle(
        f"Calibration of the {report.method} monitor on {report.paths:,} held-out paths, ±2 standard errors"
    )
    predicted, margins = [band.predicted for band in report.bands], [2 * band.error for band in report.bands]
    for axes, slope in zip(figure.subplots(1, 2), (1, 0), strict=True):
        heights = [band.observed - (1 - slope) * band.predicted for band in report.bands]
        axes.plot([0, 1], [0, slope], color="#999999", linewidth=1)
        axes.errorbar(predicted, heights, margins, fmt="o", color=INK, markersize=4, capsize=2)
        axes.set(xlabel="Predicted probability", ylabel="Observed share" if slope else "Observed less predicted")
        axes.spines[["top", "right"]].set_visible(False)
    return figure
