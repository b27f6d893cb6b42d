"""Writes traced steps as the source of a Numba kernel."""

from collections.abc import Sequence
from typing import NamedTuple

from torchrisk.kernels.tracing import NotTraceableError, Program

TILE = 512
"""Paths that go through all of a lane's steps together, so that what they carry stays in the nearest cache."""

_NUMBERS = {
    **{"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}", "neg": "-{}", "abs": "abs({})"},
    **{"square": "{0} * {0}", "reciprocal": "ONE / {}", "sqrt": "np.sqrt({})", "rsqrt": "ONE / np.sqrt({})"},
    **{"exp2": "exp2({})", "exp": "exp2(LOG2_E * {})", "log": "log({})", "log2": "LOG2_E * log({})"},
    **{"erfc": "erfc({})", "erfcx": "erfcx({})", "sigmoid": "ONE / (ONE + exp2(-LOG2_E * {}))"},
    **{"maximum": "maximum({}, {})", "minimum": "minimum({}, {})", "clamp": "minimum(maximum({}, {}), {})"},
    **{"relu": "ZERO if {0} < ZERO else {0}", "sign": "ONE if {0} > ZERO else -ONE if {0} < ZERO else {0}"},
    **{"pow": "{} ** {}", "lerp": "{0} + {2} * ({1} - {0})", "addcmul": "{} + {} * {}", "to": "{}", "same": "{}"},
    **{"zeros_like": "ZERO * abs({})", "ones_like": "ONE + ZERO * {}"},
}
_COMPARISONS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_LOGIC = {"and": "{} & {}", "or": "{} | {}", "invert": "not {}", "mul": "{} & {}", "add": "{} | {}", "same": "{}"}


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


def kernel_source(bodies: Sequence[Body], arrays: int, carried: int) -> str:
    """A function `kernel` that takes each tile of paths through every lane's steps."""
    given = [*(f"a{array}" for array in range(arrays)), *(f"c{number}" for number in range(carried))]
    lines = [
        f"def kernel(paths, samples, firsts, kinds, places, terms, carry, {', '.join(given)}):",
        f"    for tile in range((paths + {TILE - 1}) // {TILE}):",
        f"        start, size = uint64(tile * {TILE}), uint64(min({TILE}, paths - tile * {TILE}))",
        "        for lane in range(len(firsts) - 1):",
        *(
            f"            spread(carry, uint64({number * TILE}), c{number}, lane, start, size, uint64(samples))"
            for number in range(carried)
        ),
        "            for step in range(firsts[lane], firsts[lane + 1]):",
    ]
    for kind, body in enumerate(bodies):
        lines += [f"{' ' * 16}if kinds[step] == {kind}:", *(" " * 20 + line for line in _loop(body, f"k{kind}"))]
    return "\n".join(lines) + "\n"


def _loop(body: Body, prefix: str) -> list[str]:
    def element(place: Place) -> str:
        if isinstance(place, Row):
            return f"a{place.array}[{prefix}r{place.slot} + path]"
        return f"carry[uint64({place * TILE}) + path]"

    def number(operation: int) -> str:
        return f"(ONE if {prefix}v{operation} else ZERO)" if operation in flags else f"{prefix}v{operation}"

    def flag(operation: int) -> str:
        return f"{prefix}v{operation}" if operation in flags else f"({prefix}v{operation} != ZERO)"

    slots = sorted({place.slot for place in (*body.reads, *body.writes) if isinstance(place, Row)})
    before = [f"{prefix}r{slot} = uint64(places[step, {slot}] * paths) + start" for slot in slots]
    inside, flags, operations = [], set[int](), body.program.operations
    for at, (name, arguments) in enumerate(operations):
        if name == "constant":
            before.append(f"{prefix}v{at} = terms[step, {arguments[0]}]")
            continue
        if name == "pow" and operations[arguments[1]].name == "constant":
            exponent = body.program.constants[operations[arguments[1]].arguments[0]]
            name = {2.0: "square", 0.5: "sqrt"}.get(exponent, name) if isinstance(exponent, float) else name
        if name == "input":
            text = element(body.reads[arguments[0]])
        elif name in _COMPARISONS:
            text = f" {_COMPARISONS[name]} ".join(map(number, arguments))
            flags.add(at)
        elif name in _LOGIC and (name not in _NUMBERS or flags.issuperset(arguments)):
            text = _LOGIC[name].format(*map(flag, arguments))
            flags.add(at)
        elif name == "where" and len(arguments) == 3:
            text = f"{number(arguments[1])} if {flag(arguments[0])} else {number(arguments[2])}"
        elif name in _NUMBERS:
            text = _NUMBERS[name].format(*map(number, arguments))
        else:
            raise NotTraceableError(name)
        inside.append(f"{prefix}v{at} = {text}")
    inside += [f"{element(place)} = {number(at)}" for place, at in zip(body.writes, body.program.outputs, strict=True)]
    return [*before, "for path in range(size):", *(f"    {line}" for line in inside or ["pass"])]
