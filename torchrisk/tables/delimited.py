"""Delimited text, however it was encoded or separated."""

import codecs
import csv
import functools
import io
import operator
import re
from collections.abc import Iterator
from itertools import compress, islice, repeat

from torchrisk.errors import InputError
from torchrisk.tables.cells import Grid, Row, clean
from torchrisk.tables.limits import require_within

BYTE_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
SEPARATORS = ",;\t|"
_PRINTABLE, _BLOCK = bytes(range(32, 127)) + b"\r\n", 1024
# Quotation marks that each enclose a whole cell within one line.
_QUOTED = r'(?:[^"]*+(?<![^{0}\r\n])"[^"\r\n]*+"(?![^{0}\r\n]))*+[^"]*+'
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")


def text_grids(source: str, data: bytes, encoding: str | None) -> tuple[list[Grid], list[str]]:
    """The text cut at each separator, and warnings."""
    lines = max(data.count(b"\n"), data.count(b"\r")) + 1
    require_within(source, rows=lines - 2)
    require_within(source, cells=max(map(data.count, SEPARATORS.encode())))
    text, warnings = _decode(source, data, encoding)

    def has_more_than(rows: int) -> bool:
        return lines > rows and any(islice(re.finditer(r"\w[^\r\n]*", text), rows, None))

    return [
        Grid(source, mark, functools.partial(_rows, source, text, mark), has_more_than) for mark in SEPARATORS
    ], warnings


def _decode(source: str, data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    marked = next((name for mark, name in BYTE_MARKS.items() if data.startswith(mark)), encoding)
    if marked is None and data[:200].count(0) > len(data[:200]) / 3:
        marked = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(marked or "utf-8"), []
    except (LookupError, TypeError):
        raise InputError(f"unknown encoding {encoding!r}. Use a name such as utf-8 or cp1252") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        fault = f"{source}, row {line} is not {marked or 'UTF-8'} text"
    if marked is None and not re.search(b"[\x81\x8d\x8f\x90\x9d]", data):
        return data.decode("cp1252"), [f"{fault}, so the file was read as cp1252. If that is wrong, set encoding."]
    raise InputError(f"{fault}. Save the file as UTF-8, or name its code page, such as encoding=cp1251")


def _rows(source: str, text: str, separator: str, strict: bool) -> Iterator[Row]:
    """`strict` rows are all read, and their faults reported."""
    if strict and _is_clean(text, separator):
        return _clean_rows(source, text, separator)
    return _any_rows(source, text, separator, strict)


def _is_clean(text: str, separator: str) -> bool:
    """Whether each line is a row, and no cell needs trimming."""
    if not text.isascii() or text.encode().translate(None, _PRINTABLE + separator.encode()):
        return False
    marks = ('="', "```", *(f" {end}" for end in (separator, '"', "\n", "\r")), '" ')
    if text.endswith(" ") or any(all(map(text.__contains__, mark)) and mark in text for mark in marks):
        return False
    return '"' not in text or re.fullmatch(_QUOTED.format(separator), text) is not None


def _clean_rows(source: str, text: str, separator: str) -> Iterator[Row]:
    """The same rows as `_any_rows` gives, with no Python code run for each."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        while block := list(islice(reader, _BLOCK)):
            rows = map(tuple.__new__, repeat(Row), enumerate(block, reader.line_num - len(block) + 1))
            yield from compress(rows, map(any, block))
    except csv.Error as error:
        raise InputError(f"{source}, row {reader.line_num}: {error}. Check its quotation marks") from None


def _any_rows(source: str, text: str, separator: str, strict: bool) -> Iterator[Row]:
    # A search for the header reads a few lines, and should not pay for a copy of them all.
    lines = io.StringIO(text, newline="") if strict else map(operator.itemgetter(0), _LINE.finditer(text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            whole = "".join(cells)
            if whole.isascii() and whole.isprintable():
                cells = list(map(str.strip, cells)) if " " in whole else cells
            else:
                cells = list(map(clean, cells))
                # An unclosed quote swallows the rows after it, and would lose them in silence.
                if strict and any("\n" in cell and cell.count(separator) >= max(len(cells) - 1, 2) for cell in cells):
                    raise csv.Error("a quoted cell runs over whole rows")
            if '="' in whole:
                # So exports keep a spreadsheet from reading text as a number.
                cells = [cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell for cell in cells]
            if any(cells) and whole != "```":
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"{source}, row {number}: {error}. Check its quotation marks") from None
