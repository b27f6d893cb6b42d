"""The sections of a report that look inside a book."""

import copy
import heapq
from collections.abc import Mapping, Sequence

from torchrisk.errors import listing
from torchrisk.estimators import Result, greeks
from torchrisk.estimators.causes import Cause
from torchrisk.estimators.greek_results import Greek
from torchrisk.estimators.result import Contribution
from torchrisk.estimators.sensitivities import EXPIRY_SPANS
from torchrisk.instruments import Portfolio
from torchrisk.pricing.derivatives import BY_EXPIRY, BY_PILLAR, GREEKS, pillars
from torchrisk.reports.book_tables import in_words, position_name, type_name
from torchrisk.reports.figures import amount, rounded
from torchrisk.reports.groups import GroupShare, grouped_contributions
from torchrisk.reports.markup import Html, bar, folded, join, note, table, tag
from torchrisk.simulation import Engine, PortfolioProblem
from torchrisk.simulation.stresses import OTHERS, Shock, StressLoss
from torchrisk.tables.terms import contract_terms
from torchrisk.times import CALENDAR_DAYS, date_at

_SHOWN, _MOST_ROWS = 12, 1000
_GREEK_PATHS = 2**12


def contributions(result: Result, book: Portfolio) -> Html:
    by_measure: dict[tuple[str, float], list[Contribution]] = {}
    for item in result.contributions:
        by_measure.setdefault((item.name, item.parameter), []).append(item)
    if not by_measure:
        return note("This run has none. They are shares of a book's VaR and ES, from the estimator auto.")
    pieces = [note("Each position's mean loss in the scenarios that make the measure. The shares add up to it.")]
    pieces += _groups(result, book)
    for key, items in by_measure.items():
        total, ranked = result[key], sorted(items, key=lambda item: -abs(item.estimate))[:_MOST_ROWS]
        ends = min(item.estimate for item in ranked), max(item.estimate for item in ranked)
        scale = max(map(abs, ends))
        rows = [
            [
                *_which(book, item.position),
                _with_margin(item.estimate, item.high - item.estimate, scale),
                f"{item.estimate / total.estimate:z.1%}" if total.estimate else "",
                bar(item.estimate, *ends),
            ]
            for item in ranked
        ]
        header = ["Position", "Id", "Contribution", "Share", ""]
        pieces += [tag("h3", f"{total.label} by position"), _long_table(header, rows, len(items), "positions", (0, 1))]
    return join(pieces)


def _groups(result: Result, book: Portfolio) -> list[Html]:
    """A table for each grouping, with a column for each measure."""
    found: dict[str, dict[str, dict[tuple[str, float], GroupShare]]] = {}
    for item in grouped_contributions(result, book):
        found.setdefault(item.by, {}).setdefault(item.group, {})[item.name, item.parameter] = item
    pieces = []
    for by, groups in found.items():
        keys = list(next(iter(groups.values())))
        firsts = [own[keys[0]].estimate for own in groups.values()]
        scale, rows = max(map(abs, firsts)), []
        for group, own in list(groups.items())[:_MOST_ROWS]:
            cells = (_with_margin(own[key].estimate, own[key].high - own[key].estimate, scale) for key in keys)
            rows.append([group or "(none)", *cells, bar(own[keys[0]].estimate, min(firsts), max(firsts))])
        header = [by[:1].upper() + by[1:], *(result[key].label for key in keys), ""]
        pieces += [tag("h3", f"By {by}"), _long_table(header, rows, len(groups), "groups", (0,))]
    return pieces


def sensitivities(problem: PortfolioProblem, result: Result, engine: Engine | None) -> Html:
    """The Greeks in a desk's units, from few paths, since they must not hold up the run."""
    quick = copy.copy(problem)
    quick.pricing = "auto"
    try:
        has_curves = any(own.instrument.is_on_curves for own in problem.portfolio) and bool(pillars(problem.model))
        names = *GREEKS[1:], BY_EXPIRY, *[BY_PILLAR] * (has_curves and len(problem.layout.tabulated) < _MOST_ROWS)
        found = greeks(
            quick, names=names, budget=_GREEK_PATHS, seed=result.seed, confidence=result.confidence, engine=engine
        )
    except Exception as error:  # A user's own payoff may defeat autograd, and the estimate stands all the same.
        return note(f"The Greeks could not be found: {error}")
    spots = dict(zip(problem.model.symbols, problem.model.spot.tolist(), strict=True))
    cells: dict[str, dict[str, tuple[float, float]]] = {}
    for row in (*found.rows, *found.totals):
        if row.estimate or row.high:
            own, unit = cells.setdefault(row.symbol, {}), _unit(row, spots)
            own[row.greek] = unit * row.estimate, unit * ((row.high or 0) - row.estimate)
            if row.greek == "delta":
                own["shares"] = row.estimate, (row.high or 0) - row.estimate
    columns = ("shares", "delta", "gamma", "vega", "theta", "rho")
    scales = {name: max((abs(own[name][0]) for own in cells.values() if name in own), default=0) for name in columns}
    order = sorted(cells, key=lambda symbol: (bool(symbol), -abs(cells[symbol].get("delta", (0,))[0])))
    rows = [
        [
            symbol or tag("b", "Book"),
            *(_with_margin(*cells[symbol][name], scales[name]) if name in cells[symbol] else "" for name in columns),
        ]
        for symbol in order[:_MOST_ROWS]
    ]
    header = ["Symbol", "Delta, shares", "Delta, 1%", "Gamma, 1%", "Vega, 1 point", "Theta, 1 day", "Rho, 1 bp"]
    units = "The change in today's value for each move. A move of 1% gains about the delta plus half the gamma."
    paths = f" Simulated positions took {found.inner_samples:,} paths: torchrisk greeks narrows their intervals."
    own_warnings = [note(text) for text in found.warnings if text not in problem.warnings]
    shown = _long_table(header, rows, len(order), "rows", (0,), first=25)
    return join(
        [
            note(units + paths * bool(found.inner_samples)),
            shown,
            *_vegas(cells, order),
            *_dv01s(cells.get("", {})),
            *own_warnings,
        ]
    )


