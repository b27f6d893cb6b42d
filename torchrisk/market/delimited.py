"""Delimited text, however it was encoded or separated."""

import codecs
import csv
import functools
import io
import operator
import re
from collections.abc import Iterator

from torchrisk.errors import InputError
from torchrisk.market.cells import Grid, Row, clean
from torchrisk.market.limits import require_within

BYTE_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
SEPARATORS = ",;\t|"
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")


def text_grids(source: str, data: bytes, encoding: str | None) -> tuple[list[Grid], list[str]]:
    """The text cut at each separator, and warnings."""
    lines = max(data.count(b"\n"), data.count(b"\r")) + 1
    require_within(source, rows=lines - 2)
    require_within(source, cells=max(map(data.count, SEPARATORS.encode())))
    text, warnings = _decode(source, data, encoding)
    return [Grid(source, mark, functools.partial(_rows, source, text, mark), lines) for mark in SEPARATORS], warnings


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
