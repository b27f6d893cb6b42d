"""The rows of rates contracts as desks and brokers write them: maturities, percentages, and terms in a description."""

import re
from collections.abc import Sequence
from fractions import Fraction

from torchrisk.instruments.flows import MOST_RATE
from torchrisk.market.currencies import CODES, MINOR
from torchrisk.tables.cells import Number
from torchrisk.tables.dates import looks_like_date, parse_date
from torchrisk.tables.position_columns import TYPE_NAMES
from torchrisk.tables.statements.holdings import Holdings
from torchrisk.tables.table import Row, key
from torchrisk.tables.terms import Types, contract_terms

_COUPON = re.compile(
    r"(?<![\d./])(\d{1,2}(?:\.\d{1,6})?|\.\d{1,6})(?: (\d{1,2}/[1-9]\d?))? ?(?:%|(?= \d\d?/\d\d?/\d\d))"
)
_DATE = re.compile(r"\b(\d{4}-\d\d-\d\d|\d\d?/\d\d?/(?:\d{4}|\d\d))(?![\d/])")
_BILL = re.compile(r"\b(t-?)?bills?\d*\b|\bzero\b|\bzcpn\b|\bstrips?\b", re.IGNORECASE)
_NOT_FIXED = re.compile(
    r"\b(frn|float\w*|fltg|var|variable|tips|infl\w*|linked|conv|convertible|perp\w*|pool|mbs|step)\b", re.I
)
_CALLABLE = re.compile(r"\b(call|callable|clbl|puttable)\b", re.IGNORECASE)
_FREQUENCIES = {"annual": 1, "annually": 1, "1y": 1, "12m": 1, "semiannual": 2, "semi_annual": 2, "6m": 2}
_FREQUENCIES |= {"quarterly": 4, "3m": 4, "monthly": 12, "1m": 12}


def read_rates(held: Holdings, types: Types) -> None:
    names = {text: key(text) if key(text) in types else TYPE_NAMES.get(key(text), "") for text in held.distinct("type")}
    kinds = {
        text: name
        for text, name in names.items()
        if name in types and types[name].is_on_curves and "end" in contract_terms(types[name])
    }
    rows = (
        [row for row, text in zip(held.table.rows, held.cells("type"), strict=True) if text in kinds] if kinds else []
    )
    bonds = [row for row in rows if kinds[held.cell(row, "type")] in ("bond", "bill")]
    named = [row for row in bonds if held.cell(row, "symbol").upper() not in CODES]
    for row in rows:
        if not held.cell(row, "end") and held.cell(row, "expiry") and "swaption" not in kinds[held.cell(row, "type")]:
            held.fill(row, "end", held.cell(row, "expiry"))
            held.fill(row, "expiry", "")
    for name in ("frequency", "float_frequency"):
        for row in rows if any(key(text) in _FREQUENCIES for text in held.distinct(name)) else ():
            held.fill(row, name, str(_FREQUENCIES.get(key(held.cell(row, name)), held.cell(row, name))))
    for name in ("coupon", "fixed_rate", "strike"):
        _in_percent(held, rows, name)
    for row in named:
        _read_bond(held, row)
    for row in bonds:
        _in_thousands(held, row)


def _in_percent(held: Holdings, rows: Sequence[Row], name: str) -> None:
    """If one rate can only be a percentage, all are."""
    rows = [row for row in rows if held.cell(row, name) and "%" not in held.cell(row, name)]
    if rows and held.columns[name] not in held.table.percents:
        values = held.figures(name, rows)
        if MOST_RATE < max(abs(own or 0) for own in values) <= 100 * MOST_RATE:
            for row, value in zip(rows, values, strict=True):
                held.fill(row, name, held.cell(row, name) if value is None else Number(value / 100))
            held.note(f"the {name} in {{}} was read in percent, so 4 is 4%", rows)


def _read_bond(held: Holdings, row: Row) -> None:
    """One whose symbol is its own name. With no maturity and coupon, or terms that are not fixed, it stays unpriced."""
    name = held.cell(row, "symbol")
    text = f"{held.cell(row, 'description')} {name}"[:300]
    if _NOT_FIXED.search(text):
        held.fill(row, "type", "bond whose coupons are not fixed")
        return
    dates = [own for own in _DATE.findall(text) if looks_like_date(own)]
    if not held.cell(row, "end") and len(set(dates)) == 1:
        try:
            date = parse_date(dates[0], None if "-" in dates[0] else int(dates[0].split("/")[0]) > 12)
            held.fill(row, "end", str(date.replace(year=date.year + 100) if date.year < 2000 else date))
            held.note("the maturities of the bonds in {} were read from their descriptions, month first", [row])
        except ValueError:
            pass
    if not held.cell(row, "coupon") and (match := _COUPON.search(text)):
        held.fill(row, "coupon", Number(float(Fraction(match[1]) + Fraction(match[2] or 0)) / 100))
    elif not held.cell(row, "coupon") and _BILL.search(text):
        held.fill(row, "type", "bill")
    if name and not held.cell(row, "id"):
        held.fill(row, "id", name)
    currency = held.cell(row, "currency")
    held.fill(row, "symbol", MINOR.get(currency, currency) or "USD")
    if held.cell(row, "end"):
        held.note("the bonds in {} name no currency, and were taken to be in USD", [row] * (not currency))
        is_open = held.cell(row, "coupon") and not held.cell(row, "frequency")
        held.note(
            "the bonds in {} were taken to pay twice a year. A column frequency says otherwise", [row] * bool(is_open)
        )
        held.note(
            "the bonds in {} may be redeemed early, which their values leave out", [row] * bool(_CALLABLE.search(text))
        )


def _in_thousands(held: Holdings, row: Row) -> None:
    """Some brokers count bonds of 1,000 each."""
    quantity, price, value = (held.figure(row, name) for name in ("quantity", "price", "market_value"))
    if quantity and price and value and not held.cell(row, "multiplier") and 8 < abs(value / quantity / price) < 12:
        held.fill(row, "multiplier", Number(1000.0))
        held.note("by their values, the bonds in {} have a face of 1,000 each, and were read with it", [row])
