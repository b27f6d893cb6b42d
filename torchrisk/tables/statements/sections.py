"""Cuts a statement into its tables, and keeps those of holdings."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice, pairwise
from typing import NamedTuple

from torchrisk.errors import InputError, listing
from torchrisk.tables.cells import Grid, Row
from torchrisk.tables.limits import LIMITS, require_within
from torchrisk.tables.sources import Source, grids
from torchrisk.tables.table import FIGURE, Aliases, Table, choose_grid, key, loose_key, named_header, tidied

_EXPECTED = "the columns symbol, type and quantity"
# A statement may list trades and cash for pages before its holdings.
_HEADER_WITHIN = 10_000
_DIGITS = frozenset("0123456789")
_TITLE_WORD = re.compile(
    r"(^|_)(symbol|ticker|quantity|qty|price|value|date|time|description|amount|type|currency|account|balance|name"
    r"|shares|total|security|instrument|strike|cost|proceeds|fees?|mark|code|number|order|p/l)(_?[$%#])?$"
)
_OTHER_TITLE = re.compile(
    r"[\D]*\b(trades|transactions?|orders?|activity|dividends|transfers|accruals|losses|performance|watch ?list"
    r"|actions|lent|borrowed|lots?)( (history|summary|details?))?:?|closed\b.*|realized\b.*|.* history",
    re.IGNORECASE,
)
_OPEN_TITLE = re.compile(r".*\bopen positions", re.IGNORECASE)
_TRADE_COLUMNS = {
    *("exectime", "timeplaced", "poseffect", "proceeds", "tprice", "commfee", "transactiontype", "netamount"),
    *("principalamount", "transcode", "rundate", "activitydate", "ibcommission", "tradedate", "datetime", "action"),
}


class _Section(NamedTuple):
    title: Row | None
    header: Row
    rows: list[Row]

    @property
    def name(self) -> str:
        """Some statements begin every row with its table's name, and Header or Data."""
        if self.header.cells[1:2] == ["Header"]:
            return self.header.cells[0]
        return "" if self.title is None else "".join(self.title.cells)

    def __str__(self) -> str:
        return f"{self.name[:40] + ' in ' if self.name else ''}rows {self.header.number} to {self.rows[-1].number}"


def read_holdings(source: Source, aliases: Aliases, encoding: str | None) -> tuple[list[Table], list[str]]:
    """The tables of holdings, of which there is at least one, and warnings. Those under one header are joined."""
    options, warnings = grids(source, encoding)
    grid, start = _first_header(options, aliases)
    # Too many rows are refused before any is kept.
    most = LIMITS["positions"] + min(_HEADER_WITHIN, LIMITS["positions"])
    if grid.has_more_than(most):
        require_within(grid.source, positions=most)
    width = len(next(islice(grid.rows(False), start, None)).cells)
    require_within(grid.source, columns=width)
    rows = list(islice(grid.rows(True), start + LIMITS["cells"] // width + 2))
    require_within(grid.source, cells=(len(rows) - start - 1) * width)
    sections = _sections(rows, start, aliases)
    kept = _of_holdings([item for item in sections if item.rows], aliases) or [
        item for item in sections if item.header is rows[start]
    ]
    if others := [str(item) for item in sections if item.rows and not any(item is own for own in kept)]:
        warnings.append(f"{grid.source}: tables that are not of holdings were left out: {listing(others, 12)}.")
    tables: dict[tuple[str, ...], Table] = {}
    for item in kept:
        titles = _titles(item.header)
        table = tables.setdefault(titles, Table(grid.source, grid.separator, item.header.cells, []))
        # A title may say that its positions are short, so it stays as a heading.
        if item.name and (table.rows or "short" in item.name.lower()):
            table.rows.append(Row((item.title or item.header).number, [item.name, *[""] * (len(table.header) - 1)]))
        table.rows += item.rows
        if item.header.cells[1:2] == ["Header"]:
            table.drop([row for row in item.rows if row.cells[1:2] == ["Notes"]], "taken for a note")
    require_within(grid.source, positions=sum(len(table.rows) for table in tables.values()))
    return list(map(tidied, tables.values())), warnings


def _first_header(options: Sequence[Grid], aliases: Aliases) -> tuple[Grid, int]:
    find = named_header("symbol", "type", "quantity", aliases=aliases, least=2)
    for own in (find, named_header("type", "currency", "fixed_rate", aliases=aliases, least=3)):
        with suppress(InputError):
            return choose_grid(options, own, _EXPECTED)
    return choose_grid(options, find, _EXPECTED, _HEADER_WITHIN)


def _sections(rows: list[Row], start: int, aliases: Aliases) -> list[_Section]:
    """`start` is the place of one header. Every other has no figure, so rows with a quantity need no second look."""
    first = rows[start].cells
    size = Table("", "", first, []).find(["quantity"], aliases, repeatable=["quantity"]).get("quantity", 0)
    odd = [at for at, row in enumerate(rows) if len(row.cells) <= size or row.cells[size][-1:] not in _DIGITS]
    is_header = named_header("symbol", "quantity", aliases=aliases, least=2)
    heads = {start}
    for at in odd:
        filled = [cell for cell in rows[at].cells if cell]
        if len(filled) < 2 or any(map(FIGURE.fullmatch, filled)):
            continue
        stands_apart = not at or rows[at].number > rows[at - 1].number + 1 or _is_title(rows[at - 1])
        words = sum(bool(_TITLE_WORD.search(key(cell))) for cell in filled)
        if (
            rows[at].cells == first
            or rows[at].cells[1] == "Header"
            or is_header([rows[at]]) is not None
            or words == len(filled) > 2
            or (words >= max(2, len(filled) / 4) and (stands_apart or len(rows[at].cells) != len(rows[at - 1].cells)))
        ):
            heads.add(at)
    sections, title = list[_Section](), None
    for at, end in pairwise([*sorted(heads), len(rows)]):
        title = rows[at - 1] if not sections and at and _is_title(rows[at - 1]) else title
        body, following = rows[at + 1 : end], None
        while body and end < len(rows) and _is_title(body[-1]):
            following = following or body[-1]
            body.pop()
        sections.append(_Section(title, rows[at], body))
        title = following
    return sections


def _is_title(row: Row) -> bool:
    """Whether the row is one piece of text, and no ticker."""
    filled = [cell for cell in row.cells if cell]
    return len(filled) == 1 and not re.fullmatch(r"[A-Z\d./^$-]{1,6}|.*\d{6}[CP][\d.]+", filled[0])


def _titles(header: Row) -> tuple[str, ...]:
    return tuple(",".join(map(key, header.cells)).rstrip(",").split(","))


def _of_holdings(sections: Sequence[_Section], aliases: Aliases) -> list[_Section]:
    """Those with symbols and quantities, but for any of trades and the like. If there are only those, the first."""
    find = named_header("symbol", "quantity", aliases=aliases, least=2)
    fitting = [item for item in sections if find([item.header]) is not None]
    if len({(_titles(item.header), bool(_OTHER_TITLE.fullmatch(item.name))) for item in fitting}) == 1:
        return fitting
    titled = [item for item in fitting if not _OTHER_TITLE.fullmatch(item.name)]
    held = [item for item in titled if _TRADE_COLUMNS.isdisjoint(map(loose_key, item.header.cells))]
    named = [item for item in fitting if item.header.cells[1:2] == ["Header"] and _OPEN_TITLE.fullmatch(item.name)]
    best = named or held or titled
    return best or [item for item in fitting if _titles(item.header) == _titles(fitting[0].header)]
