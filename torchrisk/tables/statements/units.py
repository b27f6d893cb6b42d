"""Cells that are in other units than the usual ones, where the file itself shows that."""

import datetime
import re

from torchrisk.errors import InputError
from torchrisk.market.currencies import MINOR
from torchrisk.tables.cells import Number
from torchrisk.tables.numbers import CURRENCY
from torchrisk.tables.statements.holdings import Holdings
from torchrisk.tables.table import THOUSANDS, column_key, key
from torchrisk.tables.vol_columns import PERCENT, VOLUME, vol_unit

_PENCE = re.compile(r"(.*\d) ?(?:p|GBp|GBX)|(?:GBp|GBX) ?(.*\d)")
_SIGNS = {"£": "GBP", "€": "EUR", "¥": "JPY"}
# Beyond this, a whole number is likelier days or months than years.
_USUAL_YEARS = 5
_MOST_DAYS = 36_500


def settle_units(held: Holdings, asof: datetime.date) -> None:
    _thousands(held)
    _net_quantities(held)
    _pence(held)
    _days(held, asof)
    _vols(held)


def currencies(held: Holdings) -> set[str]:
    """Those that the rows name, in their column or else beside their amounts. Pence count as pounds."""
    if named := held.distinct("currency") - {""}:
        return {MINOR.get(name, name).upper() for name in named}
    text = "\n".join(held.cells("price") if "price" in held.columns else held.cells("market_value"))
    codes = set(CURRENCY.findall(text)) if re.search(r"[^\d\s.,$()+-]", text) else set()
    signs = {name for sign, name in _SIGNS.items() if sign in text}
    return codes | signs | ({"USD"} if "$" in text and not codes and signs else set())


def row_currencies(held: Holdings) -> dict[int, str]:
    """Each row's own by its number, where it names one."""
    if held.distinct("currency") - {""}:
        return {row.number: own for row, own in zip(held.table.rows, held.cells("currency"), strict=True) if own}
    found, cells = dict[int, str](), held.cells("price") if "price" in held.columns else held.cells("market_value")
    for row, cell in zip(held.table.rows, cells, strict=True) if currencies(held) else ():
        names = [
            *CURRENCY.findall(cell),
            *(name for sign, name in _SIGNS.items() if sign in cell),
            *["USD"] * ("$" in cell),
        ]
        found |= {row.number: names[0]} if names else {}
    return found


def _thousands(held: Holdings) -> None:
    for name in ("quantity", "market_value"):
        if name in held.columns and (match := THOUSANDS.search(key(held.table.header[held.columns[name]]))):
            scale = 1e6 if match[1].startswith("m") else 1e3
            for row, value in zip(held.table.rows, held.figures(name, held.table.rows), strict=True):
                if value is not None:
                    held.fill(row, name, Number(value * scale))
            held.table.warnings.append(f"{held.table.source}: as its title says, each {name} is in {scale:,.0f}s.")


def _net_quantities(held: Holdings) -> None:
    """A column of short quantities beside one of long ones."""
    if "short_quantity" not in held.columns:
        return
    is_net = "long" not in key(held.table.header[held.columns["quantity"]])
    for row in held.table.rows:
        long = held.numbers.read(row, held.columns["quantity"]) if held.cell(row, "quantity") else 0.0
        if held.cell(row, "short_quantity") and not (is_net and long):
            held.fill(row, "quantity", Number(long - abs(held.numbers.read(row, held.columns["short_quantity"]))))


def _pence(held: Holdings) -> None:
    if "price" not in held.columns:
        return
    is_titled = re.search(r"[(_](p|pence|gbx)\)?$", key(held.table.header[held.columns["price"]]))
    prices = held.cells("price")
    for row, price in (
        zip(held.table.rows, prices, strict=True) if is_titled or re.search("[pX]", "".join(prices)) else ()
    ):
        if match := _PENCE.fullmatch(price):
            held.fill(row, "price", match[1] or match[2])
        if match or (is_titled and price):
            held.fill(row, "currency", "GBp")


def _days(held: Holdings, asof: datetime.date) -> None:
    """Days to expiry stand in for a missing expiry, and show that a bare number is days."""
    rows, expiries = held.table.rows, held.cells("expiry")
    dated = []
    if "days" in held.columns:
        for row, expiry, days in zip(rows, expiries, held.figures("days", rows), strict=True):
            is_needed = held.cell(row, "strike") and expiry in ("", held.cell(row, "days"))
            if is_needed and days is not None and days.is_integer() and abs(days) < _MOST_DAYS:
                held.fill(row, "expiry", str(asof + datetime.timedelta(days)))
                dated.append(row)
        held.note(f"the expiries in {{}} were counted in calendar days from {asof}", dated)
        expiries = held.cells("expiry")
    whole = {text for text in held.distinct("expiry") if re.fullmatch(r"\d{1,3}([.,]0+)?", text)}
    is_titled = "expiry" in held.columns and "year" in key(held.table.header[held.columns["expiry"]])
    if not is_titled and (most := max((int(re.split("[.,]", text)[0]) for text in whole), default=0)) > _USUAL_YEARS:
        held.note(
            f"an expiry that is a bare number is in years, up to {most} years in {{}}. If days were meant, give dates "
            "or name the column 'days'. If years were, name it 'expiry (years)'",
            (
                row
                for row, text in zip(rows, expiries, strict=True)
                if text in whole and text.strip("0.,") and not held.cell(row, "end")
            ),
        )


def _vols(held: Holdings) -> None:
    table, cells = held.table, held.cells("implied_vol")
    if not any(cells):
        return
    at = held.columns["implied_vol"]
    unit = vol_unit(table, at, cells, held.figures("implied_vol", table.rows))
    title, has_prices = table.header[at], any(held.cells("price"))
    if unit == PERCENT:
        table.percents.add(at)
        table.warnings.append(f"{table.source}: the column {title!r} was read in percent, so 25 is a vol of 25%.")
    elif unit == VOLUME or (unit is None and has_prices):
        del held.columns["implied_vol"]
        table.warnings.append(
            f"{table.source}: the column {title!r} looks like volume, and was not used. "
            f"If it is a vol, name it '{column_key(title)} (%)' or 'implied_vol'."
        )
    elif unit is None:
        raise InputError(
            f"{table.source}: the column {title!r} could be volume, or a vol in percent. Name it 'volume' or 'vol (%)'"
        )
