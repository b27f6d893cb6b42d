"""Scrambled Sobol points, as normals."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.quasirandom import SobolEngine

from torchrisk.noise import kernels
from torchrisk.noise.streams import CPU, Stream

MAX_DIMENSIONS: int = SobolEngine.MAXDIM
MAX_POINTS: int = 2**SobolEngine.MAXBIT


class Sobol:
    """The points numbered `points` of the sequence that `stream` scrambles.

    Each call takes the next dimensions of the same points. Dimensions past `MAX_DIMENSIONS` are
    pseudo-random, and so is a draw of any other number of points, whose layout is unknown: spreading
    one scenario over several points would make its factors dependent. Points are made on the CPU and
    copied to the stream's device.
    """

    def __init__(self, stream: Stream, points: range) -> None:
        if points.stop > MAX_POINTS:
            raise ValueError(f"a Sobol sequence has {MAX_POINTS:,} points")
        self._stream = stream
        self._points = points
        self._used = 0
        self._padding = stream.child("padding", points.start).noise()

    def normals(self, dimensions: int, *shape: int) -> Tensor:
        points = math.prod(shape)
        if points != len(self._points):
            return self._padding.normals(dimensions, *shape)
        first = self._used
        self._used = min(first + dimensions, MAX_DIMENSIONS)
        covered = self._used - first
        out = torch.empty(covered, points, dtype=self._stream.dtype, device=CPU)
        directions = _directions(min(1 << self._used.bit_length(), MAX_DIMENSIONS))[first : self._used]
        kernels.fill_sobol(out.numpy(), directions, self._stream.address(), first, self._points.start)
        out = out.to(self._stream.device, non_blocking=True)
        if covered < dimensions:
            out = torch.cat([out, self._padding.normals(dimensions - covered, points)])
        return out.resize_(dimensions, *shape)

    def seed(self) -> int:
        return self._padding.seed()


class Scrambles:
    """The first points of several scrambles as those of one block: so many `counts` of each of `streams`."""

    def __init__(self, streams: Sequence[Stream], counts: Sequence[int]) -> None:
        self._pieces = [(Sobol(stream, range(count)), count) for stream, count in zip(streams, counts, strict=True)]
        self._padding = streams[0].child("beside").noise()

    def normals(self, dimensions: int, *shape: int) -> Tensor:
        if math.prod(shape) != sum(count for _, count in self._pieces):
            return self._padding.normals(dimensions, *shape)
        pieces = [sobol.normals(dimensions, count) for sobol, count in self._pieces]
        return torch.cat(pieces, dim=1).view(dimensions, *shape)

    def seed(self) -> int:
        return self._padding.seed()


@functools.cache
def _directions(dimensions: int) -> NDArray[np.uint32]:
    """Joe and Kuo's direction numbers [dimensions, bits] as torch ships them, widened to 32 bits."""
    numbers = SobolEngine(dimensions).sobolstate.numpy() << (32 - SobolEngine.MAXBIT)
    return np.ascontiguousarray(numbers, dtype=np.uint32)
