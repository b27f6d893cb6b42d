"""Sums many parts' additive splines in one pass over the scenarios, on a CPU."""

from typing import Any

import numpy as np
import torch
from numpy import float32, uint64
from torch import Tensor

from torchrisk.noise.compiled import kernel
from torchrisk.proxies.blocks import Expansion, Joined
from torchrisk.proxies.linear import Term
from torchrisk.proxies.splines import REACH, AdditiveSplines

_TILE = 256


def fused_splines(term: Term) -> "FusedSplines | None":
    """For a term whose parts have several factors each."""
    block: Any = term.block
    if isinstance(block, Joined) and len(block.blocks) == 1 and not block.adds_constant:
        block = block.blocks[0]
    is_additive = isinstance(block, Expansion) and isinstance(block.functions, AdditiveSplines)
    is_plain = type(term.coefficients.data) is Tensor and term.coefficients.is_cpu
    return FusedSplines(term, block) if is_additive and is_plain and block.features.columns.shape[1] > 1 else None


class FusedSplines:
    """The term to float32's rounding of its parts' changes. Their levels are added in float64."""

    def __init__(self, term: Term, block: Any) -> None:
        features, monomials, hinges = block.features, block.functions.monomials, block.functions.hinges
        recipes, first, size = [torch.zeros(2, 0, dtype=torch.long)], 0, features.columns.shape[1]
        for order in range(2, monomials.degree + 1):
            parents, factors = monomials.get_buffer(f"order_{order}")
            recipes.append(torch.stack([parents + first, factors]))
            first, size = first + size, len(parents)
        coefficients, scales = term.coefficients.detach(), features.weights.diagonal(dim1=1, dim2=2)
        self._level = float(coefficients[:, 0].sum())
        rounded = (own.float() for own in (hinges.signs[..., 0], hinges.offsets[..., 0], coefficients[:, 1:]))
        given = features.columns, features.centres[..., 0], scales, torch.cat(recipes, dim=1), *rounded
        self._tables = [own.contiguous().numpy() for own in given]

    def __call__(self, scenarios: Tensor) -> Tensor:
        out = np.full(len(scenarios), self._level)
        _add(out, scenarios.T.double().contiguous().numpy(), *self._tables)
        return torch.from_numpy(out)


@kernel
def _add(
    out: Any,
    factors: Any,
    columns: Any,
    centres: Any,
    scales: Any,
    recipes: Any,
    signs: Any,
    offsets: Any,
    weights: Any,
) -> None:
    features, knots, zero, reach = columns.shape[1], signs.shape[2], float32(0), float32(REACH)
    monomials = features + recipes.shape[1]
    held, near = np.zeros(monomials * _TILE, float32), np.empty(features * _TILE, float32)
    total, is_begun = np.empty(_TILE, float32), np.empty(monomials, np.bool_)
    for first in range(0, len(out), _TILE):
        start, size = uint64(first), uint64(min(_TILE, len(out) - first))
        total[:] = zero
        for part in range(len(columns)):
            for feature in range(features):
                row, column, weight = uint64(feature * _TILE), uint64(columns[part, feature]), weights[part, feature]
                centre, scale = centres[part, feature], scales[part, feature]
                for at in range(size):
                    value = float32((factors[column, start + at] - centre) * scale)
                    total[at] += weight * value
                    value = -reach if value < -reach else value
                    near[row + at] = reach if value > reach else value
                for knot in range(knots):
                    sign, offset = signs[part, feature, knot], offsets[part, feature, knot]
                    weight = weights[part, monomials + feature * knots + knot]
                    for at in range(size):
                        hinge = sign * near[row + at] + offset
                        hinge = zero if hinge < zero else hinge
                        total[at] += weight * hinge * hinge
            # Horner's rule, from the highest order down: a monomial's row is all that multiplies it.
            is_begun[:] = False
            for number in range(monomials - 1, features - 1, -1):
                parent, weight = recipes[0, number - features], weights[part, number]
                row, factor = uint64(number * _TILE), uint64(recipes[1, number - features] * _TILE)
                target, kept, own = uint64(parent * _TILE), float32(is_begun[parent]), float32(is_begun[number])
                is_begun[parent] = True
                for at in range(size):
                    held[target + at] = kept * held[target + at] + (weight + own * held[row + at]) * near[factor + at]
            for feature in range(features):
                row, own = uint64(feature * _TILE), float32(is_begun[feature])
                for at in range(size):
                    total[at] += own * held[row + at] * near[row + at]
        for at in range(size):
            out[start + at] += total[at]
