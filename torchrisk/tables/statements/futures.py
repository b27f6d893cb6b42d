"""Futures on indexes, from their exchange's symbols."""

import datetime
import re

from torchrisk.tables.cells import Number
from torchrisk.tables.position_columns import TYPE_NAMES
from torchrisk.tables.statements.holdings import Holdings
from torchrisk.tables.table import key

_ROOTS = {"ES": ("SPX", 50), "MES": ("SPX", 5), "NQ": ("NDX", 20), "MNQ": ("NDX", 2), "RTY": ("RUT", 50)}
_ROOTS |= {"M2K": ("RUT", 5), "YM": ("DJI", 5)}
_SYMBOL = re.compile(rf"(/?)({'|'.join(_ROOTS)})([HMUZ])(\d\d?)")


def read_futures(held: Holdings, asof: datetime.date) -> None:
    """Such as ESH6 or /ESH26, which expire on the third Friday."""
    kinds = {text for text in held.distinct("type") if TYPE_NAMES.get(key(text), key(text)) == "future"}
    if not kinds and not any(name.startswith("/") for name in held.distinct("symbol")):
        return
    for row in held.table.rows:
        is_future, match = held.cell(row, "type") in kinds, _SYMBOL.fullmatch(held.cell(row, "symbol"))
        if match and (is_future or (match[1] and not held.cell(row, "type"))):
            (index, size), cycle = _ROOTS[match[2]], 10 ** len(match[4])
            year = asof.year - 1 + (int(match[4]) - asof.year + 1) % cycle
            middle = datetime.date(year, 3 * "HMUZ".index(match[3]) + 3, 15)
            terms = {"id": match[0], "multiplier": Number(float(size)), "type": "future"}
            for name, text in (
                terms | {"expiry": str(middle + datetime.timedelta((4 - middle.weekday()) % 7))}
            ).items():
                held.fill(row, name, held.cell(row, name) or text)
            held.fill(row, "symbol", index)
        elif is_future and held.figure(row, "quantity") and not held.cell(row, "multiplier"):
            held.note("the futures in {} are on one unit each. If they are contracts, add a multiplier", [row])