def _vegas(cells: Mapping[str, Mapping[str, tuple[float, float]]], order: Sequence[str]) -> list[Html]:
    spans = [name for name in EXPIRY_SPANS if any(name in own for own in cells.values())]
    symbols = [symbol for symbol in order if not cells[symbol].keys().isdisjoint(spans)]
    scale = max((abs(cells[symbol].get(name, (0,))[0]) for symbol in symbols for name in spans), default=0)
    rows = [
        [
            symbol or tag("b", "Book"),
            *(_with_margin(*cells[symbol][name], scale) if name in cells[symbol] else "" for name in spans),
        ]
        for symbol in symbols[:_MOST_ROWS]
    ]
    header = ["Symbol", *(name.removeprefix("vega_").replace("_", " ").capitalize() for name in spans)]
    return [tag("h3", "Vega by expiry, 1 point"), _long_table(header, rows, len(symbols), "rows", (0,))] * bool(rows)


def _dv01s(totals: Mapping[str, tuple[float, float]]) -> list[Html]:
    found = {
        name.removeprefix("rho_").replace("_", " "): own for name, own in totals.items() if name.startswith("rho_")
    }
    ends = min([0.0, *(own[0] for own in found.values())]), max([0.0, *(own[0] for own in found.values())])
    scale = max(map(abs, ends))
    rows = [
        [name, _with_margin(*own, scale), bar(own[0], *ends)]
        for name, own in found.items()
        if abs(own[0]) > 1e-9 * scale
    ]
    return [tag("h3", "Rho by pillar, 1 bp"), table(["Pillar", "Book", ""], rows)] * bool(rows)


def causes(shares: Sequence[Cause], result: Result) -> Html:
    if not shares:
        return note("This run has none. It needs VaR or ES, and with moving vols and simulated positions, auto.")
    scale, by_measure = max(abs(item.estimate) for item in shares), dict[tuple[str, float], list[Cause]]()
    for item in shares:
        by_measure.setdefault((item.name, item.parameter), []).append(item)
    rows = [
        [result[key].label, *(_with_margin(item.estimate, item.high - item.estimate, scale) for item in own)]
        for key, own in by_measure.items()
    ]
    meaning = (
        "Time is the loss if nothing moves. Vols are what their moves add in the scenarios that make the measure, and "
        "prices, with rates and currencies, are the rest."
    )
    return join([note(meaning), table(["", "Prices", "Implied vols", "Time"], rows)])


def stressed(result: Result, period: str, usual: Result) -> Html:
    rows = []
    for own, other in zip(result.measures, usual.measures, strict=True):
        cells = (_with_margin(item.estimate, item.high - item.estimate, abs(own.estimate)) for item in (own, other))
        rows.append([own.label, *cells])
    notes = [note(text) for text in result.warnings if text not in usual.warnings]
    return join([tag("h3", f"Stressed VaR, {period}"), table(["", "Stressed", "Usual"], rows), *notes])


def stresses(losses: Sequence[StressLoss], book: Portfolio) -> Html:
    if not losses:
        return note(
            "None were given. stresses=FILE values the book under named shocks, and replay=DATE under a past day."
        )
    ends = min(item.estimate for item in losses), max(item.estimate for item in losses)
    scale, rows = max(map(abs, ends)), []
    for item in losses:
        moves = [
            *_shocks("prices", item.stress.price, "%"),
            *_shocks("vols", item.stress.vol, " points"),
            *[f"rate {1e4 * item.stress.rate:+g} bp"] * bool(item.stress.rate),
        ]
        worst = heapq.nlargest(2, range(len(book)), key=item.positions.__getitem__)
        names = [f"{in_words(book, at)}: {amount(item.positions[at], scale)}" for at in worst if item.positions[at] > 0]
        loss = _with_margin(item.estimate, item.high - item.estimate, scale)
        rows.append([item.stress.name, "; ".join(moves), loss, bar(item.estimate, *ends), "; ".join(names)])
    header = ["Stress", "Shocks", "Loss", "", "Worst positions"]
    return join([note("The loss at once, with every position valued again."), table(header, rows, texts=(0, 1, 4))])


