"""Streams a problem's scenarios and inner samples through an engine, in blocks.

Blocks are sized by the problem and the device alone, and each has its own noise. A result therefore
does not depend on the number of threads or on the order in which they finish.
"""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.measures import Moments
from torchrisk.memory import block_size, require_memory
from torchrisk.noise import Antithetic, Noise, Stream
from torchrisk.noise.streams import CPU
from torchrisk.simulation.allocation import Allocation, GroupedProblem, GroupSampler
from torchrisk.simulation.black_box import BlackBox
from torchrisk.simulation.devices import resolve_device, resolve_dtype
from torchrisk.simulation.engine import Workers
from torchrisk.simulation.problem import Problem, SplitProblem
from torchrisk.tensors import spans

Output = TypeVar("Output")

Progress = Callable[[str, float], None]
"""Told a stage's name and the share of it that is done."""

# Numbers in one tensor of a block: 4 MB of float32, for a CPU's cache.
_CPU_BLOCK = 2**20
_BLOCKS_IN_TASK = 8
# A block of a wide book outgrows the cache rather than spend its time in Python.
_LEAST_SAMPLES = 512
_UNKNOWN_WIDTH = 8
_FEW_SCENARIOS = 8192
_BYTES_A_FACTOR = 24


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
        self.original = problem
        self.stream = stream
        self.workers = workers
        self.progress: Progress = progress or (lambda stage, done: None)
        self.problem: SplitProblem
        self.problem = problem if isinstance(problem, SplitProblem) else BlackBox(problem, stream.child("probe"))
        guess = max([_UNKNOWN_WIDTH, *(len(part.factors) for part in self.problem.parts)])
        self.block = block_size(_CPU_BLOCK, stream.device)
        self.samples_in_block = max(int(self.block / getattr(problem, "width", guess)), _LEAST_SAMPLES)
        # Scenarios take many small operations, so their blocks are longer than the cache would suggest.
        self.scenario_width: int = getattr(problem, "scenario_width", guess)
        fitting = 4 * self.block // self.scenario_width
        self.scenarios_in_block = min(max(1 << max(fitting.bit_length() - 1, 0), 256), self.block // 16)
        self.scenario_cost: float = getattr(problem, "scenario_cost", 1.0)
        self.inner_variances: Callable[[Tensor], Tensor] | None = getattr(problem, "inner_variances", None)
        self.group_costs: Sequence[float] = getattr(self.problem, "group_costs", [1.0])
        self._draw: GroupSampler = self.problem.simulated_losses
        # A wrapper that passes on its problem's attributes may change the samples, so the class must have it.
        self._may_stream = hasattr(type(problem), "streamed_moments")

    @property
    def for_probes(self) -> tuple[Problem, Stream]:
        """For a look at a few scenarios, which is not worth a GPU's launches."""
        stream, twin = self.stream.child("probe"), getattr(self.original, "on_host", None)
        return (self.problem, stream) if twin is None else (twin, replace(stream, device=CPU))

    def allocated(self, allocation: Allocation) -> "Sampler":
        """This sampler, with each inner sample standing for a whole round of `allocation`."""
        result = copy.copy(self)
        result._draw = allocation.sampler(cast(GroupedProblem, self.problem))
        result._may_stream = False
        result.samples_in_block = max(int(self.samples_in_block / allocation.cost), _LEAST_SAMPLES)
        return result

    def require_room(self, scenarios: float, size: int, *, are_kept: bool = False) -> None:
        """Refuse so many `scenarios` if they cannot fit: each takes `size` bytes, and its factors if they `are_kept`.

        The sizes are measured peaks. A GPU's memory is not judged here.
        """
        if self.stream.device.type == "cpu":
            size += _BYTES_A_FACTOR * len(getattr(self.original, "factor_names", "1")) * are_kept
            require_memory(scenarios * size, f"{scenarios:,.0f} scenarios", "Lower the budget or estimator.scenarios")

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

    def known_losses(self, scenarios: Tensor) -> Tensor:
        """The term of each scenario's loss that needs no simulation [scenarios]."""
        return torch.cat(list(self.workers.map(self.problem.known_loss, scenarios.split(self.scenarios_in_block))))

    def nested_moments(
        self, count: int, samples: int, stream: Stream, *, antithetic: bool = False, stage: str | None = "Sampling"
    ) -> Moments:
        """Moments of `samples` losses in each of `count` fresh scenarios, which are not kept.

        With `antithetic`, the moments are those of the pairs' means, so their counts are `samples` / 2.
        """

        def work(scenarios: Tensor, inner: Stream) -> Moments:
            return self._simulate(scenarios, samples, inner, antithetic).shifted(self.problem.known_loss(scenarios))

        self.require_room(count, 115)
        return Moments.concatenate(self._on_fresh(stage, work, self._tasks(count, samples), stream))

    def section_means(self, count: int, samples: int, sections: int, stream: Stream) -> Tensor:
        """Independent means of `samples` losses [sections, scenarios], in `count` fresh scenarios."""

        def work(scenarios: Tensor, inner: Stream) -> Tensor:
            means = [self._simulate(scenarios, samples, inner.child(section)).mean for section in range(sections)]
            return torch.stack(means).add_(self.problem.known_loss(scenarios))

        self.require_room(count, 70 + 16 * sections)
        return torch.cat(self._on_fresh("Sampling", work, self._tasks(count, samples), stream), dim=1)

    def group_moments(self, count: int, samples: int, stream: Stream) -> tuple[Moments, Tensor]:
        """As `nested_moments`, and each group's inner variance [groups], averaged over the larger losses."""

        def work(scenarios: Tensor, inner: Stream) -> tuple[Moments, Tensor]:
            def block(rows: Tensor, width: int, noise: Noise) -> Moments:
                losses = cast(GroupedProblem, self.problem).group_losses(rows, width, noise)
                return Moments.of(losses.transpose(0, 1).flatten(0, 1))

            groups = self._in_blocks(block, scenarios, samples, inner)
            means, squares = (column.view(len(scenarios), -1) for column in (groups.mean, groups.squares))
            losses = means.sum(dim=1) + self.problem.known_loss(scenarios)
            # The bias comes from the noise where the losses are large: the worst fifth of each task.
            worst = losses.topk(-(-len(losses) // 5)).indices
            return Moments(torch.full_like(losses, samples), losses, squares.sum(dim=1)), squares[worst].mean(dim=0)

        size = min(max(_BLOCKS_IN_TASK * self.samples_in_block // samples, 50), self.scenarios_in_block, -(-count // 2))
        moments, squares = zip(*self._on_fresh("Pilot", work, spans(count, size), stream), strict=True)
        shares = squares[0].new_tensor([len(block.mean) / count for block in moments])
        return Moments.concatenate(moments), shares @ torch.stack(squares) / (samples - 1)

    def simulated_moments(self, scenarios: Tensor, counts: Tensor | int, stream: Stream) -> Moments:
        """Moments of the simulated term in the given scenarios, from `counts` [scenarios] samples, or one count.

        Each digit of the counts is one rectangle of work, so no loop runs over scenarios. Digits are binary;
        for few scenarios they are octal, which repeats some scenarios but takes fewer rectangles.
        """
        if isinstance(counts, int):
            rectangles = [(torch.arange(len(scenarios), device=scenarios.device), counts)]
        elif len(scenarios) > _FEW_SCENARIOS:
            digits = [1 << shift for shift in range(int(counts.max()).bit_length())]
            rectangles = [((counts & digit).nonzero()[:, 0], digit) for digit in digits]
        else:
            shifts = range(0, int(counts.max()).bit_length(), 3)
            rectangles = [(torch.repeat_interleave((counts >> shift) & 7), 1 << shift) for shift in shifts]
        tasks = [
            (rows[block.start : block.stop], samples, stream.child(samples, block.start))
            for rows, samples in rectangles
            for block in self._tasks(len(rows), samples)
        ]

        def work(task: tuple[Tensor, int, Stream]) -> Moments:
            return self._simulate(scenarios.index_select(0, task[0]), *task[1:])

        # Threads would spend more on taking turns at the interpreter than they save on so little.
        is_small = sum(len(rows) * samples for rows, samples in rectangles) < 2 * self.samples_in_block
        pieces = Moments.concatenate(list((map if is_small else self.workers.map)(work, tasks)))
        return pieces if isinstance(counts, int) else pieces.pooled(torch.cat([t[0] for t in tasks]), len(scenarios))

    def _on_fresh(
        self, stage: str | None, work: Callable[[Tensor, Stream], Output], blocks: Sequence[range], stream: Stream
    ) -> list[Output]:
        """`work` on each block of fresh scenarios, with a stream for its inner samples."""

        def fresh(block: range) -> Tensor:
            return self.problem.scenarios(len(block), stream.child("outer", block.start).noise())

        # A few scenarios take as many small operations as many do, and threads wait for each other at every one.
        together = fresh(range(blocks[-1].stop)) if blocks[-1].stop <= self.scenarios_in_block else None

        def task(block: range) -> Output:
            scenarios = fresh(block) if together is None else together[block.start : block.stop]
            return work(scenarios, stream.child("inner", block.start))

        return list(self.run(stage, task, blocks))

    def _tasks(self, count: int, samples: int) -> list[range]:
        """Scenarios grouped into tasks of several blocks, but into enough tasks to share among threads."""
        in_block = max(self.samples_in_block // samples, 1)
        blocks = min(max(count // in_block // 16, 1), _BLOCKS_IN_TASK)
        return spans(count, min(in_block * blocks, self.scenarios_in_block))

    def _simulate(self, scenarios: Tensor, samples: int, stream: Stream, antithetic: bool = False) -> Moments:
        """Moments of the simulated term, on this thread."""
        if self._may_stream and not antithetic and (streamed := cast(Any, self.original).streamed_moments):
            return self._in_blocks(streamed, scenarios, samples, stream, _BLOCKS_IN_TASK)

        def block(rows: Tensor, width: int, noise: Noise) -> Moments:
            losses = self._draw(rows, width, Antithetic(noise) if antithetic else noise)
            losses = losses.unflatten(1, (2, -1)).mean(dim=1) if antithetic else losses
            return Moments.of(losses, overwrite=not isinstance(self.problem, BlackBox))

        return self._in_blocks(block, scenarios, samples, stream)

    def _in_blocks(
        self,
        block: Callable[[Tensor, int, Noise], Moments],
        scenarios: Tensor,
        samples: int,
        stream: Stream,
        times: int = 1,
    ) -> Moments:
        """Cuts scenarios x samples into blocks, and joins their moments.

        A block of whole scenarios may be so many `times` the usual size.
        """
        results, size = [], self.samples_in_block * (times if samples <= times * self.samples_in_block else 1)
        for rows in spans(len(scenarios), max(size // samples, 1)):
            pieces = (
                block(scenarios[rows.start : rows.stop], len(columns), stream.child(rows.start, columns.start).noise())
                for columns in spans(samples, size // 2 * 2)
            )
            results.append(functools.reduce(Moments.merge, pieces))
        return Moments.concatenate(results)
