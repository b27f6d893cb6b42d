"""Writes traced steps as the source of a Numba kernel."""

from collections.abc import Sequence
from typing import NamedTuple

from torchrisk.kernels.expressions import Expressions
from torchrisk.kernels.tracing import Program
from torchrisk.noise.compiled import TILE

PIECE = 256
"""Paths that go through all the loops of one step together."""

# A processor overlaps the turns of a loop only if they are short. So a step is cut into loops, each with about so
# many instructions of the slow functions.
_LOOP_LENGTH = 20
_LENGTHS = {"exp2": 14, "exp": 15, "sigmoid": 20, "log": 24, "log2": 25, "erfc": 36, "erfcx": 36, "div": 5, "sqrt": 6}


class Row(NamedTuple):
    """A row of the array of some number. A step's table of places says which, in the column `slot`."""

    array: int
    slot: int


Place = Row | int
"""Where a step reads or writes: a row, or the carried value of some number."""


class Body(NamedTuple):
    """One kind of step."""

    program: Program
    reads: Sequence[Place]
    writes: Sequence[Place]


def kernel_source(bodies: Sequence[Body], arrays: int, carried: int) -> tuple[str, int]:
    """A stage `kernel` that takes a tile of paths through every lane's steps, and the size of its `carry`."""
    firsts = [f"numbers[{at}], numbers[{at + 1}]" for at in range(9 + 3 * arrays, 9 + 3 * arrays + 2 * carried, 2)]
    lines = [
        "def kernel(given, start, size):",
        "    numbers = array_at(given, int64)",
        "    samples, lanes, slots, columns = uint64(numbers[0]), numbers[1], numbers[2], numbers[3]",
        "    firsts, kinds = array_at(numbers[4], int64), array_at(numbers[5], int64)",
        "    places, terms = array_at(numbers[6], uint64), array_at(numbers[7], float32)",
        "    carry = array_at(numbers[8], float32)",
        *(f"    a{array}, stride{array} = rows_at(numbers, {9 + 3 * array}, start)" for array in range(arrays)),
        "    for lane in range(lanes):",
        *(
            f"        spread(carry, uint64({number * TILE}), {own}, lane, start, size, samples)"
            for number, own in enumerate(firsts)
        ),
        "        for step in range(firsts[lane], firsts[lane + 1]):",
    ]
    steps = [_Step(body, f"k{kind}", carried * TILE) for kind, body in enumerate(bodies)]
    for kind, step in enumerate(steps):
        lines += [f"{' ' * 12}if kinds[step] == {kind}:", *(" " * 16 + line for line in step.lines())]
    return "\n".join(lines) + "\n", carried * TILE + PIECE * max(len(step.kept) for step in steps)


class _Step:
    """The loops of one body. What a later loop needs of an earlier one is `kept` in `carry`, from `first` on."""

    def __init__(self, body: Body, prefix: str, first: int) -> None:
        self._body, self._prefix, self._first, self._operations = body, prefix, first, body.program.operations
        expressions = Expressions(body.program, prefix)
        self._texts, self._flags, self._number = expressions.texts, expressions.flags, expressions.number
        self._loops, length = [list[int]()], 0
        for at in self._texts:
            own = _LENGTHS.get(self._operations[at].name, 0)
            if length >= _LOOP_LENGTH // 2 and (own or length >= _LOOP_LENGTH):
                self._loops, length = [*self._loops, []], 0
            self._loops[-1].append(at)
            length += own
        self._needs = [{own for at in loop for own in self._operations[at].arguments} - {*loop} for loop in self._loops]
        self._needs[-1] |= {*body.program.outputs} - {*self._loops[-1]}
        self.kept = sorted(set().union(*self._needs) & self._texts.keys())

    def lines(self) -> list[str]:
        body, prefix = self._body, self._prefix
        rows = sorted({place for place in (*body.reads, *body.writes) if isinstance(place, Row)})
        lines = [f"{prefix}r{array}_{slot} = places[step * slots + {slot}] * stride{array}" for array, slot in rows]
        constants = ((at, own.arguments[0]) for at, own in enumerate(self._operations) if own.name == "constant")
        lines += [f"{prefix}v{at} = terms[step * columns + {column}]" for at, column in constants]
        lines += [
            f"for piece in range(uint64(0), size, uint64({PIECE})):",
            f"    count = min(uint64({PIECE}), size - piece)",
        ]
        for loop, needs in zip(self._loops, self._needs, strict=True):
            inside = [
                f"{prefix}v{at} = {self._fetched(at)}"
                for at in sorted(needs)
                if self._operations[at].name != "constant"
            ]
            inside += [f"{prefix}v{at} = {self._texts[at]}" for at in loop]
            inside += [f"{self._store(at)} = {self._number(at)}" for at in loop if at in self.kept]
            # Nothing is overwritten before the last loop, so each can read what the step was given.
            for place, at in zip(body.writes, body.program.outputs, strict=True) if loop is self._loops[-1] else ():
                inside.append(f"{self._element(place)} = {self._number(at)}")
            lines += ["    for path in range(count):", *(f"        {line}" for line in inside or ["pass"])]
        return lines

    def _fetched(self, at: int) -> str:
        if at not in self._texts:
            return self._element(self._body.reads[self._operations[at].arguments[0]])
        return f"{self._store(at)} != ZERO" if at in self._flags else self._store(at)

    def _store(self, at: int) -> str:
        return f"carry[uint64({self._first + self.kept.index(at) * PIECE}) + path]"

    def _element(self, place: Place) -> str:
        if isinstance(place, Row):
            return f"a{place.array}[{self._prefix}r{place.array}_{place.slot} + piece + path]"
        return f"carry[uint64({place * TILE}) + piece + path]"
