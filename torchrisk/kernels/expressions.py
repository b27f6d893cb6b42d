"""A traced program's operations as Python expressions, which both Numba and Triton compile.

The functions that they call are in `functions` for a CPU, and in `triton_functions` for a GPU.
"""

from torchrisk.kernels.tracing import NotTraceableError, Program

_NUMBERS = {
    **{"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}", "neg": "-{}", "abs": "size_of({})"},
    **{"square": "{0} * {0}", "reciprocal": "ONE / {}", "sqrt": "sqrt({})", "rsqrt": "ONE / sqrt({})"},
    **{"exp2": "exp2({})", "exp": "exp2(LOG2_E * {})", "log": "log({})", "log2": "LOG2_E * log({})"},
    **{"erfc": "erfc({})", "erfcx": "erfcx({})", "sigmoid": "ONE / (ONE + exp2(-LOG2_E * {}))"},
    **{"maximum": "maximum({}, {})", "minimum": "minimum({}, {})", "clamp": "minimum(maximum({}, {}), {})"},
    **{"relu": "floor({}, ZERO)", "sign": "where({0} > ZERO, ONE, where({0} < ZERO, -ONE, {0}))"},
    **{"pow": "power({}, {})", "lerp": "{0} + {2} * ({1} - {0})", "addcmul": "{} + {} * {}", "to": "{}", "same": "{}"},
    **{"zeros_like": "ZERO * size_of({})", "ones_like": "ONE + ZERO * {}"},
}
# A bound that is a constant is no NaN, which saves a test.
_BY_CONSTANTS = {"maximum": "floor({}, {})", "minimum": "cap({}, {})", "clamp": "cap(floor({}, {}), {})"}
_COMPARISONS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_LOGIC = {"and": "{} & {}", "or": "{} | {}", "invert": "~{}", "mul": "{} & {}", "add": "{} | {}", "same": "{}"}


class Expressions:
    """`texts` has one for each operation but the inputs and constants. Those among the `flags` are truth values."""

    def __init__(self, program: Program, prefix: str) -> None:
        self._program, self._prefix = program, prefix
        self.flags: set[int] = set()
        given = "input", "constant"
        self.texts = {at: self._text(at) for at, own in enumerate(program.operations) if own.name not in given}

    def name(self, at: int) -> str:
        """The variable that holds an operation's result."""
        return f"{self._prefix}v{at}"

    def number(self, at: int) -> str:
        return f"where({self.name(at)}, ONE, ZERO)" if at in self.flags else self.name(at)

    def _flag(self, at: int) -> str:
        return self.name(at) if at in self.flags else f"({self.name(at)} != ZERO)"

    def _text(self, at: int) -> str:
        operations = self._program.operations
        name, arguments = operations[at]
        is_constant = [operations[own].name == "constant" for own in arguments]
        if name == "pow" and is_constant[1]:
            exponent = self._program.constants[operations[arguments[1]].arguments[0]]
            name = {2.0: "square", 0.5: "sqrt"}.get(exponent, name) if isinstance(exponent, float) else name
        numbers = list(map(self.number, arguments))
        if name in _COMPARISONS:
            self.flags.add(at)
            return f" {_COMPARISONS[name]} ".join(numbers)
        if name in _LOGIC and (name not in _NUMBERS or self.flags.issuperset(arguments)):
            self.flags.add(at)
            return _LOGIC[name].format(*map(self._flag, arguments))
        if name == "where" and len(arguments) == 3:
            return f"where({self._flag(arguments[0])}, {numbers[1]}, {numbers[2]})"
        if name in _BY_CONSTANTS and all(is_constant[1:]):
            return _BY_CONSTANTS[name].format(*numbers)
        if name not in _NUMBERS:
            raise NotTraceableError(name)
        return _NUMBERS[name].format(*numbers)
