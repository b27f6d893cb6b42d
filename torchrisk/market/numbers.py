"""Numbers as tables spell them."""

import math
import re
import unicodedata
from collections.abc import Iterable

from torchrisk.errors import InputError, one_of
from torchrisk.market.table import Row, Table

MISSING = frozenset({"", "-", "--", ".", "n/a", "#n/a", "na", "nan", "none", "null"})
"""What exports write, in lower case, where there is no value."""

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_DIGITS = re.compile(r"[.,]?\d[\d.,]*(?=([eE][+-]?\d+)?$)", re.ASCII)
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[1-9]\d{0,2}(,\d\d)*(,\d{3})+(\.\d*)?")
_MARKS = {"point": ".", "comma": ","}
_SWAP = str.maketrans(".,", ",.")
_DASHES = dict.fromkeys(map(ord, "\u2212\u2012\u2013\u2014"), "-")


class Numbers:
    """Reads the `columns` of a table, which share one decimal mark: `decimal`, or the one that they show."""

    def __init__(self, table: Table, columns: Iterable[int], decimal: str | None) -> None:
        self._table = table
        self._mark = _MARKS[one_of("decimal", decimal, _MARKS)] if decimal else _shown_mark(table, list(columns))

    def read(self, row: Row, column: int) -> float:
        """The number in a cell. A percentage becomes a fraction."""
        cell = row.cells[column]
        if self._mark == "." and _PLAIN.fullmatch(cell) and math.isfinite(value := float(cell)):
            return value
        scale, text = _bare(cell)
        if self._mark is None and _EITHER.fullmatch(text) and (self._table.separator != "," or "," in text):
            raise InputError(
                f"{self._table.where(row, column)}: {cell!r} could hold a decimal mark or a thousands mark. "
                "Set decimal=point or decimal=comma"
            )
        text = text.translate(_SWAP) if self._mark == "," else text
        text = text.replace(",", "") if _GROUPED.fullmatch(text) else text
        if text[:1] not in "+-" and _PLAIN.fullmatch(text) and math.isfinite(value := float(text)):
            return value / scale
        mark = " with a decimal comma" if self._mark == "," else ""
        fault = f"{cell!r} is not a number{mark}. Correct it" if cell else "the cell is empty. Give a number"
        raise InputError(f"{self._table.where(row, column)}: {fault}")


def _bare(cell: str) -> tuple[int, str]:
    """A divisor for the sign and any percent sign, and the digits without them, currency or spacing."""
    text = unicodedata.normalize("NFKC", cell).translate(_DASHES)
    text = "".join(letter for letter in text if unicodedata.category(letter) != "Sc").strip()
    scale = 1
    if text.startswith("(") and text.endswith(")"):
        scale, text = -1, text[1:-1]
    elif text.startswith("-") or text.endswith("-"):
        scale, text = -1, text[1:] if text.startswith("-") else text[:-1]
    else:
        text = text.removeprefix("+")
    if text.endswith("%"):
        scale, text = 100 * scale, text[:-1]
    return scale, re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))", "", text.strip())


def _shown_mark(table: Table, columns: list[int]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    for row in table.rows:
        for column in columns:
            match = _DIGITS.match(_bare(row.cells[column])[1])
            if match is None or _EITHER.fullmatch(match.string):
                continue
            for mark, digits in ((".", match[0]), (",", match[0].translate(_SWAP))):
                if _GROUPED.fullmatch(digits) and ("." in digits or digits.count(",") > 1):
                    return mark
                if digits.count(".") == 1 and "," not in digits:
                    return mark
    return None
