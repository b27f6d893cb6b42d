"""Finds a law of the scenarios' normals under which the tail is common."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrisk.estimators.base import require_finite
from torchrisk.measures import ExcessLoss, ExpectedShortfall, LossDistribution, LossProbability, Measure, ValueAtRisk
from torchrisk.noise import Stream
from torchrisk.noise.tilted import GivenNormals, Tilt
from torchrisk.simulation import Sampler

_PROBE = 61
_POINTS, _POOL_A_POINT, _MOST_NUMBERS = 2**12, 128, 2**24
_ROUNDS = 3
_LEAST_TAIL = 200
_WIDEST = 3.0


def tiltable_dimensions(sampler: Sampler) -> int | None:
    """How many normals a scenario takes. None if it does not follow from its own alone, as a weight assumes."""
    problem, stream = sampler.for_probes
    counter = GivenNormals(stream.noise().normals(1, _PROBE)[:0], stream)
    problem.scenarios(_PROBE, counter)
    if not counter.asked:
        return None
    first, second = stream.child("given").noise().normals(2 * counter.asked, _PROBE).chunk(2)
    same = stream.child("same").noise().normals(1, _PROBE)[0] > 0
    second[:, same] = first[:, same]
    one, other = (problem.scenarios(_PROBE, GivenNormals(given, stream))[same] for given in (first, second))
    return counter.asked if torch.allclose(one, other, rtol=1e-6, atol=0) else None


def threshold_of(measure: Measure, distribution: LossDistribution) -> float | None:
    """The loss at which the measure's tail begins, if it has one."""
    if isinstance(measure, ValueAtRisk | ExpectedShortfall):
        return distribution.quantile(measure.level)
    return measure.threshold if isinstance(measure, LossProbability | ExcessLoss) else None


def losses_at(sampler: Sampler, loss: Callable[[Tensor], Tensor], normals: Tensor, stream: Stream) -> Tensor:
    """The `loss` [points] in the scenarios that `normals` [dimensions, points] give."""
    blocks = enumerate(normals.split(sampler.scenarios_in_block, dim=1))
    noises = ((block.shape[1], GivenNormals(block.clone(), stream.child(place))) for place, block in blocks)
    losses = torch.cat([loss(sampler.problem.scenarios(count, noise)) for count, noise in noises])
    require_finite(losses)
    return losses


def find_tilt(
    sampler: Sampler, loss: Callable[[Tensor], Tensor], dimensions: int, measures: Sequence[Measure], pool: int = 0
) -> Tilt:
    """The cross-entropy method: each round matches the normals' means and variances in the tails of the last.

    A larger `pool` of scenarios pays for larger rounds.
    """
    tilt = Tilt.none(dimensions, sampler.stream)
    points = max(_POINTS, min(pool // _POOL_A_POINT, 1 << (_MOST_NUMBERS // dimensions).bit_length() >> 1))
    for number in range(_ROUNDS):
        stream = sampler.stream.child("tilt", number)
        normals, weights = tilt.draw(stream, range(points))
        losses = losses_at(sampler, loss, normals, stream)
        distribution = LossDistribution(losses, weights)
        thresholds = [threshold for item in measures if (threshold := threshold_of(item, distribution)) is not None]
        if not thresholds:
            break
        reach = float(distribution.losses[-_LEAST_TAIL])
        tails = [weights * (losses >= min(threshold, reach)) for threshold in thresholds]
        tilt = _matching(normals, torch.stack([tail / tail.sum() for tail in tails]).mean(dim=0))
        if number and max(thresholds) <= reach:
            break
    return tilt


def _matching(normals: Tensor, weights: Tensor) -> Tilt:
    """The moments of `normals` [dimensions, points], drawn toward the standard ones where they may be chance."""
    exact = normals.double()
    error, mean, square = (own.cpu() for own in (weights @ weights, exact @ weights, exact.square() @ weights))
    excess = (square - mean**2 - 1).clamp(min=0)

    def shrunk(values: Tensor, variance: Tensor) -> Tensor:
        return values * (1 - 4 * variance / values.square().clamp(min=1e-30)).clamp(min=0)

    shift, scale = shrunk(mean, error), (1 + shrunk(excess, 2 * error)).sqrt().clamp(max=_WIDEST)
    return Tilt(shift[:, None].to(normals.dtype), scale[:, None].to(normals.dtype))
