"""Compares each row with its own description, which may say more than its symbol and type."""

import datetime
import math
import re
from collections.abc import Iterable, Mapping, Sequence

from torchrisk.instruments import Position
from torchrisk.tables.option_symbols import ListedOption, is_option_symbol, option_in_name
from torchrisk.tables.position_columns import TYPE_NAMES
from torchrisk.tables.statements.holdings import Holdings
from torchrisk.tables.table import Row, key
from torchrisk.times import year_fraction

_OPTION_WORD = re.compile(r"call|put|\d ?[cp]\b|\b[cp] ?\d|\d[cp]\d", re.IGNORECASE)
_NO_SHARE = re.compile(r"\b(futures?|fut|warrants?|wts?|bonds?|swap|cfd)\b|\d% .*\d\d/\d\d", re.IGNORECASE)
_RIGHT = re.compile(r"\b(call|put)\b", re.IGNORECASE)
_STRATEGY = re.compile(r"\b(etf|etn|fund|fd|covered|protective|strategy|income|write|hedge|leg|against|for)\b", re.I)
# An expiry may be given as the last trading day, or as the Saturday after it.
_DAYS = 3.5 / 365
_FUND = re.compile(r"\b(etf|etn|fund|fd|trust|tr|index|shares|ishares|inc|corp|ltd|plc|portfolio)\b", re.IGNORECASE)


def read_descriptions(held: Holdings) -> dict[int, ListedOption]:
    """The options that descriptions name, by row number. Where nothing else gives a row's terms, they do."""
    if "description" not in held.columns:
        return {}
    rows, names = held.table.rows, held.cells("description")
    options = {name: option for name in set(names) if _OPTION_WORD.search(name) and (option := option_in_name(name))}
    is_code = re.search("code|symbol", key(held.table.header[held.columns["description"]]))
    found, taken = {}, []
    for row, name in zip(rows, names, strict=True) if options else ():
        if (option := options.get(name)) is None:
            continue
        found[row.number], symbol, kind = option, held.cell(row, "symbol"), key(held.cell(row, "type"))
        is_vague = TYPE_NAMES.get(kind, kind) in ("", "option", option.type) and not held.cell(row, "strike")
        if is_option_symbol(symbol) or not (is_vague or (is_code and option.symbol)):
            continue
        # A broker's own code for an option may follow the ticker and a hash.
        if root := held.cell(row, "underlying") or symbol.partition("#")[0] or option.symbol:
            held.fill(row, "symbol", name if option.symbol else option.under(root))
            taken += [row] * (not is_code)
    held.note("the terms of the listed options in {} were read from their descriptions", taken)
    return found


def doubt_terms(
    held: Holdings,
    named: Iterable[tuple[Row, ListedOption]],
    positions: Mapping[int, Position],
    kind: str,
    scale: int,
    asof: datetime.date,
) -> None:
    """Warn of rows of one `kind` that are not the options `named` in descriptions. `scale` is the listing's."""
    odd = []
    for row, option in named:
        item = positions[row.number].instrument
        has_strike = math.isclose(getattr(item, "strike", 0), option.strike * scale)
        if not (
            kind.endswith(option.type) and has_strike and abs(item.expiry - year_fraction(asof, option.expiry)) < _DAYS
        ):
            odd.append(row)
    held.note("the description in {} gives another type, strike or expiry than the row's own columns", odd)


def doubt_kinds(held: Holdings, rows: Sequence[Row], kind: str) -> None:
    """Warn of `rows` of one `kind` whose descriptions, though they give no terms, are of another."""
    names, is_assumed = held.cells("description", rows), kind == "share" and "type" not in held.columns
    odd = {name for name in set(names) if is_assumed and _NO_SHARE.search(name) and not _FUND.search(name)}
    for name in set(names) if kind == "share" or kind.endswith(("call", "put")) else ():
        rights = {word.lower() for word in _RIGHT.findall(name)}
        if len(rights) == 1 and not kind.endswith(rights.pop()) and not _STRATEGY.search(name):
            odd.add(name)
    held.note(
        f"the descriptions in {{}} are of something else than the {kind.replace('_', ' ')} that was read",
        (row for row, name in zip(rows, names, strict=True) if name in odd),
    )
