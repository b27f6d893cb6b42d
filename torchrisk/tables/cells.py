"""Rows of cells: the form that every kind of table takes before its header is found."""

import contextlib
import datetime
import decimal
import gc
import numbers
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\0"))


class Row(NamedTuple):
    number: int
    """The line on which the row starts, or its place in a sheet or frame, counted from 1."""
    cells: list[str]


class Number(str):
    """A cell that its source holds as a number, so that no decimal mark is in doubt."""

    __slots__ = ()


class Grid(NamedTuple):
    """One way to cut a source into rows: a sheet of a workbook, or text split at one separator."""

    source: str
    separator: str
    rows: Callable[[bool], Iterator[Row]]
    """The rows that hold something. Faults are reported only if it is called with True."""
    has_more_than: Callable[[int], bool]
    """Whether more than so many rows hold something, which is quick to tell."""


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """Pauses the garbage collector, whose passes over millions of new rows find nothing and take half the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def clean(cell: str) -> str:
    if cell.isascii() and cell.isprintable():
        return cell.strip()
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).replace("\r", "\n").strip()


def typed_rows(rows: Iterable[Iterable[Any]], first: int) -> Iterator[Row]:
    """The rows that hold something, of values that a workbook or frame has typed."""
    for number, values in enumerate(rows, first):
        if any(cells := list(map(_cell, values))):
            yield Row(number, cells)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if value != value else Number(float.__repr__(value).removesuffix(".0"))
    if isinstance(value, str):
        return clean(value)
    if value is None:
        return ""
    if isinstance(value, datetime.date):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool):
        return Number(value)
    return clean(value.decode(errors="replace") if isinstance(value, bytes) else str(value))
