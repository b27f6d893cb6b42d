"""The one table reader: finds the header in a file or frame, and the known columns under it."""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

from torchrisk.errors import InputError, listing, suggest
from torchrisk.tables.cells import Grid, uncollected
from torchrisk.tables.cells import Row as Row
from torchrisk.tables.limits import LIMITS, require_within
from torchrisk.tables.sources import File as File
from torchrisk.tables.sources import Source as Source
from torchrisk.tables.sources import grids

Aliases = Mapping[str, Sequence[str]]
"""For a column's own name, the other names that it goes by, the likeliest first."""

HeaderFinder = Callable[[Sequence[Row]], int | None]
"""Picks the header among a file's first rows, if it is there."""

_HEADER_WITHIN = 50
TOTAL = re.compile(r"(.* )?(sub-? ?)?(totals?|sum):?|(sub-? ?)?totals?\b.*|summe|gesamt|totale|totaal", re.IGNORECASE)
_UNIT = re.compile(r"_?[(\[](%|[$€£¥]|usd|eur|gbp|chf|jpy|quantity|years?|p\.a\.)[)\]]$|_?(%)$")
_CURRENCIES = "usd|eur|gbp|gbx|chf|jpy|cad|aud|nzd|hkd|sgd|sek|nok|dkk|inr|cny|zar"
THOUSANDS = re.compile(r"_?[(\[](?:in_)?[$€£¥]?'?(000s?|thousands|k|millions|mm|mn)[)\]]$")
_DECORATION = re.compile(rf"_?[$€£¥#]$|^[$€£¥#]_?|_(in_)?({_CURRENCIES})$|_?[(\[]({_CURRENCIES}|p|pence|local)[)\]]$")
_FOOTER = re.compile(
    r"((date )?downloaded|(report )?(generated|exported|printed|created)( (at|on|by)|:)"
    r"|(data |prices? (are )?)?as (of|at)|(source|notes?|disclaimer):|copyright|©|page \d+|end of) ",
    re.IGNORECASE,
)
FIGURE = re.compile(r"[-+(\u2212$€£¥ ]*+[.,]?\d[\d.,/:' -]*+([eE][-+]?\d+)?[%)$€£¥ ]*")
"""A number or a date in digits, which no title of a column is."""


class Ambiguous(InputError):
    """A cell can be read in two ways. That is a fault of the whole table, and a setting decides it."""


