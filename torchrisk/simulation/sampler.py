"""Streams a problem's scenarios and inner samples through an engine, in blocks.

Blocks are sized by the problem and the device alone, and each has its own noise. A result therefore
does not depend on the number of threads or on the order in which they finish.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.measures import Moments
from torchrisk.noise import Antithetic, Stream
from torchrisk.simulation.black_box import BlackBox
from torchrisk.simulation.devices import resolve_device, resolve_dtype
from torchrisk.simulation.engine import Workers
from torchrisk.simulation.problem import Problem, SplitProblem
from torchrisk.tensors import spans

Output = TypeVar("Output")

Progress = Callable[[str, float], None]
"""Told a stage's name and the share of it that is done."""

# Numbers in one tensor of a block: 4 MB of float32 for a CPU's cache, 128 MB for a GPU's memory.
_CPU_BLOCK, _GPU_BLOCK = 2**20, 2**25
_BLOCKS_IN_TASK = 8
# A block of a wide book outgrows the cache rather than spend its time in Python.
_LEAST_SAMPLES = 512
_UNKNOWN_WIDTH = 8


def root_stream(problem: Problem, seed: int) -> Stream:
    """The stream of a whole run, on the problem's device."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"a problem needs the methods scenarios and inner_losses, which {type(problem).__name__} lacks"
        )
    dtype, device = getattr(problem, "dtype", "float32"), getattr(problem, "device", "cpu")
    return Stream(seed, (), resolve_dtype(dtype), resolve_device(device))


class Sampler:
    """All sampling for one run. `stream` is the root of its noise."""

    def __init__(self, problem: Problem, stream: Stream, workers: Workers, progress: Progress | None = None) -> None:
        self.stream = stream
        self.workers = workers
        self.progress: Progress = progress or (lambda stage, done: None)
        self.problem: SplitProblem
        self.problem = problem if isinstance(problem, SplitProblem) else BlackBox(problem, stream.child("probe"))
        guess = max([_UNKNOWN_WIDTH, *(len(part.factors) for part in self.problem.parts)])
        self.block = _CPU_BLOCK if stream.device.type == "cpu" else _GPU_BLOCK
        self.samples_in_block = max(self.block // getattr(problem, "width", guess), _LEAST_SAMPLES)
        # Scenarios take many small operations, so their blocks are longer than the cache would suggest.
        fitting = 4 * self.block // getattr(problem, "scenario_width", guess)
        self.scenarios_in_block = min(max(1 << max(fitting.bit_length() - 1, 0), 256), self.block // 16)

    def run(self, stage: str | None, work: Callable[[range], Output], blocks: Sequence[range]) -> Iterator[Output]:
        """`work(block)` for each block, in order, reported as progress if the stage has a name."""
        for done, output in enumerate(self.workers.map(work, blocks), start=1):
            if stage is not None:
                self.progress(stage, done / len(blocks))
            yield output

    def scenarios(self, count: int, stream: Stream) -> Tensor:
        """Independent scenarios [scenarios, factors]."""

        def draw(block: range) -> Tensor:
            return self.problem.scenarios(len(block), stream.child(block.start).noise())

        return torch.cat(list(self.run(None, draw, spans(count, self.scenarios_in_block))))

    def nested_moments(self, count: int, samples: int, stream: Stream, *, antithetic: bool = False) -> Moments:
        """Moments of `samples` losses in each of `count` fresh scenarios, which are not kept.

        With `antithetic`, the moments are those of the pairs' means, so their counts are `samples` / 2.
        """

        def work(block: range) -> Moments:
            scenarios = self.problem.scenarios(len(block), stream.child("outer", block.start).noise())
            moments = self._simulate(scenarios, samples, stream.child("inner", block.start), antithetic)
            return moments.shifted(self.problem.known_loss(scenarios))

        return Moments.concatenate(list(self.run("Sampling", work, self._tasks(count, samples))))

    def inner_moments(self, scenarios: Tensor, counts: Tensor, stream: Stream) -> Moments:
        """Moments of `counts` [scenarios] losses in the given scenarios. A count may be zero.

        Each binary digit of the counts is one rectangle of work, so no loop runs over scenarios.
        """
        total = Moments.empty(len(scenarios), scenarios.device)
        for digit in range(int(counts.max()).bit_length()):
            rows = (counts & (1 << digit)).nonzero()[:, 0]
            if len(rows):
                total = total.merge_at(rows, self._rectangle(scenarios[rows], 1 << digit, stream.child(digit)))
        blocks = spans(len(scenarios), self.scenarios_in_block)
        known = self.run(None, lambda block: self.problem.known_loss(scenarios[block.start : block.stop]), blocks)
        return total.shifted(torch.cat(list(known)) * (counts > 0))

    def _rectangle(self, scenarios: Tensor, samples: int, stream: Stream) -> Moments:
        def work(block: range) -> Moments:
            return self._simulate(scenarios[block.start : block.stop], samples, stream.child(block.start), False)

        return Moments.concatenate(list(self.run(None, work, self._tasks(len(scenarios), samples))))

    def _tasks(self, count: int, samples: int) -> list[range]:
        """Scenarios grouped into tasks of several blocks, but into enough tasks to share among threads."""
        in_block = max(self.samples_in_block // samples, 1)
        blocks = min(max(count // in_block // 16, 1), _BLOCKS_IN_TASK)
        return spans(count, min(in_block * blocks, self.scenarios_in_block))

    def _simulate(self, scenarios: Tensor, samples: int, stream: Stream, antithetic: bool) -> Moments:
        """Moments of the simulated parts' sum, block after block on this thread."""
        results = []
        for rows in spans(len(scenarios), max(self.samples_in_block // samples, 1)):
            total = None
            for columns in spans(samples, self.samples_in_block // 2 * 2):
                noise = stream.child(rows.start, columns.start).noise()
                losses = self.problem.simulated_losses(
                    scenarios[rows.start : rows.stop], len(columns), Antithetic(noise) if antithetic else noise
                )
                losses = losses.unflatten(1, (2, -1)).mean(dim=1) if antithetic else losses
                moments = Moments.of(losses, overwrite=not isinstance(self.problem, BlackBox))
                del losses  # The next block can then reuse this memory while it is in the cache.
                total = moments if total is None else total.merge(moments)
            assert total is not None
            results.append(total)
        return Moments.concatenate(results)
