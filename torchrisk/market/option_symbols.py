"""Listed options, as the OCC and brokers spell them."""

import datetime
import re
import unicodedata
from typing import NamedTuple

from torchrisk.errors import InputError
from torchrisk.market.dates import parse_date

_ROOT = r"(?:O:|[-+.])? ?(?P<root>[A-Z$^][A-Z\d./-]{0,8}?(?: [AB](?= ))?)"
_STRIKE = r"\$?(?P<strike>\d[\d,]*(?:\.\d+)?)"
_RIGHT = r"(?P<right>C|P|CALL|PUT)"
_DATE = r"(?P<date>\d\d?/\d\d?/\d{2,4}|\d{4}-\d\d-\d\d|\d\d? ?[A-Z]{3} ?'?\d{2,4}|[A-Z]{3} ?\d\d?,? ?[ ']\d{2,4})"
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{_ROOT} ?(?P<ymd>\d{{6}}){_RIGHT}(?P<thousandths>\d{{8}})",
        rf"{_ROOT} ?(?P<ymd>\d{{6}}){_RIGHT}{_STRIKE}",
        rf"{_ROOT}_(?P<mdy>\d{{6}}){_RIGHT}{_STRIKE}",
        rf"{_ROOT} {_DATE} {_STRIKE} ?{_RIGHT}",
        rf"{_ROOT}(?: US)? {_DATE} {_RIGHT} ?{_STRIKE}(?: EQUITY|(?P<index> INDEX))?",
    )
]


class ListedOption(NamedTuple):
    symbol: str
    type: str
    strike: float
    expiry: datetime.date
    is_index: bool = False
    """Whether the text itself says so."""


def listed_option(text: str) -> ListedOption | None:
    """The option that `text` names, if it names one. These are American listings, so the month is before the day.

    >>> listed_option("XYZ   260619P00010000")
    ListedOption(symbol='XYZ', type='put', strike=10.0, expiry=datetime.date(2026, 6, 19), is_index=False)
    """
    if len(text) < 9:
        return None
    plain = " ".join(unicodedata.normalize("NFKC", text).upper().split())
    if (match := next(filter(None, (pattern.fullmatch(plain) for pattern in _SPELLINGS)), None)) is None:
        return None
    parts = match.groupdict()
    digits = parts.get("ymd") or (parts["mdy"][4:] + parts["mdy"][:4] if "mdy" in parts else None)
    try:
        expiry = parse_date(f"20{digits}" if digits else parts["date"], dayfirst=False)
    except ValueError:
        raise InputError(f"{text!r} is an option's symbol with no such expiry date. Correct it") from None
    if not re.fullmatch(r"\d+(,\d{3})*(\.\d+)?", parts.get("strike", "0")):
        raise InputError(f"{text!r} is an option's symbol whose strike has a stray comma. Write it with a point")
    strike = int(parts["thousandths"]) / 1000 if "thousandths" in parts else float(parts["strike"].replace(",", ""))
    right = "call" if parts["right"][0] == "C" else "put"
    return ListedOption(parts["root"], right, strike, expiry, bool(parts.get("index")))


def is_option_symbol(text: str) -> bool:
    return any(pattern.fullmatch(" ".join(text.upper().split())) for pattern in _SPELLINGS)
