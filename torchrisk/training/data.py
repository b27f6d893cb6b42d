"""Streams of training data."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from torchrisk.noise import Stream
from torchrisk.simulation import Sampler

FOLDS = 16


class Block(NamedTuple):
    scenarios: Tensor
    """[scenarios, factors]"""
    losses: Tensor
    """One inner sample of each part [parts, scenarios]."""


class SampleStream:
    """`count` independent scenarios with one inner sample each. A batch has one block for each fold."""

    def __init__(self, sampler: Sampler, count: int, stream: Stream) -> None:
        self._sampler = sampler
        self._count = count
        self._stream = stream
        self._blocks = FOLDS * math.ceil(count / FOLDS / min(sampler.scenarios_in_block, sampler.samples_in_block))

    def __len__(self) -> int:
        return self._blocks // FOLDS

    def __iter__(self) -> Iterator[list[Block]]:
        for batch in range(len(self)):
            yield list(self._sampler.workers.map(self._block, range(batch * FOLDS, (batch + 1) * FOLDS)))

    def _block(self, number: int) -> Block:
        problem = self._sampler.problem
        size = (number + 1) * self._count // self._blocks - number * self._count // self._blocks
        scenarios = problem.scenarios(size, self._stream.child("outer", number).noise())
        return Block(scenarios, problem.part_losses(scenarios, 1, self._stream.child("inner", number).noise())[..., 0])
