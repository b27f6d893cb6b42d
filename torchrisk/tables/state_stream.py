"""States for a monitor, a row at a time: from a table, or from a stream of delimited or JSON lines."""

import contextlib
import json
import re
import sys
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from torchrisk.errors import InputError, flag, listing
from torchrisk.monitoring.feed import Feed
from torchrisk.names import Names
from torchrisk.proxies import Monitor
from torchrisk.tables.cells import Row
from torchrisk.tables.dates import Dates, looks_like_date
from torchrisk.tables.delimited import SEPARATORS
from torchrisk.tables.lines import LONGEST_LINE, split, text_lines
from torchrisk.tables.numbers import MISSING, Numbers
from torchrisk.tables.sources import grids
from torchrisk.tables.table import Table, column_key, key

_HEADER_WITHIN = 50
_LOOK_AHEAD = 1000
_TIMES = ("time", "timestamp", "datetime", "date", "t")
_CLOCK = re.compile(r"[T ]\s*(\d\d?):(\d\d)(?::(\d\d))?\s*([ap]m)?", re.IGNORECASE)
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"\x1f\x8b")


class State(NamedTuple):
    row: int
    time: float
    values: Any
    """The factors [factors], checked."""
    threshold: float | None = None
    notes: dict[str, Any] | None = None
    """What was assumed of factors that the row left out."""


class BadRow(NamedTuple):
    row: int
    error: str


def read_states(
    path: str,
    monitor: Monitor,
    *,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    feed: Feed | None = None,
) -> Iterator[State | BadRow]:
    """Each row of the file, or with the path "-" of standard input, as soon as it has arrived."""
    dayfirst = None if dayfirst is None else flag("dayfirst", dayfirst)
    feed = feed or Feed(monitor)
    source, is_file = "standard input" if path == "-" else path, path != "-" and Path(path).is_file()
    if path != "-" and (not Path(path).exists() or (is_file and _is_binary(path))):
        options = grids(path, encoding)[0]
        found = [grid for grid in options if any(_columns(row.cells, monitor) for row in islice(grid.rows(False), 50))]
        if len({grid.source for grid in found}) > 1:
            raise InputError(f"several sheets hold states. Give one as the path: {listing(g.source for g in found)}")
        grid = (found or options)[0]
        yield from _table_states(grid.source, grid.separator, grid.rows(True), feed, decimal, dayfirst, _LOOK_AHEAD)
        return
    try:
        opened = contextlib.nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path") from None
    with opened as stream:
        lines, seen = text_lines(stream, encoding), []
        for number, line in islice(lines, _HEADER_WITHIN):
            seen.append((number, line))
            if line.lstrip().startswith("{"):
                yield from (_json_state(source, *item, feed) for item in chain(seen, lines))
                return
            if marks := [mark for mark in SEPARATORS if _columns(split(line, mark), monitor)]:
                break
        else:
            marks = [max(SEPARATORS, key=lambda mark: sum(text.count(mark) for _, text in seen))]
        rows = (Row(number, split(line, marks[0])) for number, line in chain(seen, lines))
        yield from _table_states(source, marks[0], rows, feed, decimal, dayfirst, _LOOK_AHEAD * is_file)


def last_state(path: str, monitor: Monitor, **spelling: Any) -> tuple[float, Any]:
    last: State | BadRow | None = None
    for last in read_states(path, monitor, **spelling):  # noqa: B007
        pass
    if not isinstance(last, State):
        raise InputError(last.error if last else f"{path} has a header but no rows")
    return last.time, last.values


def _is_binary(path: str) -> bool:
    with contextlib.suppress(OSError), Path(path).open("rb") as file:
        return file.read(4).startswith(_BINARY)
    return False


