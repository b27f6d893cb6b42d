"""The normals of a walk's steps, drawn so that the first shape its whole path."""

import math

from torch import Tensor

from torchrisk.noise.streams import Noise


class Bridged:
    """Serves equal draws that take `dimensions` normals in all. Their sum is drawn first, then each given it.

    The law is the same, and Sobol points, which are best in their first dimensions, gain much from it.
    """

    def __init__(self, noise: Noise, dimensions: int) -> None:
        self._noise, self._left = noise, dimensions
        self._sum: Tensor | None = None

    def normals(self, dimensions: int, *shape: int) -> Tensor:
        steps = self._left // dimensions
        self._left -= dimensions
        if self._sum is None:
            self._sum = self._noise.normals(dimensions, *shape).mul_(math.sqrt(steps))
        if steps == 1:
            return self._sum
        step = self._noise.normals(dimensions, *shape).mul_(math.sqrt(1 - 1 / steps)).add_(self._sum, alpha=1 / steps)
        self._sum -= step
        return step

    def seed(self) -> int:
        return self._noise.seed()
