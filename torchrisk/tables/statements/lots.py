"""Lots that are listed beside their own summary, and would count twice."""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import compress, groupby

from torchrisk.tables.dates import looks_like_date
from torchrisk.tables.position_columns import LOT_WORDS
from torchrisk.tables.statements.holdings import Holdings
from torchrisk.tables.table import Row, key

_CONTRACT = ("symbol", "type", "right", "strike", "expiry", "barrier", "fixed_rate", "coupon", "end", "netting_set")
_SUMMARY_WORDS = {"total", "summary", "subtotal", "all", "multiple", "various", "all_lots"}
_REASON = "taken for lots of a position that has its own row"


def drop_lots(held: Holdings, agrees_with_totals: Callable[[Sequence[Row]], bool]) -> None:
    """Leave out the lots that the file shows to be lots, and warn of rows that only look like them.

    `agrees_with_totals` says whether the file has totals, and they hold without some rows.
    """
    held.table.drop(_labelled(held), _REASON)
    held.table.drop([row for lots in _nameless(held) for row in lots], _REASON)
    sure, doubtful = [], []
    for summary, lots in _repeated(held):
        is_dated = [looks_like_date(held.cell(row, "opened")) for row in (summary, *lots)]
        is_marked = [not _SUMMARY_WORDS.isdisjoint(map(key, row.cells)) for row in (summary, *lots)]
        if (not is_dated[0] and all(is_dated[1:])) or (is_marked[0] and not any(is_marked[1:])):
            sure += lots
        elif len(lots) > 1 and not is_dated[0]:
            doubtful += lots
    if doubtful and agrees_with_totals([*sure, *doubtful]):
        sure, doubtful = [*sure, *doubtful], []
    held.table.drop(sorted(sure), _REASON)
    if doubtful and not agrees_with_totals(()):
        held.note(
            "the quantities in {} add up to that of the row beside them, which is of the same contract. All were "
            "counted, so if those are its lots, it counts twice. A column detail can say summary or lot",
            doubtful,
        )


def _labelled(held: Holdings) -> list[Row]:
    if "detail" not in held.columns:
        return []
    accounts = [at for at, title in enumerate(held.table.header) if "account" in key(title)]
    groups: dict[tuple[str, ...], tuple[list[Row], list[Row]]] = defaultdict(lambda: ([], []))
    for row in held.table.rows:
        contract = *(held.cell(row, name) for name in _CONTRACT), *(row.cells[at] for at in accounts)
        groups[contract][key(held.cell(row, "detail")) in LOT_WORDS].append(row)
    paired = [(summaries, lots) for summaries, lots in groups.values() if summaries and lots]
    unequal = [summaries[0] for summaries, lots in paired if not _add_up(held, summaries, lots)]
    held.note("the lots do not add up to their summary in {}, which is what was counted", unequal)
    return sorted(row for _, lots in paired for row in lots)


def _nameless(held: Holdings) -> Iterator[list[Row]]:
    """Runs of rows with nothing or a date for a symbol, which add up to the row above."""
    rows, symbols = held.table.rows, held.cells("symbol")
    blanks = {name for name in held.distinct("symbol") if not name or ("/" in name and looks_like_date(name))}
    for is_blank, places in groupby(range(len(rows)) if blanks else (), lambda at: symbols[at] in blanks):
        run = list(places)
        lots = [rows[at] for at in run if held.cell(rows[at], "quantity")]
        if is_blank and run[0] and lots and _add_up(held, [rows[run[0] - 1]], lots):
            above = rows[run[0] - 1]
            if all(held.cell(row, name) in ("", held.cell(above, name)) for row in lots for name in _CONTRACT[1:]):
                yield lots


def _repeated(held: Holdings) -> Iterator[tuple[Row, list[Row]]]:
    """In a run of rows of one contract, the first or last if the others add up to it, and those others."""
    rows, symbols = held.table.rows, held.cells("symbol")
    again = list(compress(range(1, len(rows)), map(operator.eq, symbols, symbols[1:])))
    for column in (held.columns[name] for name in reversed(_CONTRACT[1:]) if name in held.columns):
        again = [at for at in again if rows[at].cells[column] == rows[at - 1].cells[column]]
    for _, pairs in groupby(enumerate(again), lambda pair: pair[1] - pair[0]):
        places = [at for _, at in pairs]
        run = rows[places[0] - 1 : places[-1] + 1]
        if len(run) < 3 and held.cell(run[0], "quantity") != held.cell(run[1], "quantity"):
            continue
        for summary, lots in ((run[0], run[1:]), (run[-1], run[:-1])):
            if all(held.figures("quantity", run)) and _add_up(held, [summary], lots):
                yield summary, lots
                if len(lots) > 1:
                    break


def _add_up(held: Holdings, summaries: Sequence[Row], lots: Sequence[Row]) -> bool:
    whole, parts = (sum(size or 0 for size in held.figures("quantity", rows)) for rows in (summaries, lots))
    return math.isclose(whole, parts, rel_tol=1e-6, abs_tol=1e-3)