@dataclass
class Table:
    """Trimmed cells under a header. Every row is as long as the header, and none is empty."""

    source: str
    separator: str
    header: list[str]
    rows: list[Row]
    warnings: list[str] = field(default_factory=list)
    percents: set[int] = field(default_factory=set)
    """The known columns whose names say that they are in percent."""
    above: list[Row] = field(default_factory=list)
    """The rows before the header."""

    def where(self, row: Row, column: int | None = None) -> str:
        """A cell or row, as a message should name it."""
        name = "" if column is None else f", column {self.header[column] or column + 1}"
        return f"{self.source}, row {row.number}{name}"

    def columns(
        self, required: Iterable[str], optional: Iterable[str], aliases: Aliases | None = None
    ) -> dict[str, int]:
        """The places of the known columns by name, with a warning of any others that hold something."""
        required = list(required)
        known = [*required, *optional]
        places = self.find(known, aliases or {})
        self.require(required, places)
        self.warn_unused(places.values(), known)
        return places

    def find(
        self, names: Iterable[str], aliases: Aliases, *, skip: Container[int] = (), repeatable: Container[str] = ()
    ) -> dict[str, int]:
        """The places of those of `names` that are there, under their own name or else their first alias.

        A title that is there twice is refused, unless it is that of a `repeatable` name, which takes the first.
        """
        names = list(dict.fromkeys(names))
        titles = ["" if at in skip else key(title) for at, title in enumerate(self.header)]
        keys = [name if name in names else column_key(name) for name in titles]
        places: dict[str, int] = {}
        for name in names:
            others = [alias for alias in aliases.get(name, ()) if alias not in names]
            if found := next((spelling for spelling in (name, *others) if spelling in keys), None):
                self.require_distinct(spelling for spelling in keys if spelling == found and name not in repeatable)
                places[name] = keys.index(found)
        for name in (name for name in names if name not in places):
            free = [at for at, title in enumerate(titles) if title and at not in places.values()]
            spellings = map(_squashed, (name, *aliases.get(name, ())))
            if matches := [at for spelling in spellings for at in free if spelling == loose_key(titles[at])]:
                places[name] = matches[0]
        self.percents |= {at for at in places.values() if "%" in self.header[at]}
        return dict(sorted(places.items(), key=lambda item: item[1]))

    def require(self, names: Iterable[str], places: Mapping[str, int], remedy: str = "") -> None:
        for name in names:
            if name not in places:
                held = listing(map(repr, self.header), 30)
                raise InputError(f"{self.source} needs a column {name!r}. It has {held}{remedy.format(name)}")

    def warn_unused(self, used: Iterable[int], known: Sequence[str] = ()) -> None:
        """Name the other columns that hold something, and what each may be a misspelling of."""
        others = sorted(set(range(len(self.header))) - set(used))
        names = []
        for at in (at for at in others if any(row.cells[at] for row in self.rows)):
            title = key(self.header[at])[:100]
            hint = "" if title in known else suggest(title, (own for own in known if own[0] == title[:1]))
            names.append(repr(self.header[at] or at + 1) + (f" ({hint})" if hint.startswith("Did") else ""))
        if names:
            self.warnings.append(f"{self.source}: columns that were not used: {listing(names, 30)}.")

    def require_distinct(self, names: Iterable[str]) -> None:
        for name, count in Counter(filter(None, names)).most_common(1):
            if count > 1:
                raise InputError(f"{self.source} has {count} columns named {name!r}. Give each a title of its own")

    def drop_total(self, is_data: Callable[[Row], bool], *, anywhere: bool = False) -> None:
        """Leave out a last row, or any row, that is labelled as a total, unless it `is_data` all the same."""
        rows = self.rows if anywhere else self.rows[-1:]
        totals = [row for row in rows if not is_data(row) and any(map(TOTAL.fullmatch, row.cells))]
        self.drop(totals, "taken for a total")

    def drop(self, rows: Sequence[Row], reason: str) -> None:
        """Leave out `rows` with a warning, unless they are all that there is."""
        if 0 < len(rows) < len(self.rows):
            numbers = dict.fromkeys(row.number for row in rows)
            which = f"rows {listing(map(str, numbers), 30)} were" if len(rows) > 1 else f"row {rows[0].number} was"
            self.warnings.append(f"{self.source}, {which} {reason} and left out.")
            self.rows = [row for row in self.rows if row.number not in numbers]


