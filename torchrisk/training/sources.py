"""Training data, in numbered blocks. A source can be pickled, and any process can make any of its blocks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.noise import Stream
from torchrisk.proxies.linear import FOLDS
from torchrisk.simulation.training_targets import TrainingTargets

Weights = Callable[[Tensor], Tensor]
"""From scenarios [scenarios, factors] to their weights in a fit [scenarios]."""


class Block(NamedTuple):
    scenarios: Tensor
    """[scenarios, factors]"""
    losses: Tensor
    """One inner sample of each part [parts, scenarios]."""
    weights: Tensor | None = None
    gradients: Tensor | None = None
    """The losses' derivatives by each part's prices [parts, most prices, scenarios]."""


class Source(Protocol):
    @property
    def count(self) -> int:
        """The number of samples."""
        ...

    @property
    def blocks(self) -> int:
        """The number of blocks, a multiple of the folds."""
        ...

    def block(self, number: int) -> Block: ...


@dataclass(frozen=True)
class SampleSource:
    """`count` independent scenarios with one inner sample each, in blocks of at most `size`.

    With `acceptance`, a weight is first spent on choosing the scenario: one is kept with the chance
    min(weight, 1), which must average about `acceptance`. `kept` holds the losses for a second pass.
    """

    targets: TrainingTargets
    count: int
    size: int
    stream: Stream
    weights: Weights | None = None
    acceptance: float | None = None
    gradients: bool = False
    kept: dict[int, Tensor] | None = None

    @property
    def blocks(self) -> int:
        return FOLDS * math.ceil(self.count / FOLDS / self.size)

    def block(self, number: int) -> Block:
        size = (number + 1) * self.count // self.blocks - number * self.count // self.blocks
        scenarios, weights = self._scenarios(size, self.stream.child("outer", number))
        noise = self.stream.child("inner", number).noise()
        if self.gradients:
            losses, gradients = self.targets.losses_and_gradients(scenarios, noise)
            return Block(scenarios, losses, weights, gradients)
        if self.kept is None:
            return Block(scenarios, self.targets.losses(scenarios, noise), weights)
        if number not in self.kept:
            self.kept[number] = self.targets.losses(scenarios, noise)
        return Block(scenarios, self.kept[number], weights)

    def _scenarios(self, size: int, stream: Stream) -> tuple[Tensor, Tensor | None]:
        noise = stream.noise()
        if self.weights is None or self.acceptance is None:
            scenarios = self.targets.problem.scenarios(size, noise)
            return scenarios, None if self.weights is None else self.weights(scenarios)
        chosen: list[Tensor] = []
        weights = []
        while (missing := size - sum(len(rows) for rows in chosen)) > 0:
            scenarios = self.targets.problem.scenarios(min(int(1.1 * missing / self.acceptance) + 16, self.size), noise)
            offered = self.weights(scenarios)
            rows = (torch.special.ndtr(noise.normals(1, len(offered))[0]) < offered).nonzero()[:missing, 0]
            chosen.append(scenarios[rows])
            weights.append(offered[rows].clamp(min=1))
        return torch.cat(chosen), torch.cat(weights)


@dataclass(frozen=True)
class ScenarioTable:
    """Scenarios [rows, factors] and a book's noisy values in them from another pricer [rows], or two each [rows, 2].

    Two independent values a row let validation tell the proxy's error from the noise.
    """

    factors: Sequence[str]
    scenarios: Tensor
    values: Tensor
    source: str = "a table"
    warnings: Sequence[str] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        scenarios, values = (
            torch.as_tensor(np.asarray(array)) if not isinstance(array, Tensor) else array
            for array in (self.scenarios, self.values)
        )
        scenarios, values = scenarios if scenarios.is_floating_point() else scenarios.double(), values.double()
        values = values[:, None] if values.ndim == 1 else values
        if scenarios.shape != (len(values), len(self.factors)) or values.shape[1:] not in ((1,), (2,)):
            raise InputError(
                "a table needs scenarios [rows, factors], a name for each factor, and values [rows] or [rows, 2]"
            )
        if not all(block.isfinite().all() for block in (values, *scenarios.split(2**14))):
            raise InputError("a table's scenarios and values must all be finite numbers")
        object.__setattr__(self, "scenarios", scenarios)
        object.__setattr__(self, "values", values)


@dataclass(frozen=True)
class TableSource:
    """The `rows` of a table, in their order. A loss is minus a row's mean value."""

    table: ScenarioTable
    rows: Tensor

    @property
    def count(self) -> int:
        return len(self.rows)

    @property
    def blocks(self) -> int:
        return FOLDS * math.ceil(self.count / FOLDS / 2**13)

    def block(self, number: int) -> Block:
        rows = self.rows[number * self.count // self.blocks : (number + 1) * self.count // self.blocks]
        return Block(self.table.scenarios[rows].double(), -self.table.values[rows].mean(dim=1)[None])
