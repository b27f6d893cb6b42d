"""Numbers as tables spell them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from torchrisk.errors import InputError, one_of
from torchrisk.tables.cells import Number
from torchrisk.tables.table import Ambiguous, Row, Table

MISSING = frozenset(
    {
        "",
        "-",
        "--",
        "\u2013",
        "\u2014",
        ".",
        "n/a",
        "n.a.",
        "#n/a",
        "#n/a n/a",
        "#nv",
        "na",
        "<na>",
        "nan",
        "none",
        "null",
    }
)
"""What exports write, in lower case, where there is no value."""

_PLAIN = re.compile(r"[+-]?(\d++\.?\d*+|\.\d++)([eE][+-]?\d+)?", re.ASCII)
_DIGITS = re.compile(r"[.,]?\d[\d.,]*+(?=([eE][+-]?\d+)?$)", re.ASCII)
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[1-9]\d{0,2}(,\d\d)*(,\d{3})+(\.\d*)?")
_AMOUNT = r"\$?(?:[1-9]\d{0,2}(?:,\d{3})++|\d*+)(?:\.\d*+)?"
_AMOUNTS = re.compile(rf"(?:(?:[+-]?{_AMOUNT}|\({_AMOUNT}\))\n)*+", re.ASCII)
_BARE = str.maketrans("(", "-", "$,)")
_CODES = "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|HKD|SGD|CNY|INR|KRW|SEK|NOK|DKK|PLN|CZK|ZAR|BRL|MXN|kr\\.?|zł|Kč|Fr\\.|円|元"
CURRENCY = re.compile(rf"(?<![^\W\d])(?:{_CODES}|(?:US|CA?|AU?|NZ|HK|S|R)\$)(?![^\W\d])")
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
        unit = 100 if column in self._table.percents and "%" not in cell else 1
        is_plain = self._mark == "." or type(cell) is Number or "." not in cell
        if is_plain and _PLAIN.fullmatch(cell) and math.isfinite(value := float(cell)):
            return value / unit
        scale, text = _bare(cell)
        if self._mark is None and _EITHER.fullmatch(text) and (self._table.separator != "," or "," in text):
            raise Ambiguous(
                f"{self._table.where(row, column)}: {cell!r} could hold a decimal mark or a thousands mark. "
                "Set decimal=point or decimal=comma"
            )
        text = text.translate(_SWAP) if self._mark == "," else text
        text = text.replace(",", "") if _GROUPED.fullmatch(text) else text
        if text[:1] not in "+-" and _PLAIN.fullmatch(text) and math.isfinite(value := float(text)):
            return value / (scale * unit)
        mark = " with a decimal comma" if self._mark == "," else ""
        fault = f"{cell!r} is not a number{mark}. Correct it" if cell else "the cell is empty. Give a number"
        raise InputError(f"{self._table.where(row, column)}: {fault}")

    def each(self, cells: Sequence[str], column: int) -> list[float] | None:
        """The numbers in some of a column's `cells` if they are all spelled simply, which is quick. Otherwise None."""
        text = "\n".join(cells)
        if not text.isascii() or text.encode().translate(None, b"0123456789.eE+-\n"):
            if self._mark != "." or not _AMOUNTS.fullmatch(text + "\n"):
                return None
            spelled: Sequence[str] = text.translate(_BARE).split("\n")
        elif self._mark == "." or "." not in text or all(type(cell) is Number or "." not in cell for cell in cells):
            spelled = cells
        else:
            return None
        try:
            values = list(map(float, spelled))
        except ValueError:
            return None
        if len(values) != len(cells) or not math.isfinite(sum(values)):
            return None
        return [value / 100 for value in values] if column in self._table.percents else values

    def column(self, rows: Sequence[Row], column: int, *, gaps: bool = False) -> NDArray[np.float64]:
        """The numbers [rows] in a column. With `gaps`, a missing one is NaN and no fault."""
        cells = [row.cells[column] for row in rows]
        is_given = np.array(list(map(bool, cells))) | (not gaps)
        if (given := self.each(list(compress(cells, is_given.tolist())), column)) is not None:
            values = np.full(len(cells), math.nan)
            values[is_given] = given
            return values
        missing = MISSING if gaps else ()
        return np.array([math.nan if row.cells[column].lower() in missing else self.read(row, column) for row in rows])


def _bare(cell: str) -> tuple[int, str]:
    """A divisor for the sign and any percent sign, and the digits without them, currency or spacing."""
    text = unicodedata.normalize("NFKC", cell).translate(_DASHES)
    if not text.isascii() or "$" in text or text.lower() != text.upper():
        text = "".join(letter for letter in CURRENCY.sub("", text) if unicodedata.category(letter) != "Sc")
    text = text.strip().removeprefix("'")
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
            cell = row.cells[column]
            if type(cell) is Number or ("." not in cell and "," not in cell):
                continue
            match = _DIGITS.match(_bare(cell)[1])
            if match is None or _EITHER.fullmatch(match.string):
                continue
            for mark, digits in ((".", match[0]), (",", match[0].translate(_SWAP))):
                if _GROUPED.fullmatch(digits) and ("." in digits or digits.count(",") > 1):
                    return mark
                if digits.count(".") == 1 and "," not in digits:
                    return mark
    return None
