"""Writes traced steps as the source of a Triton kernel, in which each thread takes one path through every lane."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from torchrisk.kernels.expressions import Expressions
from torchrisk.kernels.source import Body, Place, Row

_NOISE = "table, directions, entries, weights"


class Steps(NamedTuple):
    """What the source of a scan turns on."""

    bodies: Sequence[Body]
    arrays: Sequence[str]
    carried: int
    places: int
    terms: int
    """The columns of these two tables."""


def triton_source(
    steps: Steps, held: Sequence[str], feeds: Sequence[Steps], fed: Mapping[tuple[int, int], int], dtype: str
) -> tuple[str, list[str]]:
    """A function `kernel`, and its arguments that are whole numbers. Only the `held` arrays are in memory.

    Each of the `feeds` is the model of one of a contract's symbols. It reads normals, and what it writes stays in
    registers for the `steps` to read. `fed` maps a step's kind and slot to the number of the feed.
    """
    numbers, given = ["paths", "samples", "lanes"], ["firsts", "kinds", "places", "terms"]

    def strided(name: str) -> None:
        numbers.extend([f"{name}_down", f"{name}_across"])
        given.extend([name, *numbers[-2:]])

    def first(name: str, lane: str) -> str:
        strided(f"{name}_first")
        return (
            f"{name} = tl.load({name}_first + {lane} * {name}_first_down + scenario * {name}_first_across).to({dtype})"
        )

    for name in held:
        strided(f"a{steps.arrays.index(name)}")
    opening, advancing = [first(f"c{at}", "lane") for at in range(steps.carried)], []
    for number, feed in enumerate(feeds):
        own = f"f{number}"
        given += [f"{own}_{name}" for name in ("lanes", "spans", "kinds", "places", "terms")]
        opening += [f"{own}_lane = tl.load({own}_lanes + lane).to(tl.int64)"]
        opening += [first(f"{own}c{at}", f"{own}_lane") for at in range(feed.carried)]
        opening += [f"{own}a{at} = ZERO" for at in range(len(feed.arrays))]
        advancing += [
            f"for {own}_step in range(tl.load({own}_spans + 2 * step), tl.load({own}_spans + 2 * step + 1)):",
            *_indented(_branches(feed, own, _from_noise, _to_register)),
        ]

    def element(row: Row, place: str) -> str:
        return f"a{row.array} + {place}.to(tl.int64) * a{row.array}_down + path * a{row.array}_across"

    def read(prefix: str, kind: int, row: Row, place: str) -> str:
        if (name := steps.arrays[row.array]) in held:
            return f"tl.load({element(row, place)})"
        return f"f{fed[kind, row.slot]}a{feeds[fed[kind, row.slot]].arrays.index(name)}"

    def write(prefix: str, row: Row, place: str, value: str) -> str:
        return f"tl.store({element(row, place)}, {value}, mask=is_live)"

    given += [_NOISE, "NOISE: tl.constexpr", "IS_MIXED: tl.constexpr"] * bool(feeds)
    lines = [
        "place = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)",
        "is_live, path = place < paths, tl.minimum(place, paths - 1)",
        f"scenario, ZERO = path // samples, tl.full([TILE], 0, {dtype})",
        "ONE, LOG2_E = ZERO + 1, ZERO + LOG2_OF_E",
        *["scramble, point = located(table, path, NOISE)"] * bool(feeds),
        "for lane_number in range(lanes):",
        "    lane = tl.cast(lane_number, tl.int64)",
        *_indented(opening),
        "    for step in range(tl.load(firsts + lane), tl.load(firsts + lane + 1)):",
        *_indented(_indented([*advancing, *_branches(steps, "", read, write)])),
    ]
    head = f"def kernel({', '.join([*numbers[:3], *given])}, TILE: tl.constexpr):"
    return "\n".join([head, *_indented(lines), ""]), numbers


def _from_noise(prefix: str, kind: int, row: Row, place: str) -> str:
    return f"mixed_normal({_NOISE}, {place}, paths, scramble, point, NOISE, IS_MIXED)"


def _to_register(prefix: str, row: Row, place: str, value: str) -> str:
    return f"{prefix}a{row.array} = {value}"


def _branches(
    steps: Steps, prefix: str, read: Callable[[str, int, Row, str], str], write: Callable[[str, Row, str, str], str]
) -> Iterator[str]:
    """The step in hand, of whichever kind it is."""
    own = f"{prefix}_" * bool(prefix)

    def entry(table: str, columns: int, column: int) -> str:
        return f"tl.load({own}{table} + tl.cast({own}step, tl.int64) * {columns} + {column})"

    def fetched(kind: int, place: Place) -> str:
        if isinstance(place, Row):
            return read(prefix, kind, place, entry("places", steps.places, place.slot))
        return f"{prefix}c{place}"

    for kind, body in enumerate(steps.bodies):
        texts, lines = Expressions(body.program, f"{prefix}k{kind}"), []
        for at, (name, arguments) in enumerate(body.program.operations):
            if name == "constant":
                lines.append(f"{texts.name(at)} = {entry('terms', steps.terms, arguments[0])}")
            else:
                lines.append(f"{texts.name(at)} = {texts.texts.get(at) or fetched(kind, body.reads[arguments[0]])}")
        for place, at in zip(body.writes, body.program.outputs, strict=True):
            # What a loop carries must keep its shape, and a constant has none.
            value = texts.number(at) + " + ZERO" * (body.program.operations[at].name == "constant")
            if isinstance(place, Row):
                lines.append(write(prefix, place, entry("places", steps.places, place.slot), value))
            else:
                lines.append(f"{prefix}c{place} = {value}")
        if lines:
            yield f"if tl.load({own}kinds + {own}step) == {kind}:"
            yield from _indented(lines)


def _indented(lines: Iterator[str] | Sequence[str]) -> list[str]:
    return [f"    {line}" for line in lines]
