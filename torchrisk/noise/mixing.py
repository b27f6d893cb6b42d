"""Linear maps of independent normals that keep or set their law: correlation, and an order that suits Sobol points."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import float32, int64, uint64
from torch import Tensor

from torchrisk.noise.compiled import kernel, suits_as_is
from torchrisk.noise.stages import Buffer, Stage, aligned, array_at, rows_at, run

# The transform is a dense matrix, whose cost grows with the square of the steps.
_MOST_SMOOTHED_STEPS = 400
# Up to so many rows, one pass over a tile is faster than to gather them for a product of matrices.
_MOST_IN_KERNEL, _TILE = 16, 256


@functools.lru_cache(64)
def smoothing_matrix(steps: int) -> Tensor | None:
    """An orthogonal matrix [steps, steps] of the increments of a Brownian motion's principal components.

    The first normals then shape the whole path and later ones add detail. The law is the same, and Sobol points,
    which are best in their first dimensions, gain much from it.
    """
    if not 1 < steps <= _MOST_SMOOTHED_STEPS:
        return None
    odd = 2 * torch.arange(steps, dtype=torch.float64) + 1
    return torch.cos(odd[:, None] * odd * (math.pi / (4 * steps + 2))) * math.sqrt(4 / (2 * steps + 1))


class Mixing:
    """Multiplies each set of `rows` [sets][size] by its own one of `matrices` [sets or 1, size, size], in place."""

    def __init__(
        self, rows: Sequence[Sequence[int]], matrices: Tensor, dtype: torch.dtype, device: torch.device
    ) -> None:
        self._rows, self._matrices = torch.tensor(rows, device=device), matrices.to(device, dtype).contiguous()

    @property
    def has_kernel(self) -> bool:
        return self._rows.shape[1] <= _MOST_IN_KERNEL

    def stage(self, normals: Buffer) -> Stage:
        (sets, size), rows, matrices = self._rows.shape, self._rows.numpy(), self._matrices.float().numpy()
        return Stage(_mix, (*normals.numbers, rows, matrices, sets, size, len(matrices), aligned((size + 4) * _TILE)))

    def __call__(self, normals: Tensor) -> None:
        size = self._rows.shape[1]
        if self.has_kernel and suits_as_is(normals):
            run([self.stage(Buffer(normals.numpy().reshape(len(normals), -1)))], normals[0].numel())
            return
        independent = normals.index_select(0, self._rows.view(-1)).view(len(self._rows), size, -1)
        normals.index_copy_(0, self._rows.view(-1), (self._matrices @ independent).view(-1, *normals.shape[1:]))


def sparse_product(mixings: Sequence[tuple[Sequence[Sequence[int]], Tensor]], size: int) -> Any:
    """The rows and matrices of several `Mixing`s, one after another, as one CSR matrix [size, size]."""
    from scipy import sparse

    product = sparse.eye_array(size, format="csr")
    for sets, matrices in mixings:
        rows, others = np.array(sets), np.ones(size)
        others[rows] = 0
        entries, down, across = map(np.ravel, np.broadcast_arrays(matrices.numpy(), rows[:, :, None], rows[:, None]))
        product = (sparse.csr_array((entries, (down, across)), (size, size)) + sparse.diags_array(others)) @ product
    return product.tocsr()


@functools.partial(kernel, interleaves=True)
def _mix(given: Any, start: Any, paths: Any) -> None:
    numbers = array_at(given, int64)
    normals, stride = rows_at(numbers, 0, start)
    rows, matrices, size = array_at(numbers[3], uint64), array_at(numbers[4], float32), numbers[6]
    held, weights = array_at(numbers[8], float32), array_at(numbers[8] + 4 * (size + 3) * _TILE, float32)
    # Columns are taken four at a time, and those past the last add nothing.
    held[size * _TILE : (size + 4) * _TILE] = 0
    for number in range(numbers[5]):
        for piece in range(uint64(0), paths, uint64(_TILE)):
            count = min(uint64(_TILE), paths - piece)
            for row in range(size):
                source, target = rows[number * size + row] * stride + piece, uint64(row * _TILE)
                for path in range(count):
                    held[target + path] = normals[source + path]
            for row in range(size):
                target = rows[number * size + row] * stride + piece
                for column in range(size):
                    weights[column] = matrices[(number % numbers[7] * size + row) * size + column]
                for column in range(0, size, 4):
                    a, b, c, d = weights[column], weights[column + 1], weights[column + 2], weights[column + 3]
                    kept, first = float32(column > 0), uint64(column * _TILE)
                    for path in range(count):
                        at = first + path
                        total = kept * normals[target + path] + a * held[at] + b * held[at + uint64(_TILE)]
                        normals[target + path] = (
                            total + c * held[at + uint64(2 * _TILE)] + d * held[at + uint64(3 * _TILE)]
                        )
