"""The report of an estimate: one page that needs no other file."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torchrisk.errors import listing
from torchrisk.estimators.causes import Cause, risk_by_cause
from torchrisk.estimators.result import SAMPLING, Result
from torchrisk.reports import book_sections, plots
from torchrisk.reports.book_tables import heading, model_in_words
from torchrisk.reports.figures import amount, rounded
from torchrisk.reports.markup import Html, folded, join, note, page, picture, table, tag
from torchrisk.simulation import Engine, PortfolioProblem, Problem
from torchrisk.simulation.stresses import StressLoss
from torchrisk.version import __version__

_INPUTS = (
    *("positions", "prices", "market", "quotes", "implied_vols", "dividends", "history", "correlation"),
    *("stresses", "proxy_file"),
)


def html_report(
    result: Result,
    problem: Problem | None = None,
    *,
    stresses: Sequence[StressLoss] = (),
    settings: Mapping[str, Any] | None = None,
    loss_png: bytes | None = None,
    engine: Engine | None = None,
    causes: Sequence[Cause] | None = None,
    stressed: Mapping[str, Result] | None = None,
) -> str:
    """The page for `result`. If its `problem` is a book's, the page has that book's Greeks and inputs too.

    `stresses` are what `stress` returned, and `settings` anything else to record under the inputs.
    `loss_png` is the plot of the losses and `causes` the risk by cause, if they have been made already.
    `stressed` maps a period's name to the result under its `stressed_model`.
    """
    book = problem if isinstance(problem, PortfolioProblem) else None
    no_book = note("This does not apply: the problem has no book of positions to look into.")
    rows = list(_flattened(settings or {}))
    causes = causes_or_none(book, result) if book and causes is None else causes
    periods = [book_sections.stressed(own, name, result) for name, own in (stressed or {}).items()]
    sections = {
        **({"Warnings": _warnings(result)} if result.warnings else {}),
        "Figures": _figures(result),
        "Warnings": _warnings(result),
        "Loss distribution": picture(
            loss_png or plots.png(plots.plot_losses(result)), "The density of the loss, and its tail"
        ),
        "Causes": book_sections.causes(causes or (), result) if book else no_book,
        "Contributions": book_sections.contributions(result, book.portfolio) if book else no_book,
        "Greeks": book_sections.sensitivities(book, result, engine) if book else no_book,
        "Stresses": join([book_sections.stresses(stresses, book.portfolio), *periods]) if book else no_book,
        "Diagnostics": _diagnostics(result),
        "Inputs": join(
            [
                table([], _basis(book, settings or {}), texts=(0, 1)),
                book_sections.market_and_positions(book) if book else "",
                folded("All settings", table([], rows, texts=(0, 1))) if rows else "",
            ]
        ),
    }
    anchors = {title: title.lower().replace(" ", "-") for title in sections}
    return page(
        "Risk report",
        tag("h1", "Risk report"),
        note(_subtitle(book)),
        tag("nav", *(tag("a", title, href=f"#{anchor}") for title, anchor in anchors.items())),
        *(tag("section", tag("h2", title), body, id=anchors[title]) for title, body in sections.items()),
    )


def causes_or_none(book: PortfolioProblem, result: Result) -> list[Cause]:
    try:
        return risk_by_cause(book, result)
    except Exception:  # A user's own payoff may fail here, and the estimate stands all the same.
        return []


def _subtitle(book: PortfolioProblem | None) -> str:
    made = f"Made by torchrisk {__version__} on {datetime.date.today()}."
    return made if book is None else f"{heading(book)} {made}"


def _figures(result: Result) -> Html:
    items = [(item.label, item.estimate, item.low, item.high) for item in result.measures]
    if result.value is not None and result.value_low is not None and result.value_high is not None:
        items.insert(0, ("Value today", result.value, result.value_low, result.value_high))
    cards = []
    for label, *figures in items:
        value, low, high = rounded(*figures)
        is_exact = label == "Value today" and figures[1] == figures[2]
        cards.append(tag("div", label, tag("strong", value), tag("small", "exact" if is_exact else f"{low} to {high}")))
    leaves_bias = any(item.covers == SAMPLING for item in result.measures)
    covered = (
        "sampling error only, not the estimator's bias" if leaves_bias else "sampling error and any estimated bias"
    )
    meaning = (
        f"A loss is today's value less that at the horizon, so positive is bad. The {100 * result.confidence:g}% "
        f"intervals cover {covered}. They take the model and its inputs as given."
    )
    return join([tag("div", *cards, kind="cards"), note(meaning)])


def _warnings(result: Result) -> Html:
    if not result.warnings:
        return note("None.")
    return tag("ul", *(tag("li", text) for text in result.warnings), kind="warnings")


def _diagnostics(result: Result) -> Html:
    cost = result.cost
    stopped = " The run was interrupted, and this is what it had reached." * result.interrupted
    pieces = [
        tag(
            "p",
            f"The estimator {result.estimator} took {cost.inner_samples:,} inner samples, {cost.scenarios:,} "
            f"scenarios and {cost.seconds:.2f} s, with seed {result.seed}.{stopped} " + " ".join(result.notes),
        )
    ]
    if splits := [
        [item.label, *(f"{size:,.0f}" if size > 10 else f"{size:.2g}" for size in vars(item.errors).values())]
        for item in result.measures
        if item.errors is not None
    ]:
        header = ["Half-width from", "Scenarios", "Inner samples", "Proxy's bias", "Today's value and the grid"]
        pieces.append(table(header, splits))
    if biases := [[item.label, f"{item.bias:.3g}"] for item in result.measures if item.bias is not None]:
        pieces.append(table(["Measure", "Estimated bias"], biases))
    for own in result.tables:
        pieces += [tag("h3", own.title), table(own.columns, ([_text(cell) for cell in row] for row in own.rows))]
        pieces += [picture(plots.png(plots.plot_table(own)), own.title)] if own.panels else []
    if details := list(_flattened(result.details)):
        pieces.append(folded("What the estimator chose", table([], details, texts=(0, 1))))
    return join(pieces)


def _basis(book: PortfolioProblem | None, settings: Mapping[str, Any]) -> list[list[str]]:
    """The few inputs that a reader needs before any figure makes sense."""
    rows = [
        [name.replace("_", " ").capitalize(), _text(settings[name])]
        for name in _INPUTS
        if isinstance(settings.get(name), str | float)
    ]
    if book is None:
        return rows or [["Problem", "One with no book: see the settings" if settings else "Not given"]]
    horizon = str(book.period) + (", discounted" if book.discount else "")
    scenarios = str(book.model.law or "The model's own")
    model = book.model
    points = model.curve.rates.items() if model.curve else ()
    rate = ", ".join(f"{rate:.3%} at {time:.3g} years" for time, rate in points) or f"{model.rate:.3%}"
    moving = (f"{model.symbols[asset]} {model.vol_of_vol[asset]:.0%}" for asset in model.vol_columns)
    vols = f"Move, with a vol of their own of {listing(moving)}" if model.vol_columns else "Do not move"
    if model.has_vol_responses:
        vols += f". Sticky {model.sticky}, and less for later expiries, by the power {model.vol_decay:g}"
    if (days := getattr(model.law, "vols", None)) is not None and model.law_moves_vols:
        seen = int(days.is_observed[model.law.columns(model)].sum())  # type: ignore[union-attr]
        vols += f". {seen} of {len(model.vol_columns)} follow their own history, and any others the rule from returns"
    rate += "".join(
        f"; {name}: {', '.join(f'{x:.3%}' for x in own.rates.values())}" for name, own in model.curves.items()
    )
    rows += [["Horizon", horizon], ["Model", model_in_words(model)], ["Rate", rate], ["Scenarios", scenarios]]
    return rows + [["Implied vols", vols]] * (not model.variance_columns)


def _flattened(mapping: Mapping[str, Any], prefix: str = "") -> Iterator[list[str]]:
    for key, value in mapping.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None and value != []:
            yield [f"{prefix}{key}", _text(value)]


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join([*map(_text, value[:20]), *[f"and {len(value) - 20:,} more"] * (len(value) > 20)])
    if isinstance(value, float):
        return amount(value) if 1e-3 < abs(value) < 1e15 else f"{value:.3g}"
    return "" if value is None else str(value)
