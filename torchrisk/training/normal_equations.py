"""Least squares from sufficient statistics."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.errors import SimulationError
from torchrisk.proxies.linear import LinearProxy, Term
from torchrisk.tensors import spans
from torchrisk.training.sources import Block, Source

# Directions in which the scaled Gram matrix is this small, against its largest, are rounding.
_RANK_TOLERANCE = 1e-14


class Statistics(NamedTuple):
    gram: Tensor
    """X'X [..., parts, functions, functions]"""
    moment: Tensor
    """X'y [..., parts, functions, 1]"""


def accumulate(term: Term, block: Block, into: Statistics) -> None:
    """Add the block's statistics for one term."""
    targets, roots = term.targets(block.losses), None if block.weights is None else block.weights.sqrt()
    for span in spans(len(block.scenarios), term.block_length):
        rows = slice(span.start, span.stop)
        design, losses = term.design(block.scenarios[rows]), targets[:, rows]
        if roots is not None:
            design, losses = design * roots[rows], losses * roots[rows]
        into.gram.add_(_gram(design))
        into.moment.mT.baddbmm_(losses.unsqueeze(1), design.mT)


@torch.no_grad()
def block_statistics(proxy: LinearProxy, source: Source, number: int) -> list[Statistics]:
    """Each term's statistics for one block of the source."""
    device, found = proxy.terms[0].errors.device, []
    block = Block._make(item if item is None else item.to(device) for item in source.block(number))
    for term in proxy.terms:
        shape, zeros = term.coefficients.shape, term.errors.new_zeros
        found.append(Statistics(zeros(*shape, shape[-1]), zeros(*shape, 1)))
        accumulate(term, block, found[-1])
    return found


def require_finite(*tensors: Tensor) -> None:
    if not all(tensor.is_meta or tensor.isfinite().all() for tensor in tensors):
        raise SimulationError("some scenarios, samples or weights are NaN or infinite. Check the payoffs and the model")


def _gram(design: Tensor) -> Tensor:
    if not design.is_cpu:
        return design @ design.mT
    # NumPy sees that the product is symmetric and computes half of it, which torch cannot be told.
    array = design.numpy()
    return torch.from_numpy(array @ array.swapaxes(1, 2))


def solve(folds: Statistics, penalty: Tensor) -> tuple[Tensor, Tensor]:
    """Coefficients [parts, functions] from the statistics of all `folds`, and errors [folds, parts, functions].

    Each error is one fold's pull on the fit, scaled so that it is distributed like the fit's own sampling
    error. That holds when the noise is uneven, or shared between parts. Collinear functions get the
    shortest solution.
    """
    gram, moment = folds.gram.sum(dim=0) + torch.diag(penalty), folds.moment.sum(dim=0)
    require_finite(gram, moment)
    diagonal = gram.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0)
    eigenvalues, vectors = torch.linalg.eigh(scale * gram * scale.mT)
    inverses = torch.where(eigenvalues > _RANK_TOLERANCE * eigenvalues[..., -1:], 1 / eigenvalues, 0).unsqueeze(-1)

    def divide(right: Tensor) -> Tensor:
        return scale * (vectors @ (inverses * (vectors.mT @ (scale * right))))

    coefficients = divide(moment)
    pulls = divide(folds.moment - folds.gram @ coefficients)
    count = len(pulls)
    return coefficients[..., 0], (pulls - pulls.mean(dim=0))[..., 0] * (count / math.sqrt(count - 1))
