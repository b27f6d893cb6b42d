"""Measures of a loss that is cheap to evaluate, over scrambled Sobol scenarios."""

import math
from abc import ABC
from collections.abc import Callable, Sequence

import torch
from scipy import special
from torch import Tensor

from torchrisk.errors import whole_number
from torchrisk.estimators.base import Estimator, Interval, Outcome, Request, finite_distribution
from torchrisk.estimators.result import SAMPLING_AND_BIAS
from torchrisk.measures import LossDistribution, Measure
from torchrisk.noise import Sobol, Stream
from torchrisk.simulation import Sampler
from torchrisk.tensors import spans

SCRAMBLES = 16

# With fewer tail scenarios than this in each scramble, their spread is no guide to the error.
_LEAST_TAIL = 10
_FEWEST, _MOST = 2**16, 2**24


def default_scenarios(budget: int) -> int:
    """The power of two at or above the budget, from 2^16 to 2^24."""
    return min(max(1 << (budget - 1).bit_length(), _FEWEST), _MOST)


class ProxyEstimator(Estimator, ABC):
    """An estimator that integrates a stand-in for the loss over so many fresh `scenarios`."""

    def __init__(self, scenarios: float | None) -> None:
        self.scenarios = (
            None if scenarios is None else whole_number("estimator.scenarios", scenarios, least=256, most=2**30)
        )

    def exact_scenarios(self, request: Request) -> int:
        return self.scenarios or default_scenarios(request.budget)


def sobol_losses(
    sampler: Sampler, loss: Callable[[Tensor], Tensor], points: int, streams: Sequence[Stream], stage: str
) -> Tensor:
    """`loss` [..., scenarios] at the first `points` scenarios of each stream's scramble, end to end."""

    def work(block: range) -> Tensor:
        scramble, start = divmod(block.start, points)
        noise = Sobol(streams[scramble], range(start, start + len(block)))
        return loss(sampler.problem.scenarios(len(block), noise))

    sampler.require_room(points * len(streams), 44)
    pieces = spans(points, sampler.scenarios_in_block)
    firsts = range(0, points * len(streams), points)
    blocks = [range(first + piece.start, first + piece.stop) for first in firsts for piece in pieces]
    return torch.cat(list(sampler.run(stage, work, blocks)), dim=-1)


def integrate(
    sampler: Sampler, loss: Callable[[Tensor], Tensor], scenarios: int, request: Request
) -> tuple[list[Interval], LossDistribution]:
    """The measures of `loss` over all scrambles together, with intervals from how the scrambles differ."""
    streams = [sampler.stream.child("integrate", scramble) for scramble in range(SCRAMBLES)]
    losses = sobol_losses(sampler, loss, math.ceil(scenarios / SCRAMBLES), streams, "Integrating")
    pooled = finite_distribution(losses)
    replicas = measure_each(sampler, losses.view(SCRAMBLES, -1), request.measures)
    intervals = []
    for measure, values in zip(request.measures, replicas, strict=True):
        estimate = measure.evaluate(pooled)
        if measure.tail_size(pooled) < _LEAST_TAIL * SCRAMBLES:
            intervals.append(Interval(estimate, *measure.interval(pooled, request.confidence)))
            continue
        margin = replica_margin(estimate, values, request.confidence) / math.sqrt(SCRAMBLES - 1)
        # In one dimension every scramble can count the same number of hits, and still be a fraction off.
        margin = math.hypot(margin, 3 * measure.resolution(pooled))
        intervals.append(Interval(estimate, estimate - margin, estimate + margin))
    return intervals, pooled


def integrate_exactly(sampler: Sampler, scenarios: int, request: Request) -> Outcome:
    """The outcome for a problem with nothing to simulate at the horizon, whatever the estimator."""
    count = scenarios if request.tolerance is None else _FEWEST
    intervals, distribution = integrate(sampler, sampler.problem.known_loss, count, request)
    while request.tolerance is not None and count < _MOST and not all(map(request.is_met, intervals)):
        count *= 4
        intervals, distribution = integrate(sampler, sampler.problem.known_loss, count, request)
    return Outcome(intervals, distribution, 0, len(distribution), SAMPLING_AND_BIAS, {"exact_loss": True})


def measure_each(sampler: Sampler, losses: Tensor, measures: Sequence[Measure]) -> list[tuple[float, ...]]:
    """[measures][replicas] from `losses` [replicas, scenarios]."""

    def work(row: Tensor) -> list[float]:
        distribution = finite_distribution(row)
        return [measure.evaluate(distribution) for measure in measures]

    return list(zip(*sampler.workers.map(work, losses), strict=True))


def replica_margin(centre: float, replicas: Sequence[float], confidence: float) -> float:
    """Student's multiple of the replicas' root mean squared distance from `centre`."""
    spread = math.sqrt(sum((value - centre) ** 2 for value in replicas) / len(replicas))
    return float(special.stdtrit(len(replicas) - 1, (1 + confidence) / 2)) * spread
