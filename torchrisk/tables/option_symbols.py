"""Listed options, as the OCC and brokers spell them."""

import datetime
import functools
import re
import unicodedata
from typing import NamedTuple

from torchrisk.errors import InputError
from torchrisk.tables.dates import parse_date

_ROOT = r"(?:O:|[-+.])? ?(?P<root>[A-Z$^][A-Z\d./-]{0,8}?(?: [AB](?= ))?)"
_STRIKE = r"\$?(?P<strike>\d[\d,]*(?:\.\d+)?)"
_RIGHT = r"(?P<right>C|P|CALL|PUT)"
_DATE = (
    r"(?P<date>\d\d?/\d\d?/\d{2,4}|\d\d-\d\d-\d{2,4}|\d{4}-\d\d-\d\d|\d\d? ?[A-Z]{3} ?'?\d{2,4}"
    r"|[A-Z]{3} ?\d\d?,? ?[ ']\d{2,4})"
)
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{_ROOT} ?(?P<ymd>\d{{6}}){_RIGHT}(?P<thousandths>\d{{8}})",
        rf"{_ROOT} ?(?P<ymd>\d{{6}}){_RIGHT}{_STRIKE}",
        rf"[^\[]+\[{_ROOT} ?(?P<ymd>\d{{6}}){_RIGHT}(?P<thousandths>\d{{8}}) 100\]",
        rf"{_ROOT}_(?P<mdy>\d{{6}}){_RIGHT}{_STRIKE}",
        rf"{_ROOT} {_DATE} {_STRIKE} ?{_RIGHT}",
        rf"{_ROOT}(?: US)? {_DATE} {_RIGHT} ?{_STRIKE}(?: EQUITY|(?P<index> INDEX))?",
    )
]
_OCC = re.compile(r"([A-Z]{1,6}) *(\d{6})([CP])(\d{8})", re.ASCII)
_LONGEST = 200
_NAMED_RIGHT = re.compile(r"\b(CALL|PUT)S?\b")
_NAMED_DATE = re.compile(rf"(?<![\w./]){_DATE}(?![\d.])")
_NAMED_NUMBER = re.compile(r"(?<![\w.&])(\$?)(\d+(?:,\d{3})*(?:\.\d+)?)(?![\w%.])")
_ROOTLESS = re.compile(rf"(?:(?P<size>\d+) )??(?:\(\w+\) |\[\w+\] )*{_DATE} (?:\(\w+\) |\[\w+\] )*{_STRIKE} ?{_RIGHT}")


class ListedOption(NamedTuple):
    symbol: str
    type: str
    strike: float
    expiry: datetime.date
    is_index: bool = False
    """Whether the text itself says so."""

    def under(self, root: str) -> str:
        """The symbol of this option on `root`."""
        return f"{root} {self.expiry} {self.strike:.12g} {self.type}"


def listed_option(text: str) -> ListedOption | None:
    """The option that `text` names, if it names one. These are American listings, so the month is before the day.

    >>> listed_option("XYZ   260619P00010000")
    ListedOption(symbol='XYZ', type='put', strike=10.0, expiry=datetime.date(2026, 6, 19), is_index=False)
    """
    if not 9 <= len(text) <= _LONGEST:
        return None
    if (match := _OCC.fullmatch(text)) and (expiry := _expiry(f"20{match[2]}")):
        return ListedOption(match[1], "call" if match[3] == "C" else "put", int(match[4]) / 1000, expiry)
    plain = " ".join(unicodedata.normalize("NFKC", text).upper().split())
    if (match := next(filter(None, (pattern.fullmatch(plain) for pattern in _SPELLINGS)), None)) is None:
        return None
    parts = match.groupdict()
    digits = parts.get("ymd") or (parts["mdy"][4:] + parts["mdy"][:4] if "mdy" in parts else None)
    if (expiry := _expiry(f"20{digits}" if digits else parts["date"])) is None:
        raise InputError(f"{text!r} is an option's symbol with no such expiry date. Correct it")
    if not re.fullmatch(r"\d+(,\d{3})*(\.\d+)?", parts.get("strike", "0")):
        raise InputError(f"{text!r} is an option's symbol whose strike has a stray comma. Write it with a point")
    strike = int(parts["thousandths"]) / 1000 if "thousandths" in parts else float(parts["strike"].replace(",", ""))
    right = "call" if parts["right"][0] == "C" else "put"
    return ListedOption(parts["root"], right, strike, expiry, bool(parts.get("index")))


def option_in_name(name: str) -> ListedOption | None:
    """The option that a description gives in any order of words. Its `symbol` is empty unless it is a whole symbol.

    >>> option_in_name("CALL ALDER INC $250 EXP 01/16/26")
    ListedOption(symbol='', type='call', strike=250.0, expiry=datetime.date(2026, 1, 16), is_index=False)
    """
    try:
        if whole := listed_option(name):
            return whole
    except InputError:
        return None
    plain = " ".join(name[:_LONGEST].upper().split())
    if len(rights := set(_NAMED_RIGHT.findall(plain))) != 1:
        return None
    dates = [(match, expiry) for match in _NAMED_DATE.finditer(plain) if (expiry := _expiry(match[0]))]
    if len(dates) != 1:
        return None
    numbers = _NAMED_NUMBER.findall(plain.replace(dates[0][0][0], " "))
    if len(strikes := [digits for sign, digits in numbers if sign] or [digits for _, digits in numbers]) != 1:
        return None
    return ListedOption("", rights.pop().lower(), float(strikes[0].replace(",", "")), dates[0][1])


def rootless_option(text: str) -> tuple[ListedOption, str] | None:
    """An option as it is written under its underlying's row, and its multiplier if that comes first.

    >>> rootless_option("100 (Weeklys) 20 MAR 26 110 CALL")
    (ListedOption(symbol='', type='call', strike=110.0, expiry=datetime.date(2026, 3, 20), is_index=False), '100')
    """
    match = _ROOTLESS.fullmatch(" ".join(text[:_LONGEST].upper().split()))
    if match is None or (expiry := _expiry(match["date"])) is None:
        return None
    if not re.fullmatch(r"\d+(,\d{3})*(\.\d+)?", match["strike"]):
        return None
    right = "call" if match["right"][0] == "C" else "put"
    return ListedOption("", right, float(match["strike"].replace(",", "")), expiry), match["size"] or ""


@functools.lru_cache(4096)
def _expiry(text: str) -> datetime.date | None:
    try:
        return parse_date(text, dayfirst=False)
    except ValueError:
        return None


def is_option_symbol(text: str) -> bool:
    return any(pattern.fullmatch(" ".join(text.upper().split())) for pattern in _SPELLINGS)