@functools.lru_cache(4096)
def key(name: str) -> str:
    """A column's or type's name in its plain spelling: "Down-Out Call" is down_out_call."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def column_key(name: str) -> str:
    """`key`, without a unit or a footnote's mark.

    >>> column_key("Strike ($)"), column_key("Adj. Close**")
    ('strike', 'adj_close')
    """
    return _UNIT.sub("", key(name)).replace("._", "_").strip("*:.#_<>")


@functools.lru_cache(4096)
def loose_key(name: str) -> str:
    """`column_key` with no spacing or currency, and with an abbreviation spelled out.

    >>> loose_key("Last Price $"), loose_key("Price (cost)"), loose_key("Mkt Val (Market Value)")
    ('lastprice', 'pricecost', 'marketvalue')
    """
    plain = _DECORATION.sub("", THOUSANDS.sub("", column_key(name)))
    short, _, long = plain.partition("(")
    letters = iter(_squashed(long))
    return _squashed(long if long and all(letter in letters for letter in _squashed(short)) else plain)


def _squashed(name: str) -> str:
    return re.sub(r"[^\w%]|_", "", name)


def named_header(*names: str, aliases: Aliases | None = None, least: int = 1) -> HeaderFinder:
    """Finds the first row with the most of `names`, if it has at `least` so many."""
    groups = [{name, *(aliases or {}).get(name, ())} for name in names]
    spellings = [{*group, *map(_squashed, group)} - {""} for group in groups]

    def find(rows: Sequence[Row]) -> int | None:
        keys = ({own(cell[:100]) for own in (key, column_key, loose_key) for cell in row.cells} for row in rows)
        counts = [sum(not held.isdisjoint(group) for group in spellings) for held in keys]
        return counts.index(max(counts)) if max(counts, default=0) >= least else None

    return find


@uncollected()
def read_table(path: Source, find_header: HeaderFinder, expected: str, encoding: str | None = None) -> Table:
    """The table in a text, spreadsheet or Parquet file, or a frame. `expected` describes its header."""
    options, warnings = grids(path, encoding)
    grid, start = choose_grid(options, find_header, expected)
    rows = grid.rows(True)
    *above, (_, header) = islice(rows, start + 1)
    require_within(grid.source, columns=len(header))
    # A header comes again where pages or files were joined.
    body = [row for row in islice(rows, LIMITS["cells"] // len(header) + 1) if row.cells != header]
    require_within(grid.source, cells=len(body) * len(header))
    return tidied(Table(grid.source, grid.separator, header, body, warnings, above=above))


def tidied(table: Table) -> Table:
    """The table without its notes, and with every row as long as the header."""
    if not table.rows:
        raise InputError(f"{table.source} has a header but no rows")
    _drop_notes(table)
    _square(table)
    return table


def choose_grid(
    options: Sequence[Grid], find_header: HeaderFinder, expected: str, within: int = _HEADER_WITHIN
) -> tuple[Grid, int]:
    """The one sheet that has such a header, or the separator that makes it widest; and the header's place."""
    found, widest, source = [], list[str](), options[0].source if options else "the workbook"
    for grid in options:
        rows = list(islice(grid.rows(False), within))
        if (width := max((len(row.cells) for row in rows), default=0)) > len(widest):
            require_within(grid.source, columns=width)
            source, widest = grid.source, max((row.cells for row in rows), key=lambda cells: sum(map(bool, cells)))
        if (start := find_header(rows)) is not None:
            found.append((len(rows[start].cells), grid, start))
    if not found and not widest:
        raise InputError(f"{source} is empty. It needs {expected}")
    if not found:
        seen = listing(repr(cell[:30]) for cell in widest)
        raise InputError(f"{source} has no header with {expected}. Its fullest row is {seen}")
    if len(sheets := list(dict.fromkeys(grid.source for _, grid, _ in found))) > 1:
        raise InputError(f"{len(sheets)} sheets have {expected}. Give one of them as the path: {listing(sheets, 20)}")
    return max(found, key=lambda candidate: candidate[0])[1:]


def _drop_notes(table: Table) -> None:
    """Leave out comments, and the prose that exports put under a table."""
    if sum(map(bool, table.header)) < 2:
        return
    notes = [row for row in table.rows if " " in row.cells[0] and _is_note(row.cells)]
    for row in reversed(table.rows):
        if " " in row.cells[0] and _is_note(row.cells):
            continue
        cells = [cell for cell in row.cells if cell]
        words = [word for word in cells[0].split() if word.rstrip(":.").isalpha()]
        if len(cells) > 1 or not ((len(words) > 3 and not cells[0].isupper()) or re.match(r"\D{4,}: |\*", cells[0])):
            break
        notes.append(row)
    table.drop(sorted(notes), "taken for a note")


def _is_note(cells: Sequence[str]) -> bool:
    if cells[0].startswith("# "):
        return not any(cells[1:])
    return len(cells) - cells.count("") <= 4 and _FOOTER.match(cells[0] + " ") is not None


def _square(table: Table) -> None:
    width = len(table.header)
    named = max(index for index, name in enumerate(table.header) if name) + 1
    uneven = [row for row in table.rows if len(row.cells) != width]
    short = [row for row in uneven if len(row.cells) < named and table.separator]
    for row in uneven:
        if any(row.cells[width:]):
            remedy = (
                f"If a value holds {table.separator!r}, put quotes around it. If a column has no title, give it one"
                if any(map(FIGURE.fullmatch, row.cells))
                else "If another table begins there, save each in a file of its own"
            )
            raise InputError(f"{table.where(row)} has {len(row.cells)} cells under {width} columns. {remedy}")
        row.cells[width:] = [""] * (width - len(row.cells))
    if short:
        rows = listing(str(row.number) for row in short)
        table.warnings.append(f"{table.source}: rows that end early were filled with empty cells: {rows}.")
