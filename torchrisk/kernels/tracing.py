"""Records elementwise torch code as a plain program.

Only what differs from path to path is traced. Everything else stays a real tensor or number, so torch works it out
at once, and it enters the program as a constant.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx

_SPELLINGS = {
    **{"truediv": "div", "true_divide": "div", "clip": "clamp", "max": "maximum", "min": "minimum"},
    **{"logical_and": "and", "logical_or": "or", "logical_not": "invert"},
    **{"special_erfc": "erfc", "special_erfcx": "erfcx", "float": "to", "double": "to", "type_as": "to"},
    **{"detach": "same", "clone": "same", "contiguous": "same"},
}


class NotTraceableError(Exception):
    """The code does something besides arithmetic on each element."""


class Operation(NamedTuple):
    name: str
    """That of a torch function, or "input" or "constant"."""
    arguments: tuple[int, ...]
    """Numbers of earlier operations. An input or a constant has its own number."""


class Program(NamedTuple):
    operations: list[Operation]
    inputs: list[Any]
    """Their keys."""
    constants: list[Tensor | float]
    outputs: list[int]


class _Value(fx.Proxy):
    """A tensor's dtype is known without its numbers."""

    dtype = torch.float64


class Trace(fx.proxy.GraphAppendingTracer):
    """
    >>> trace = Trace()
    >>> [step.name for step in trace.program([(trace.input("price") - 2 * 50).relu()]).operations]
    ['input', 'constant', 'sub', 'relu']
    """

    def __init__(self) -> None:
        super().__init__(fx.Graph())
        self._inputs: dict[Hashable, Any] = {}
        self._held: dict[fx.Node, Any] = {}

    def input(self, key: Hashable) -> Tensor:
        """What stands for the tensor that the program will be given under this key."""
        if key not in self._inputs:
            self._inputs[key] = self.proxy(self._placeholder(key))
        return self._inputs[key]

    def proxy(self, node: fx.Node) -> fx.Proxy:
        return _Value(node, self)

    def create_arg(self, a: Any) -> Any:
        return self._placeholder(a) if isinstance(a, Tensor) else super().create_arg(a)

    def program(self, outputs: Sequence[Any]) -> Program:
        """What computes `outputs`, and nothing else."""
        wanted = [self.create_arg(output) for output in outputs]
        steps: list[tuple[str, Any]] = []
        places: dict[fx.Node, int] = {}

        def place(argument: Any) -> int:
            if isinstance(argument, fx.Node):
                return places[argument]
            if not isinstance(argument, int | float):
                raise NotTraceableError(repr(argument))
            steps.append(("constant", float(argument)))
            return len(steps) - 1

        for node in self.graph.nodes:
            if node in self._held:
                steps.append(("constant" if isinstance(self._held[node], Tensor) else "input", self._held[node]))
            else:
                name, arguments, is_in_place = _call(node)
                steps.append((name, tuple(map(place, arguments))))
                if is_in_place:
                    places[node.args[0]] = len(steps) - 1
            places[node] = len(steps) - 1
        return _needed(steps, list(map(place, wanted)))

    def _placeholder(self, held: Any) -> fx.Node:
        node = self.graph.create_node("placeholder", f"x{len(self._held)}")
        self._held[node] = held
        return node


def _call(node: fx.Node) -> tuple[str, list[Any], bool]:
    """A node's operation in one spelling, its arguments in order, and whether it overwrites the first."""
    given = node.target if isinstance(node.target, str) else getattr(node.target, "__name__", "")
    name, arguments, options = _SPELLINGS.get(given.strip("_"), given.strip("_")), list(node.args), dict(node.kwargs)
    if name == "clamp":
        low, high = (
            options.pop(key, own) for key, own in zip(("min", "max"), [*arguments[1:], None, None], strict=False)
        )
        name = "minimum" if low is None else "maximum" if high is None else name
        arguments = [arguments[0], *(own for own in (low, high) if own is not None)]
    elif name == "to" and given != "type_as" and not all(getattr(x, "is_floating_point", 0) for x in arguments[1:]):
        raise NotTraceableError("a cast to anything but a float")
    elif name == "to":
        arguments = arguments[:1]
    elif name == "where" and node.op == "call_method":
        arguments[:2] = arguments[1::-1]
    elif given in ("max", "min") and not isinstance(arguments[-1], fx.Node):
        raise NotTraceableError("a reduction")
    if options:
        raise NotTraceableError(f"{given} with {', '.join(options)}")
    return name, arguments, node.op == "call_method" and given.endswith("_") and not given.endswith("__")


def _needed(steps: list[tuple[str, Any]], outputs: list[int]) -> Program:
    used = set(outputs)
    for number in reversed(range(len(steps))):
        if number in used and steps[number][0] not in ("input", "constant"):
            used.update(steps[number][1])
    numbers = {old: new for new, old in enumerate(sorted(used))}
    program = Program([], [], [], [numbers[output] for output in outputs])
    for name, given in (steps[old] for old in numbers):
        if name in ("input", "constant"):
            held = program.inputs if name == "input" else program.constants
            program.operations.append(Operation(name, (len(held),)))
            held.append(given)
        else:
            program.operations.append(Operation(name, tuple(numbers[old] for old in given)))
    return program
