"""The rows of a table of holdings that are no positions: headings, totals, pending entries and earlier snapshots."""

import datetime
import re
from typing import NamedTuple

from torchrisk.tables.dates import Dates, looks_like_date
from torchrisk.tables.option_symbols import is_option_symbol
from torchrisk.tables.position_columns import TYPE_NAMES
from torchrisk.tables.statements.holdings import Holdings
from torchrisk.tables.table import TOTAL, Row, key

CASH = re.compile(
    r"cash( (&|and) (money market|cash investments|(cash )?equivalents|sweep vehicle)| balance| sweep)?"
    r"|([a-z]{3}|futures|settled) cash|cash \(?[a-z]{3}\)?|(?-i:[A-Z]{4,5})\*\*",
    re.IGNORECASE,
)
_PENDING = re.compile(r"(pending|unsettled|accrued)\b.*|.*\baccruals?", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(net |total )?(account|portfolio|liquidat(ing|ion)|asset) value:?|[a-z -]* (buying power|requirement):?"
    r"|(buying|purchasing) power:?|(available|excess|margin) [a-z ]+:?",
    re.IGNORECASE,
)
_SHORT = re.compile(r"(.* )?short( (open )?(positions?|stocks?|shares|equities|options|calls|puts|book))?:?|shorts")
_ENDED = {"closed", "cancelled", "canceled", "rejected", "expired", "matured", "terminated", "deleted", "void"}


class Others(NamedTuple):
    totals: list[Row]
    headings: list[Row]
    pending: list[Row]


def drop_other_rows(held: Holdings, asof: datetime.date, dayfirst: bool | None) -> Others:
    """Leave them out with a warning, and give those that a check of the totals needs."""
    table, others, footers = held.table, Others([], [], []), []
    _drop_other_dates(held, asof, dayfirst)
    symbols, sizes = held.cells("symbol"), held.cells("quantity")
    names = (name for name in held.distinct("symbol") if not name[-1:].isdigit())
    labels = {name for name in names if not name or TOTAL.fullmatch(name) or _SUMMARY.fullmatch(name)}
    is_plain = not labels and all(sizes) and not re.search("[$(]", "".join(sizes))
    for row, symbol, size in () if is_plain else zip(table.rows, symbols, sizes, strict=True):
        if size and symbol not in labels and size[0] not in "$(":
            continue
        filled = [cell for cell in row.cells if cell]
        if CASH.fullmatch(symbol) and len(filled) > 1:
            continue
        if any(map(TOTAL.fullmatch, filled)) and not _is_position(held, row):
            others.totals.append(row)
        elif not size and any(map(_PENDING.fullmatch, filled)) and not (symbol.isupper() and " " not in symbol):
            others.pending.append(row)
        elif len(filled) == 1 and _is_heading(filled[0]):
            others.headings.append(row)
        elif _SUMMARY.fullmatch(symbol) and symbol.lower().endswith("value") and held.cell(row, "market_value"):
            others.totals.append(row)
        elif len(filled) == 2 and (_SUMMARY.fullmatch(symbol) or ("$" in size and " " in symbol)):
            footers.append(row)
    _mark_shorts(held, others.headings)
    ended = []
    if "status" in held.columns:
        ended = [row for row, status in zip(table.rows, held.cells("status"), strict=True) if key(status) in _ENDED]
    amount = sum(held.figure(row, "market_value") or 0 for row in others.pending)
    table.drop(others.totals, "taken for a total")
    table.drop(others.headings, "taken for a heading")
    table.drop(others.pending, "taken for pending or accrued amounts" + f", {amount:,.2f} in all," * bool(amount))
    table.drop(footers, "taken for the account's summary")
    table.drop(ended, "marked as closed or cancelled")
    return others


def _is_position(held: Holdings, row: Row) -> bool:
    """Whether a row that says "total" is a position all the same, such as one in TOTAL or in a total market fund."""
    symbol, is_whole = held.cell(row, "symbol"), bool(held.cell(row, "type") and held.cell(row, "quantity"))
    if re.search(r"\S (sub-? ?)?totals?:?$", symbol, re.IGNORECASE):
        return False
    if not symbol and held.cell(row, "quantity") and held.cell(row, "price"):
        return not any(cell.lower().rstrip(":") in ("total", "totals", "subtotal") for cell in row.cells)
    if not symbol or (" " in symbol and {"total", "totals"} & set(symbol.lower().replace(":", "").split())):
        return is_whole and not {"Total", "SubTotal"} & set(row.cells[1:2])
    is_label = re.fullmatch(r"(sub-? ?)?totals?|sum|summe|gesamt|totale|totaal", symbol.lower().rstrip(":"))
    return not is_label or is_whole


def _is_heading(text: str) -> bool:
    if is_option_symbol(text) or looks_like_date(text):
        return False
    is_kind = key(text) in (*TYPE_NAMES, "long", "short", "longs", "shorts", "bonds", "futures") and len(text) > 3
    return is_kind or (" " in text and not text.isupper()) or bool(_SHORT.fullmatch(text.lower()))


def _mark_shorts(held: Holdings, headings: list[Row]) -> None:
    """Rows under a heading such as "Short positions" are short, whatever their signs."""
    shorts = {row.number: bool(_SHORT.fullmatch("".join(row.cells).lower())) for row in headings}
    is_short, turned = False, []
    for row in held.table.rows if any(shorts.values()) else ():
        is_short = shorts.get(row.number, is_short)
        if is_short and not held.cell(row, "side") and (held.figure(row, "quantity") or 0) > 0:
            held.fill(row, "side", "short")
            turned.append(row)
    held.note("their heading says that the positions in {} are short, so they were read as that", turned)


def _drop_other_dates(held: Holdings, asof: datetime.date, dayfirst: bool | None) -> None:
    """Of snapshots on several dates, keep the last up to `asof`."""
    table = held.table
    if "report_date" not in held.columns:
        return
    at = held.columns["report_date"]
    dated, dates = [row for row in table.rows if looks_like_date(row.cells[at])], Dates(table, [at], dayfirst)
    if len({row.cells[at] for row in dated}) < 2:
        return
    days = [dates.read(row, at) for row in dated]
    if len(set(zip(days, held.cells("symbol", dated), strict=True))) > len(set(held.cells("symbol", dated))):
        kept = max((day for day in days if day <= asof), default=min(days))
        table.drop([row for row, day in zip(dated, days, strict=True) if day != kept], f"not of the date {kept}")
