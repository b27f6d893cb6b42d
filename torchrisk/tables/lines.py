"""The lines of a stream that may never end, each as soon as it has arrived."""

import codecs
import csv
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

from torchrisk.errors import InputError
from torchrisk.tables.cells import clean
from torchrisk.tables.delimited import BYTE_MARKS

LONGEST_LINE = 2**20

_BREAK = re.compile(r"\r\n?|\n")


def text_lines(stream: Any, encoding: str | None) -> Iterator[tuple[int, str]]:
    """The numbers and text of a binary stream's lines that hold something. One that is too long is cut short."""
    head = b""
    while len(head) < 4 and (piece := stream.read1(2**16)):
        head += piece
    marked = next((name for mark, name in BYTE_MARKS.items() if head.startswith(mark)), encoding)
    if marked is None and head[:4].count(0) == 2:
        marked = "utf-16-be" if head[0] == 0 else "utf-16-le"
    try:
        decoder = codecs.getincrementaldecoder(marked or "utf-8")("replace" if marked else "torchrisk.cp1252")
    except (LookupError, TypeError):
        raise InputError(f"unknown encoding {encoding!r}. Use a name such as utf-8 or cp1252") from None
    number, pending, after_return = 0, "", False
    for piece in chain([head], iter(lambda: stream.read1(2**16), b""), [None]):
        text = decoder.decode(piece) if piece is not None else decoder.decode(b"", final=True) + "\n\n"
        *lines, pending = _BREAK.split(pending + (text.removeprefix("\n") if after_return else text))
        pending, after_return = pending[:LONGEST_LINE], text.endswith("\r")
        for line in lines:
            number += 1
            if line.strip("\ufeff \t\x1a\0"):
                yield number, line[:LONGEST_LINE].lstrip("\ufeff")


def split(line: str, separator: str) -> list[str]:
    """The trimmed cells of one line. A quotation mark that is left open ends with it."""
    try:
        cells = (
            next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if len(line) < LONGEST_LINE else [line]
        )
    except csv.Error:
        cells = [line]
    return [cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell for cell in map(clean, cells)]


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are most often from Windows."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("torchrisk.cp1252", _as_cp1252)
