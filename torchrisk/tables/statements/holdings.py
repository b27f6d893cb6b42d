"""A table of holdings, with its cells by the names of their columns."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import product

from torchrisk.errors import InputError, listing
from torchrisk.tables.numbers import MISSING, Numbers
from torchrisk.tables.table import Row, Table

WORDS = ("id", "symbol", "type", "underlying", "right", "style", "side", "currency", "settlement")
LABELS = (
    *("description", "detail", "opened", "status", "report_date", "quantity_unit", "netting_set"),
    *("fixed_leg", "barrier_type"),
)
_SPELLINGS = {"".join(cases) for text in MISSING - {""} for cases in product(*zip(text, text.upper(), strict=True))}
"""`MISSING` in every letter case."""


class Holdings:
    """`texts` are the columns that hold no numbers, and so do not show the `decimal` mark."""

    def __init__(self, table: Table, columns: dict[str, int], texts: Iterable[str], decimal: str | None) -> None:
        self.table, self.columns, self._decimal = table, columns, decimal
        self._texts = {*WORDS, *LABELS, *texts}
        self.faults: dict[int, str] = {}
        """Why a row cannot be priced, by its number."""
        self._notes: dict[str, set[int]] = {}
        self._distinct: dict[str, tuple[list[str], set[str]]] = {}
        self._read_from, self._whole = table.rows, dict[str, list[str]]()

    @cached_property
    def numbers(self) -> Numbers:
        return Numbers(self.table, (at for name, at in self.columns.items() if name not in self._texts), self._decimal)

    @property
    def warnings(self) -> list[str]:
        notes = (
            text.replace("{}", ("rows " if len(rows) > 1 else "row ") + listing(map(str, sorted(rows))), 1)
            for text, rows in self._notes.items()
        )
        return [*(f"{self.table.source}: {text}." for text in notes), *self.table.warnings]

    def note(self, text: str, rows: Iterable[Row]) -> None:
        """A warning, in which {} stands for the rows."""
        if numbers := [row.number for row in rows]:
            self._notes.setdefault(text, set()).update(numbers)

    def refuse(self, rows: Iterable[Row], name: str | None, text: str) -> None:
        """A fault, which lies in the column of that `name` if there is one. A row keeps its first."""
        for row in rows:
            self.faults.setdefault(row.number, f"{self.where(row, name)}: {text}")

    def cell(self, row: Row, name: str) -> str:
        """A column's text, or nothing if the column or the value is missing."""
        text = row.cells[self.columns[name]] if name in self.columns else ""
        return "" if _is_missing(text, name) else text

    def cells(self, name: str, rows: Sequence[Row] | None = None) -> list[str]:
        """The same, for `rows` or the whole table."""
        if rows is not None:
            return self._column(name, rows)
        if self._read_from is not self.table.rows:
            self._read_from, self._whole = self.table.rows, {}
        if name not in self._whole:
            self._whole[name] = self._column(name, self.table.rows)
        return self._whole[name]

    def distinct(self, name: str) -> set[str]:
        cells = self.cells(name)
        if self._distinct.get(name, (None,))[0] is not cells:
            self._distinct[name] = cells, set(cells)
        return self._distinct[name][1]

    def _column(self, name: str, rows: Sequence[Row]) -> list[str]:
        if name not in self.columns:
            return [""] * len(rows)
        at = self.columns[name]
        cells = [row.cells[at] for row in rows]
        if _SPELLINGS.isdisjoint(cells):
            return cells
        missing = {text for text in _SPELLINGS.intersection(cells) if _is_missing(text, name)}
        return ["" if text in missing else text for text in cells]

    def figure(self, row: Row, name: str) -> float | None:
        """A cell's number, if it holds one."""
        try:
            return self.numbers.read(row, self.columns[name]) if self.cell(row, name) else None
        except InputError:
            return None

    def figures(self, name: str, rows: Sequence[Row]) -> list[float | None]:
        cells = self.cells(name, rows)
        given = list(filter(None, cells))
        if (values := self.numbers.each(given, self.columns[name]) if given else []) is None:
            each = [self.figure(row, name) for row in rows]
            if name in ("price", "market_value"):
                unread = (row for row, cell, value in zip(rows, cells, each, strict=True) if cell and value is None)
                self.note(f"the {name.replace('_', ' ')} in {{}} is no clear number, and was not checked", unread)
            return each
        if len(values) == len(cells):
            return list(values)
        found = iter(values)
        return [next(found) if cell else None for cell in cells]

    def fill(self, row: Row, name: str, text: str) -> None:
        """Write in a cell what the layout says of it. The column is added if there is none."""
        if name not in self.columns:
            self.columns[name] = len(self.table.header)
            self.table.header.append(name)
            for other in self.table.rows:
                other.cells.append("")
        row.cells[self.columns[name]] = text
        self._whole.pop(name, None)

    def where(self, row: Row, name: str | None = None) -> str:
        return self.table.where(row, self.columns.get(name or ""))


def _is_missing(text: str, name: str) -> bool:
    # NA, NAN and NULL are tickers too.
    is_word = (name in ("symbol", "id") and text.isalpha()) or (name, text.lower()) == ("calendar", "none")
    return text.lower() in MISSING and not is_word
