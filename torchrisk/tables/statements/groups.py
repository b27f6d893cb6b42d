"""Rows that take their symbol from a row above, as options that are listed under their underlying."""

import operator
import re
from collections.abc import Callable

from torchrisk.tables.dates import looks_like_date
from torchrisk.tables.option_symbols import is_option_symbol, rootless_option
from torchrisk.tables.statements.holdings import Holdings
from torchrisk.tables.statements.other_rows import CASH
from torchrisk.tables.table import Row

_TICKER = re.compile(r"[A-Z\d$^/.][A-Z\d./-]{0,7}")
_ENDS_AS_OPTION = operator.methodcaller("endswith", tuple("CPLTcplt"))


def complete_groups(held: Holdings, is_known: Callable[[str], bool]) -> list[Row]:
    """Give each such row its whole symbol. The rows that only head a group are left out, and returned.

    A symbol that `is_known` to the market is never taken for a company's name.
    """
    rows, symbols, sizes = held.table.rows, held.cells("symbol"), held.cells("quantity")
    rootless = {
        name: found for name in held.distinct("symbol") if _ENDS_AS_OPTION(name) and (found := rootless_option(name))
    }
    if not rootless and "" not in held.distinct("symbol") and all(sizes):
        return []
    # One option with no symbol is likelier a slip than a layout.
    options = [bool(symbol) for symbol, strike in zip(symbols, held.cells("strike"), strict=True) if strike]
    lists_options = len(options) > 1 and not any(options)
    heads, completed = dict[int, Row](), []
    head, root = None, ""
    for at, (row, symbol, size) in enumerate(zip(rows, symbols, sizes, strict=True)):
        follows = head is not None and rows[at - 1] is head
        is_name = (
            follows and (" " in symbol or bool(rootless)) and not (is_option_symbol(symbol) or CASH.fullmatch(symbol))
        )
        is_name = is_name and bool(size) and (symbol == root or not is_known(symbol))
        is_bare = head is not None and not held.cell(head, "quantity")
        if _TICKER.fullmatch(symbol) and not (
            CASH.fullmatch(symbol) or looks_like_date(symbol) or (is_bare and is_name)
        ):
            head, root = row, symbol
            continue
        if head is None or not size:
            continue
        if symbol in rootless:
            option, multiplier = rootless[symbol]
            held.fill(row, "symbol", option.under(root))
            if multiplier not in ("", "100") and not held.cell(row, "multiplier"):
                held.fill(row, "multiplier", multiplier)
        elif (not symbol and (is_bare or (lists_options and held.cell(row, "strike")))) or (is_bare and is_name):
            held.fill(row, "symbol", root)
        elif rootless and symbol and is_name and size == held.cell(head, "quantity"):
            held.fill(row, "symbol", root)
            is_bare = True
        elif not (is_bare and symbol.lstrip("-+. ").startswith(root) and is_option_symbol(symbol)):
            continue
        heads |= {head.number: head} if is_bare else {}
        completed += [row] * (held.cell(row, "symbol") != symbol)
    held.note("the symbol of {} was taken from the row that heads its group", completed)
    held.table.drop(list(heads.values()), "taken for the head of a group")
    return list(heads.values())
