"""Post-stratification of a large pool, on a score whose law is known exactly.

The score is a sum of one step function of each normal, fitted to the loss. Its values are whole numbers and the normals
are independent, so its law is a convolution. A tilt cannot find a tail that many separate moves lead to, but this can.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk.estimators.auto.tilting import losses_at
from torchrisk.noise.tilted import Tilt
from torchrisk.simulation import Sampler

LEAST_POOL = 2**21
_PILOT, _STRATA, _MOST_DIMENSIONS = 2**15, 64, 128
_BINS, _REACH = 256, 6.0
_KNOTS = (-1.5, -0.5, 0.5, 1.5)
_LATTICE = 2**16


@dataclass(frozen=True)
class Strata:
    scores: Tensor
    """Whole numbers [dimensions, bins], for even bins of each normal."""
    edges: Tensor
    """The greatest sum of scores in each stratum but the last [strata - 1]."""
    chances: Tensor
    """Of each stratum, under the standard law [strata]."""

    def of(self, normals: Tensor) -> Tensor:
        """The stratum [points] of `normals` [dimensions, points]."""
        return torch.bucketize(_summed(self.scores, normals), self.edges).to(torch.uint8)

    def reweighted(self, weights: Tensor, strata: Tensor) -> Tensor | None:
        """`weights` [scrambles, points], scaled so that each stratum has its true chance. None if one is empty."""
        places = strata.long()
        found = weights.new_zeros(len(weights), len(self.chances)).scatter_add_(1, places, weights)
        if not bool(found.all()):
            return None
        return (self.chances * weights.shape[1] / found).gather(1, places).mul_(weights)


def find_strata(sampler: Sampler, loss: Callable[[Tensor], Tensor], tilt: Tilt) -> Strata | None:
    """Strata that each hold an equal share of the tilted points. None if the loss does not vary."""
    stream = sampler.stream.child("strata")
    normals = tilt.draw(stream, range(_PILOT))[0]
    steps = _additive_fit(normals[:_MOST_DIMENSIONS], losses_at(sampler, loss, normals, stream))
    steps -= steps.amin(dim=1, keepdim=True)
    span = float(steps.amax(dim=1).sum())
    if not span > 0:
        return None
    # Rounding adds under one for each dimension, so that the sum stays on the lattice.
    whole = steps.mul_((_LATTICE - _MOST_DIMENSIONS - 1) / span).round_()
    scores = whole.to(normals.device, torch.float32)
    ranked = _summed(scores, normals).sort().values.cpu()
    edges = ranked[_PILOT // _STRATA :: _PILOT // _STRATA].unique()
    edges = edges[edges < ranked[-1]]
    below = _law_of_sum(whole.long()).cumsum(dim=0)[edges.long()]
    chances = below.diff(prepend=below.new_zeros(1), append=below.new_ones(1))
    return Strata(scores, edges.to(normals.device), chances.clamp(min=1e-300).to(normals.device))


def _summed(scores: Tensor, normals: Tensor) -> Tensor:
    bins = normals[: len(scores)].mul(_BINS / (2 * _REACH)).add_(_BINS / 2).clamp_(0, _BINS - 1)
    return scores.gather(1, bins.long()).sum(dim=0)


def _additive_fit(normals: Tensor, losses: Tensor) -> Tensor:
    """A quadratic spline of each normal, at the middle of each bin [dimensions, bins], on the CPU."""

    def functions(values: Tensor) -> Tensor:
        hinges = ((values - knot if knot > 0 else knot - values).relu().square() for knot in _KNOTS)
        return torch.stack([values, values.square(), *hinges], dim=1)

    design = functions(normals.float()).flatten(0, 1)
    design -= design.mean(dim=1, keepdim=True)
    targets = losses - losses.mean()
    targets = (targets / targets.abs().max().clamp(min=1e-300)).float()
    gram, moments = (design @ design.T).cpu().double(), (design @ targets).cpu().double()
    gram.diagonal().mul_(1 + 1e-4).add_(1e-6)
    coefficients = torch.cholesky_solve(moments[:, None], torch.linalg.cholesky(gram)).view(len(normals), -1)
    middles = (_bin_edges()[1:] + _bin_edges()[:-1]) / 2
    return coefficients @ functions(middles).T


def _bin_edges() -> Tensor:
    return torch.linspace(-_REACH, _REACH, _BINS + 1, dtype=torch.float64, device="cpu")


def _law_of_sum(scores: Tensor) -> Tensor:
    """The chance of each whole number on the lattice."""
    below = torch.special.ndtr(_bin_edges()[1:-1])
    bins = below.diff(prepend=below.new_zeros(1), append=below.new_ones(1))
    transform = below.new_ones(_LATTICE // 2 + 1, dtype=torch.complex128)
    for own in scores:
        transform *= torch.fft.rfft(below.new_zeros(_LATTICE).index_add_(0, own, bins))
    law: Tensor = torch.fft.irfft(transform)
    return law
