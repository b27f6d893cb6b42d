"""Reads a delimited text file into cells, however it was encoded, separated or titled."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from torchrisk.errors import InputError, listing, suggest

File = str | os.PathLike[str]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_BINARY = {b"PK\x03\x04": "a spreadsheet or zip", b"\xd0\xcf\x11\xe0": "a spreadsheet", b"PAR1": "a Parquet"}
_SEPARATORS = ",;\t|"
_HEADER_WITHIN = 50
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\0"))
_TOTAL = re.compile(r"(grand |account )?(totals?|sum):?", re.IGNORECASE)


class Row(NamedTuple):
    number: int
    """The line on which the row starts, counted from 1."""
    cells: list[str]


HeaderFinder = Callable[[Sequence[Row]], int | None]
"""Picks the header among a file's first rows, if it is there."""


@dataclass
class Table:
    """Trimmed cells under a header. Every row is as long as the header, and none is empty."""

    source: str
    separator: str
    header: list[str]
    rows: list[Row]
    warnings: list[str] = field(default_factory=list)

    def where(self, row: Row, column: int | None = None) -> str:
        """A cell or row, as a message should name it."""
        name = "" if column is None else f", column {self.header[column] or column + 1}"
        return f"{self.source}, row {row.number}{name}"

    def columns(self, required: Iterable[str], optional: Iterable[str]) -> dict[str, int]:
        """The places of the known columns by name, with a warning of any others that hold something."""
        places = {key(name): index for index, name in enumerate(self.header)}
        self.require_distinct(map(key, self.header))
        for name in required:
            if name not in places:
                raise InputError(f"{self.source} needs a column {name!r}. It has {listing(map(repr, self.header), 20)}")
        known = [*required, *optional]
        for index, name in enumerate(self.header):
            if key(name) not in known and any(row.cells[index] for row in self.rows):
                hint = suggest(key(name), known)
                hint = f" {hint}" if hint.startswith("Did") else ""
                self.warnings.append(f"{self.source}: column {name or index + 1!r} was not used.{hint}")
        return {name: index for name, index in places.items() if name in known}

    def require_distinct(self, names: Iterable[str]) -> None:
        for name, count in Counter(filter(None, names)).most_common(1):
            if count > 1:
                raise InputError(f"{self.source} has {count} columns named {name!r}. Keep one")

    def drop_total(self, is_data: Callable[[Row], bool]) -> None:
        """Leave out a last row that is labelled as a total, unless it `is_data` all the same."""
        last = self.rows[-1]
        if len(self.rows) > 1 and any(map(_TOTAL.fullmatch, last.cells)) and not is_data(last):
            self.warnings.append(f"{self.where(last)} was taken for a total and left out.")
            self.rows.pop()


def key(name: str) -> str:
    """A column's or type's name in its plain spelling: "Down-Out Call" is down_out_call."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def named_header(*names: str) -> HeaderFinder:
    """Finds the first row with the most of `names`."""

    def find(rows: Sequence[Row]) -> int | None:
        counts = [len(set(names) & set(map(key, row.cells))) for row in rows]
        return counts.index(max(counts)) if any(counts) else None

    return find


def read_table(path: File, find_header: HeaderFinder, expected: str, encoding: str | None = None) -> Table:
    """The table in `path`. `expected` describes its header, for when none is found."""
    source = os.fspath(path)
    text, warnings = _decode(source, encoding)
    candidates = []
    for separator in _SEPARATORS:
        rows = list(islice(_rows(source, text, separator, strict=False), _HEADER_WITHIN))
        if (start := find_header(rows)) is not None:
            candidates.append((len(rows[start].cells), separator, start))
    if not candidates:
        raise InputError(f"{source} {'has no header with' if text.strip() else 'is empty. It needs'} {expected}")
    _, separator, start = max(candidates, key=lambda candidate: candidate[0])
    header, *rows = islice(_rows(source, text, separator, strict=True), start, None)
    table = Table(source, separator, header.cells, [row for row in rows if row.cells != ["```"]], warnings)
    if not table.rows:
        raise InputError(f"{source} has a header but no rows")
    _square(table)
    return table


def _decode(source: str, encoding: str | None) -> tuple[str, list[str]]:
    try:
        data = Path(source).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}. Check the path") from None
    for start, kind in _BINARY.items():
        if data.startswith(start):
            raise InputError(f"{source} is {kind} file. Save it as CSV")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    if marked is None and data[:200].count(0) > len(data[:200]) / 3:
        marked = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(marked or "utf-8"), []
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}. Use a name such as utf-8 or cp1252") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        fault = f"{source}, row {line} is not {marked or 'UTF-8'} text"
    if marked is None and not re.search(b"[\x81\x8d\x8f\x90\x9d]", data):
        return data.decode("cp1252"), [f"{fault}, so the file was read as cp1252. If that is wrong, set encoding."]
    raise InputError(f"{fault}. Save the file as UTF-8, or name its code page, such as encoding=cp1251")


def _rows(source: str, text: str, separator: str, *, strict: bool) -> Iterable[Row]:
    """The rows that hold something. Only a `strict` reading reports a fault."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if any(
                cells := [cell.strip() if cell.isascii() and cell.isprintable() else _clean(cell) for cell in cells]
            ):
                # An unclosed quote swallows the rows after it, and would lose them in silence.
                if strict and any("\n" in cell and cell.count(separator) >= max(len(cells) - 1, 2) for cell in cells):
                    raise csv.Error("a quoted cell runs over whole rows")
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"{source}, row {number}: {error}. Check its quotation marks") from None


def _clean(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).replace("\r", "\n").strip()


def _square(table: Table) -> None:
    width = len(table.header)
    named = max(index for index, name in enumerate(table.header) if name) + 1
    short = [row for row in table.rows if len(row.cells) < named]
    for row in table.rows:
        if any(row.cells[width:]):
            raise InputError(
                f"{table.where(row)} has {len(row.cells)} cells under {width} columns. "
                f"Put quotes around any value that holds {table.separator!r}"
            )
        row.cells[width:] = [""] * (width - len(row.cells))
    if short:
        rows = listing(str(row.number) for row in short)
        table.warnings.append(f"{table.source}: rows that end early were filled with empty cells: {rows}.")
