"""The second step: the proxy's loss in many weighted scenarios."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy import special
from torch import Tensor

from torchrisk.estimators.auto.strata import LEAST_POOL, find_strata
from torchrisk.estimators.auto.tilting import threshold_of
from torchrisk.estimators.base import require_finite
from torchrisk.estimators.integration import SCRAMBLES
from torchrisk.measures import ExcessLoss, ExpectedShortfall, LossDistribution, LossProbability, Measure
from torchrisk.measures.expectations import MeanOf
from torchrisk.memory import block_size
from torchrisk.noise import Noise
from torchrisk.noise.sobol import Scrambles
from torchrisk.noise.tilted import GivenNormals, Tilt
from torchrisk.simulation import Sampler
from torchrisk.tensors import spans

Scenarios = Callable[[int, Noise], tuple[Tensor, Tensor]]
"""Draws scenarios [scenarios, factors], and further columns to keep with them [scenarios, extras]."""

_NEIGHBOURS = 8
_MOST_KEPT_NUMBERS = 2**24
_MOST_KEPT, _LEAST_KEPT = 2**21, 2**12


@dataclass(frozen=True)
class Pool:
    """Independent scrambles of scenarios. The first of each scramble are kept, as candidates for inner samples."""

    losses: Tensor
    """[scrambles, scenarios]"""
    weights: Tensor
    """Likewise, with a mean of one in each scramble."""
    candidates: Tensor
    """[scrambles, kept, factors]"""
    extras: Tensor
    """[scrambles, kept, extras]"""
    is_stratified: bool = False

    @cached_property
    def distribution(self) -> LossDistribution:
        return LossDistribution(self.losses.flatten(), self.weights.flatten())

    @cached_property
    def range(self) -> list[float]:
        return self.distribution.losses[:: len(self.distribution) - 1].tolist()

    @property
    def kept(self) -> int:
        return self.candidates.shape[1]

    def multiple(self, confidence: float) -> float:
        """Standard errors in a margin. Student's t gets half its degrees of freedom, for tails' means are skewed."""
        return float(special.stdtrit((len(self.losses) - 1) // 2, (1 + confidence) / 2))

    def weight_near(self, threshold: float) -> float:
        """The probability that one scenario stands for, near the threshold."""
        distribution = self.distribution
        assert distribution.weights is not None
        place = len(distribution) - distribution.count_above(threshold)
        return float(distribution.weights[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS].mean())

    def means(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Each scramble's mean of `function(loss)` [scrambles]."""
        count = max(block_size(2**16, self.losses.device) // self.losses.shape[1], 1)
        blocks = zip(self.losses.split(count), self.weights.split(count), strict=True)
        return torch.cat([(function(losses.flatten()).view_as(losses) * own).mean(dim=1) for losses, own in blocks])


def fill_pool(
    sampler: Sampler,
    draw: Scenarios,
    width: int,
    loss: Callable[[Tensor], Tensor],
    tilt: Tilt | None,
    count: int,
    measures: Sequence[Measure] = (),
) -> Pool:
    """A pool of `count` scenarios, a power of two. `draw` gives `width` columns in all.

    A large one is stratified, if that helps the `measures`.
    """
    sampler.require_room(count, 80)
    # In one or two dimensions, Sobol points are stratified already.
    may_gain = measures and count >= LEAST_POOL and tilt is not None and len(tilt.shift) > 2
    strata = find_strata(sampler, loss, tilt) if may_gain and tilt is not None else None
    points = count // SCRAMBLES
    kept = min(max(1 << (_MOST_KEPT_NUMBERS // width).bit_length() >> 1, _LEAST_KEPT), _MOST_KEPT, count) // SCRAMBLES
    # A block holds part of one scramble, or several whole ones.
    size = min(sampler.scenarios_in_block, count)

    def work(block: range) -> tuple[Tensor, Tensor, Tensor | None, list[Tensor]]:
        places = None
        scramble, start = divmod(block.start, points)
        span = range(start, start + min(size, points))
        streams = [sampler.stream.child("pool", scramble + at) for at in range(size // len(span))]
        if tilt is None:
            columns = draw(size, Scrambles(streams, [span] * len(streams)))
            weights = torch.ones(size, dtype=torch.float64, device=sampler.stream.device)
        else:
            normals, weights = tilt.draw(streams, span)
            places = None if strata is None else strata.of(normals)
            columns = draw(size, GivenNormals(normals, streams[0].child("rest", start)))
        # Scenarios come as the transposes of contiguous columns, which are quickest to join as they lie.
        firsts = (own.T.unflatten(1, (len(streams), len(span)))[..., : kept - start] for own in columns if start < kept)
        return loss(columns[0]), weights, places, [own.flatten(1).contiguous() for own in firsts]

    size = min(size, kept) if size < points else size
    losses, weights, places, columns = zip(*sampler.run("Integrating", work, spans(count, size)), strict=True)
    all_losses, all_weights = (torch.cat(pieces).view(SCRAMBLES, -1) for pieces in (losses, weights))
    require_finite(all_losses.flatten())
    candidates, extras = (
        torch.cat(pieces, dim=1).T.unflatten(0, (SCRAMBLES, kept))
        for pieces in zip(*filter(None, columns), strict=True)
    )
    pool = Pool(all_losses, all_weights.div_(all_weights.mean(dim=1, keepdim=True)), candidates, extras)
    exact = None if strata is None else strata.reweighted(pool.weights, torch.cat(places).view(SCRAMBLES, -1))
    return pool if exact is None else _steadier(pool, replace(pool, weights=exact, is_stratified=True), measures)


def _steadier(plain: Pool, stratified: Pool, measures: Sequence[Measure]) -> Pool:
    """The one whose scrambles agree better, since strata can spoil a Sobol net's own cancellation."""
    step = plain.losses.numel() // 2**16
    rough = LossDistribution(plain.losses.flatten()[:: step + 1], plain.weights.flatten()[:: step + 1])
    ratios = []
    for measure in measures:
        tail = ExcessLoss if isinstance(measure, ExpectedShortfall) else LossProbability
        mean = measure if isinstance(measure, MeanOf) else tail(threshold_of(measure, rough) or 0.0)
        before, after = (float(own.means(mean.integrand).var()) + 1e-300 for own in (plain, stratified))
        ratios.append(math.log(after) - math.log(before))
    return stratified if sum(ratios) < 0 else plain
