"""Closed forms as recorded arithmetic, which a proxy can save, and run with no book or pricer."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

_TORCH = (
    *("add", "sub", "mul", "div", "neg", "abs", "pow", "square", "reciprocal", "sqrt", "rsqrt", "addcmul", "lerp"),
    *("exp", "exp2", "expm1", "log", "log2", "log1p", "erf", "erfc", "sin", "cos", "atan2", "tanh", "sigmoid"),
    *("maximum", "minimum", "clamp", "relu", "sign", "where", "gt", "ge", "lt", "le", "eq", "ne"),
    *("zeros_like", "ones_like"),
)
OPERATIONS: dict[str, Callable[..., Tensor]] = {name: getattr(torch, name) for name in _TORCH}
"""All that a file can ask for."""
OPERATIONS |= {"and": torch.logical_and, "or": torch.logical_or, "invert": torch.logical_not}
OPERATIONS |= {"to": Tensor.double, "same": Tensor.clone, "special_ndtr": torch.special.ndtr}


class Formula(nn.Module):
    """That of one batch. Each of `operations` is a name and the numbers of earlier ones, and the last is the value.

    An input is a row of `columns` [inputs, positions], and a constant a row of `constants` [constants, positions].
    """

    columns: Tensor
    constants: Tensor
    units: Tensor
    parts: Tensor

    def __init__(
        self, operations: Sequence[Any], columns: Tensor, constants: Tensor, units: Tensor, parts: Tensor
    ) -> None:
        super().__init__()
        self.operations = [[name, list(arguments)] for name, arguments in operations]
        for name, tensor in (("columns", columns), ("constants", constants), ("units", units), ("parts", parts)):
            self.register_buffer(name, tensor.contiguous())

    def forward(self, scenarios: Tensor) -> Tensor:
        """[positions, scenarios]"""
        last_uses = {at: step for step, (name, own) in enumerate(self.operations) if name in OPERATIONS for at in own}
        values: dict[int, Tensor] = {}
        for step, (name, arguments) in enumerate(self.operations):
            if name == "input":
                values[step] = scenarios.T.index_select(0, self.columns[arguments[0]]).double()
            elif name == "constant":
                values[step] = self.constants[arguments[0], :, None]
            else:
                values[step] = OPERATIONS[str(name)](*(values[at] for at in arguments))
                values = {at: value for at, value in values.items() if last_uses.get(at) != step}
        return (values[len(self.operations) - 1] * self.units[:, None]).expand(-1, scenarios.shape[0])


class Formulas(nn.Module):
    """From scenarios [scenarios, factors] to the values of so many `parts` [parts, scenarios]."""

    def __init__(self, formulas: Sequence[Formula], parts: int) -> None:
        super().__init__()
        self.formulas, self.count = nn.ModuleList(formulas), parts

    def forward(self, scenarios: Tensor) -> Tensor:
        total = scenarios.new_zeros(self.count, scenarios.shape[0], dtype=torch.float64)
        for formula in self.formulas:
            total = total.index_add(0, formula.get_buffer("parts"), formula(scenarios))
        return total