def _columns(header: list[str], monitor: Monitor) -> list[int | None] | None:
    """The places of the time and of each factor, if this row names the time and any factor."""
    exact, plain = Names(header), Names(map(column_key, header))
    places = [exact.find(name) if exact.find(name) is not None else plain.find(key(name)) for name in monitor.factors]
    times = [place for name in _TIMES for place, cell in enumerate(header) if column_key(cell) == name]
    times = [place for place in times if place not in places]
    return [times[0], *places] if times and any(place is not None for place in places) else None


def _table_states(
    source: str,
    separator: str,
    rows: Iterable[Row],
    feed: Feed,
    decimal: str | None,
    dayfirst: bool | None,
    ahead: int,
) -> Iterator[State | BadRow]:
    """`ahead` rows may be read before the first is answered, to see how numbers and dates are spelled."""
    monitor = feed.monitor
    rows, fullest = (row for row in rows if any(row.cells) and row.cells != ["```"]), list[str]()
    for _, header in islice(rows, _HEADER_WITHIN):
        if places := _columns(header, monitor):
            break
        fullest = header if len(header) > len(fullest) else fullest
    else:
        found = f"Its fullest row is {listing(repr(cell[:30]) for cell in fullest)}" if fullest else "It is empty"
        raise InputError(f"{source} has no header with 'time' and the factors {listing(monitor.factors)}. {found}")
    needed = zip(monitor.factors, monitor.lives, places[1:], strict=True)
    missing = [repr(name) for name, life, place in needed if place is None and life == [0, monitor.horizon]]
    if missing and not feed.partial:
        raise InputError(f"{source} needs a column for each factor, and lacks {listing(missing)}")
    places += [next((at for at, own in enumerate(header) if key(own) == "threshold" and at not in places), None)]
    used = [place for place in places if place is not None]
    first = list(islice(rows, ahead))
    table = Table(source, separator, header, [row for row in first if len(row.cells) > max(used)])
    table.require_distinct(cell for cell in header if cell in {header[place] for place in used})

    def readers(seen: Table) -> tuple[Numbers, Dates]:
        return Numbers(seen, used, decimal), Dates(seen, used[:1], dayfirst)

    shown = readers(table)
    for row in chain(first, rows):
        if row.cells == header:
            continue
        try:
            if len(row.cells) <= max(used) or any(row.cells[len(header) :]):
                size = "is too long" if len(row.cells[0]) >= LONGEST_LINE else f"has {len(row.cells)} cells"
                raise InputError(f"{table.where(row)} {size}, under {len(header)} columns")
            own, dates = shown if table.rows else readers(Table(source, separator, header, [row]))
            cells = [None if at is None or row.cells[at].lower() in MISSING else own.read(row, at) for at in places[1:]]
            time = _time(row, used[0], own, dates)
        except InputError as error:
            yield BadRow(row.number, str(error))
        else:
            yield _checked(source, row.number, feed, time, cells[:-1], cells[-1])


def _time(row: Row, column: int, numbers: Numbers, dates: Dates) -> float | str:
    """Years, or a date and its time of day in ISO form."""
    if not looks_like_date(cell := row.cells[column]):
        return numbers.read(row, column)
    date = dates.read(row, column)
    if (clock := _CLOCK.search(cell)) is None:
        return date.isoformat()
    hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
    return f"{date}T{hour:02}:{clock[2]}:{clock[3] or '00'}"


def _json_state(source: str, number: int, line: str, feed: Feed) -> State | BadRow:
    try:
        fields = json.loads(line)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        return BadRow(number, f"{source}, row {number} is not a JSON object, as the first line is")
    return _checked(source, number, feed, feed.monitor.rules.time_of(fields), fields)


def _checked(
    source: str, number: int, feed: Feed, time: Any, state: Any, threshold: float | None = None
) -> State | BadRow:
    try:
        whole, notes = feed.filled(time, state, known := dict(feed.known))
        threshold = feed.monitor.rules.threshold_of(state) if threshold is None else threshold
        found, feed.known = State(number, *feed.monitor.checked(time, whole), threshold, notes), known
        return found
    except InputError as error:
        return BadRow(number, f"{source}, row {number}: {error}")
