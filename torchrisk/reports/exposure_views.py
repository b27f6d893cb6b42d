"""An exposure in the terminal, as a plot, as a page and as CSV."""

import datetime
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from torchrisk.errors import printable
from torchrisk.exposure import Exposure
from torchrisk.exposure.book import ALL
from torchrisk.reports import plots, terminal
from torchrisk.reports.book_tables import csv_table
from torchrisk.reports.figures import amount, rounded
from torchrisk.reports.markup import Html, folded, join, note, page, picture, table, tag
from torchrisk.version import __version__

_LINES = {"epe": "EPE", "ene": "ENE", "pfe": "PFE", "im": "Initial margin", "epe_after_im": "EPE after initial margin"}
_NAMES = _LINES | {
    "effective_epe": "Effective EPE",
    "cva_after_im": "CVA after initial margin",
    "incremental_cva": "Incremental CVA",
}
_MOST_PLOTTED, _MOST_PRINTED, _MOST_ROWS = 6, 24, 1000


def plot_exposure(exposure: Exposure, netting_sets: Sequence[str] | None = None) -> Figure:
    """The profiles with their intervals, of these netting sets or of the six with the highest PFE."""
    names = list(netting_sets or _largest(exposure)[:_MOST_PLOTTED])
    columns = min(len(names), 2)
    figure = Figure(figsize=(10, 1 + 3.2 * -(-len(names) // columns)), dpi=110, layout="constrained")
    for at, whose in enumerate(names):
        axes = figure.add_subplot(-(-len(names) // columns), columns, at + 1)
        for (name, label), colour in zip(_LINES.items(), (plots.INK, *plots.ACCENTS), strict=False):
            if points := exposure.profile(name, whose):
                times, estimates, lows, highs = np.array([(own.time, *own[3:]) for own in points]).T
                axes.plot(times, estimates, color=colour, marker="." if len(times) < 30 else "", label=label)
                axes.fill_between(times, lows, highs, color=colour, alpha=0.25, linewidth=0)
        axes.set_title(printable(whose), parse_math=False)
        axes.set(xlabel="Years", xlim=0, ylim=0)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:z,.10g}"))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    lines = {label: line for own in figure.axes for line, label in zip(*own.get_legend_handles_labels(), strict=True)}
    title = f"Bands are {exposure.confidence:.0%} intervals"
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=5, frameon=False, title=title)
    return figure


def print_exposure(exposure: Exposure) -> None:
    terminal.print_warnings(exposure.warnings)
    terminal.print_line(f"Value today: {amount(exposure.value)}")
    whose, *others = _largest(exposure)
    header, rows = _profile_rows(exposure, whose)
    profile = terminal.plain_table(printable(f"Years, {whose}"), *header[1:])
    for row in rows[:: -(-len(rows) // _MOST_PRINTED)]:
        profile.add_row(*row)
    terminal.console().print("", profile, soft_wrap=False)
    if others:
        terminal.print_line(f"That netting set has the highest PFE. The other {len(others):,} are in exposure.csv.")
    totals = [(_name(own.name), *own[2:]) for own in exposure.adjustments if own.netting_set == ALL]
    slopes = [(f"{own.symbol} {own.greek}", *own[2:]) for own in exposure.sensitivities]
    for title, figures in ("The book", totals), ("CVA by", slopes[:_MOST_PRINTED]):
        own = terminal.plain_table(title, "Estimate", "Low", "High")
        for name, *three in figures:
            own.add_row(printable(name), *rounded(*three))
        if figures:
            terminal.console().print("", own, soft_wrap=False)
    terminal.print_line(f"{exposure.cost['paths']:,} paths, {exposure.cost['seconds']:.2f} s")


def exposure_report(exposure: Exposure) -> str:
    """One page that loads nothing else."""
    totals = [own for own in exposure.adjustments if own.netting_set == ALL]
    cards = [tag("div", "Value today", tag("strong", amount(exposure.value)))]
    for own in totals:
        value, low, high = rounded(*own[2:])
        cards.append(tag("div", _name(own.name), tag("strong", value), tag("small", f"{low} to {high}")))
    meaning = (
        f"EPE, ENE and initial margin are today's values. PFE is the {exposure.quantile:.0%} quantile, and like "
        f"effective EPE is not discounted. The {exposure.confidence:.0%} intervals cover sampling error and the bias "
        "of any proxy."
    )
    names = _largest(exposure)
    profiles = (folded(name, table(*_profile_rows(exposure, name), texts=())) for name in names[: _MOST_ROWS // 10])
    by_set = ((own.netting_set, _name(own.name), *own[2:]) for own in exposure.adjustments if own.netting_set != ALL)
    tests = ((*own[:2], *(100 * rate for rate in own[2:])) for own in exposure.margin_tests)
    sections = {
        "Warnings": tag("ul", *(tag("li", text) for text in exposure.warnings), kind="warnings")
        if exposure.warnings
        else note("None."),
        "Figures": join([tag("div", *cards, kind="cards"), note(meaning)]),
        "Profiles": join([picture(plots.png(plot_exposure(exposure)), "Exposure by date"), *profiles]),
        "Netting sets": _figures(["Netting set", "Adjustment"], by_set),
        "Shares of CVA": _figures(
            ["Position", "Netting set"], sorted(exposure.shares, key=lambda own: -abs(own.estimate))
        ),
        "Sensitivities of CVA": _figures(["Symbol", "For a change of 1"], exposure.sensitivities),
        "Fresh paths past the initial margin, %": _figures(["Netting set", "Where its value is"], tests),
    }
    made = f"Made by torchrisk {__version__} on {datetime.date.today()}, from {exposure.cost['paths']:,} paths."
    parts = (tag("section", tag("h2", title), body) for title, body in sections.items() if body)
    return page("Exposure report", tag("h1", "Exposure report"), note(made), *parts)


def exposure_files(exposure: Exposure) -> dict[str, bytes]:
    tables: dict[str, Sequence[Any]] = {
        "cva_shares.csv": exposure.shares,
        "cva_sensitivities.csv": exposure.sensitivities,
    }
    tables["exposure.csv"] = exposure.profiles
    files = {name: csv_table(",".join(rows[0]._fields), rows) for name, rows in tables.items() if rows}
    return files | {"exposure.json": exposure.to_json().encode()}


def _name(name: str) -> str:
    return _NAMES.get(name, name.upper())


def _largest(exposure: Exposure) -> list[str]:
    peaks: dict[str, float] = {}
    for own in exposure.profiles:
        peaks[own.netting_set] = max(peaks.get(own.netting_set, 0), own.estimate * (own.name == "pfe"))
    return sorted(peaks, key=lambda name: -peaks[name])


def _profile_rows(exposure: Exposure, whose: str) -> tuple[list[str], list[list[str]]]:
    cells: dict[float, dict[str, str]] = {}
    points = [own for own in exposure.profiles if own.netting_set == whose]
    scale = max(own.estimate for own in points)
    for own in points:
        cells.setdefault(own.time, {})[own.name] = (
            f"{amount(own.estimate, scale)} ±{amount(own.high - own.estimate, scale)}"
        )
    return ["Years", *map(_name, cells[points[0].time])], [
        [f"{time:.4g}", *own.values()] for time, own in cells.items()
    ]


def _figures(titles: Sequence[str], figures: Iterable[Sequence[Any]]) -> Html:
    rows = [[first, second, *rounded(*three)] for first, second, *three in list(figures)[:_MOST_ROWS]]
    first, rest = (
        table([*titles, "Estimate", "Low", "High"], own, texts=(0, 1))
        for own in (rows[:_MOST_PRINTED], rows[_MOST_PRINTED:])
    )
    return join(
        [first] * bool(rows) + [folded(f"{len(rows) - _MOST_PRINTED:,} more", rest)] * (len(rows) > _MOST_PRINTED)
    )