def market_and_positions(problem: PortfolioProblem) -> Html:
    model, book = problem.model, problem.portfolio
    levels = zip(
        model.symbols, *(own.tolist() for own in (model.spot, model.vol, model.dividend, model.drift)), strict=True
    )
    assets = [
        [symbol, amount(spot), *(f"{rate:.2%}" for rate in rates), str(dynamics or "GBM")]
        for (symbol, spot, *rates), dynamics in zip(levels, model.dynamics, strict=True)
    ]
    values = problem.position_values.tolist()
    scale = max(map(abs, values))
    positions = [
        [*_which(book, at), type_name(book.positions[at]), _terms(book, at), amount(values[at], scale)]
        for at in range(min(len(book), _MOST_ROWS))
    ]
    header = ["Symbol", "Spot", "Vol", "Dividend", "Drift", "Model"]
    pieces = [tag("h3", "Market"), _long_table(header, assets[:_MOST_ROWS], len(assets), "symbols", (0, 5))]
    if 1 < len(assets) <= 30:
        matrix = zip(model.symbols, model.correlation.tolist(), strict=True)
        rows = [[symbol, *(f"{entry:.2f}" for entry in row)] for symbol, row in matrix]
        pieces.append(folded("Correlations", table(["", *model.symbols], rows)))
    if paid := [
        (symbol, *own) for symbol, schedule in zip(model.symbols, model.schedules, strict=True) for own in schedule
    ]:
        rows = [[symbol, str(date_at(model.asof, time) or f"{time:g}"), amount(cash)] for symbol, time, cash in paid]
        pieces.append(folded("Cash dividends", table(["Symbol", "Ex-date", "Amount"], rows[:_MOST_ROWS], texts=(0, 1))))
    header = ["Position", "Id", "Type", "Terms", "Value"]
    return join([*pieces, tag("h3", "Positions"), _long_table(header, positions, len(book), "positions", (0, 1, 2, 3))])


def _long_table(
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    count: int,
    what: str,
    texts: Sequence[int],
    first: int = _SHOWN,
) -> Html:
    """The `first` rows, and the rest folded away. `count` is how many there would be with none left out."""
    if count <= first + 3:
        return table(header, rows, texts=texts)
    title = (
        f"The other {count - first:,} {what}"
        if count == len(rows)
        else f"{len(rows) - first:,} more of {count:,} {what}"
    )
    return join([table(header, rows[:first], texts=texts), folded(title, table(header, rows[first:], texts=texts))])


def _which(book: Portfolio, index: int) -> list[str]:
    return [in_words(book, index), position_name(book, index)]


def _terms(book: Portfolio, index: int) -> str:
    position, words = book.positions[index], []
    for name, term in contract_terms(type(position.instrument)).items():
        if (value := getattr(position.instrument, term.name, term.default)) == term.default and name != "settlement":
            continue
        if name in ("expiry", "start") and isinstance(value, float):
            value = date_at(book.asof, value) or value
        if name == "dates" and isinstance(value, tuple):
            first, last = (date_at(book.asof, own) or f"{own:.4g}" for own in (value[0], value[-1]))
            value = f"{len(value)} from {first} to {last}"
        if isinstance(value, float | tuple):
            digits = 8 if name in ("strike", "barrier", "initial") else 4
            value = "|".join(
                f"{part:.{digits}g}" if isinstance(part, float) else str(part)
                for part in (value if isinstance(value, tuple) else [value])
            )
        words.append(f"{name} {value}")
    return ", ".join([*words, *[f"multiplier {position.multiplier:g}"] * (position.multiplier != 1)])


def _with_margin(value: float, margin: float, scale: float) -> Html:
    if margin <= 1e-9 * scale:
        return join([amount(value, scale)])
    # No finer than the column's exact figures.
    step = max(margin, 1e-3 * scale if scale < 1e5 else 10)
    text, size = (rounded(item, item - step, item + step)[0] for item in (value, margin))
    return join([text, " ", tag("small", f"±{size}")])


def _unit(row: Greek, spots: Mapping[str, float]) -> float:
    """What turns a Greek per unit change into one for the report's move."""
    if row.greek not in ("delta", "gamma"):
        return {"theta": 1 / CALENDAR_DAYS, "rho": 1e-4}.get(row.greek.partition("_")[0], 0.01)
    legs = [spots[symbol] / 100 for symbol in row.symbol.split("|")]
    return legs[0] if row.greek == "delta" else legs[0] * legs[-1]


def _shocks(what: str, shock: Shock, unit: str) -> list[str]:
    sizes = dict(shock) if isinstance(shock, Mapping) else {OTHERS: shock}
    named = [f"{'' if name == OTHERS else name} {100 * size:+.4g}{unit}".strip() for name, size in sizes.items()]
    return [f"{what} {listing(named, 6)}"] * any(sizes.values())
