"""Checks a statement's totals against its own rows, which shows rows that were lost or counted twice."""

import bisect
from collections.abc import Iterator, Sequence
from itertools import accumulate

from torchrisk.tables.statements.holdings import Holdings
from torchrisk.tables.statements.other_rows import CASH, Others
from torchrisk.tables.table import Row

_MOST_CHECKED, _NEAREST_BOUNDS = 1000, 50


def drop_unlabelled_total(held: Holdings) -> None:
    """A last row with no symbol, type or quantity is a total if its value is the others' sum."""
    last = held.table.rows[-1]
    if not any(held.cell(last, name) for name in ("symbol", "type", "quantity")):
        rows, total = held.table.rows[:-1], held.figure(last, "market_value")
        if total is not None and _is_near(total, sum(filter(None, held.figures("market_value", rows))), len(rows)):
            held.table.drop([last], "taken for a total")


def unmet_totals(
    held: Holdings, others: Others, without: Sequence[Row] = (), elsewhere: float = 0.0
) -> list[str] | None:
    """A warning for each total that no natural set of the rows adds up to, or None if there is none to check.

    `without` are rows to leave out, and `elsewhere` is the value in the file's other tables.
    """
    name = "market_value" if "market_value" in held.columns else "quantity"
    stated = [(row, total) for row in others.totals[-_MOST_CHECKED:] if (total := held.figure(row, name)) is not None]
    if not stated:
        return None
    left_out = {row.number for row in without}
    rows = [row for row in held.table.rows if row.number not in left_out]
    values = held.figures(name, rows)
    # A total in another currency than its rows' is converted at a rate that the file does not give.
    if None in values or len(set(held.cells("currency", [*rows, *others.totals])) - {""}) > 1:
        return None
    sums = _Sums(held, rows, [value or 0.0 for value in values], others, elsewhere)
    return [
        f"{held.where(row, name)}: the total is {total:,.2f}, but the rows add up to {sums.since_last(row):,.2f}. "
        "Some may be missing from the file, or there twice."
        for row, total in stated
        if not any(_is_near(total, own, len(rows)) for own in sums.candidates(row))
    ]


class _Sums:
    def __init__(self, held: Holdings, rows: list[Row], values: list[float], others: Others, elsewhere: float) -> None:
        self._rows, self._values, self._numbers = rows, values, [row.number for row in rows]
        self._bounds = sorted({0, len(rows), *map(self._place, [*others.totals, *others.headings])})
        invested = (
            value * (not CASH.fullmatch(name)) for name, value in zip(held.cells("symbol", rows), values, strict=True)
        )
        self._running = [[0.0, *accumulate(own)] for own in (values, map(abs, values), invested)]
        pending = [held.figure(row, "market_value") or 0.0 for row in others.pending]
        self._extras = {0.0, elsewhere, sum(pending), sum(pending) + elsewhere, *pending[:_NEAREST_BOUNDS]}

    def since_last(self, total: Row) -> float:
        place = self._place(total)
        start = self._bounds[max(bisect.bisect_left(self._bounds, place) - 1, 0)]
        is_whole = place in (0, len(self._rows))
        return self._running[0][-1] if is_whole else self._running[0][place] - self._running[0][start]

    def candidates(self, total: Row) -> Iterator[float]:
        """The sums from the total up or down to another, and of the rows that share one of its labels."""
        place = self._place(total)
        nearest = bisect.bisect_left(self._bounds, place)
        bounds = [0, *self._bounds[max(nearest - _NEAREST_BOUNDS, 0) : nearest + 2]]
        for running in self._running:
            spans = [running[max(place, bound)] - running[min(place, bound)] for bound in bounds if bound != place]
            yield from (span + extra for span in (running[-1], *spans) for extra in self._extras)
        for at, label in enumerate(total.cells):
            if label and not label[-1].isdigit():
                yield sum(value for row, value in zip(self._rows, self._values, strict=True) if row.cells[at] == label)

    def _place(self, row: Row) -> int:
        return bisect.bisect_left(self._numbers, row.number)


def _is_near(total: float, added: float, rows: int) -> bool:
    """Each row may be rounded to a whole unit."""
    return abs(total - added) <= min(0.5 * (rows + 1), 0.01 + 2e-3 * abs(total))
