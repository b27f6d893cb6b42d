"""Scrambled Sobol points, as normals."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from torchrisk.noise import kernels
from torchrisk.noise.draws import Draw, directions, enough
from torchrisk.noise.streams import Stream

MAX_DIMENSIONS: int = SobolEngine.MAXDIM
MAX_POINTS: int = 2**SobolEngine.MAXBIT


class Scrambles:
    """Points of the sequences that `streams` scramble, end to end: of each, a range or so many of the first.

    Each call takes the next dimensions of the same points. Dimensions past `MAX_DIMENSIONS` are
    pseudo-random, and so is a draw of any other number of points, whose layout is unknown: spreading
    one scenario over several points would make its factors dependent.
    """

    def __init__(self, streams: Sequence[Stream], counts: Sequence[int | range]) -> None:
        self._spans = [own if isinstance(own, range) else range(own) for own in counts]
        if max(own.stop for own in self._spans) > MAX_POINTS:
            raise ValueError(f"a Sobol sequence has {MAX_POINTS:,} points")
        self._addresses, self._points, self._used = [own.address() for own in streams], sum(map(len, self._spans)), 0
        self._dtype, self._device = streams[0].dtype, streams[0].device
        self._padding = streams[0].child("padding", self._spans[0].start).noise()

    def normals(self, dimensions: int, *shape: int) -> Tensor:
        if math.prod(shape) != self._points:
            return self._padding.normals(dimensions, *shape)
        covered = min(dimensions, MAX_DIMENSIONS - self._used)
        draw = self.draw(covered, self._points)
        out = self._on_cpu(covered) if draw is None else draw.normals()
        if covered < dimensions:
            out = torch.cat([out, self._padding.normals(dimensions - covered, self._points)])
        return out.view(dimensions, *shape)

    def draw(self, dimensions: int, points: int) -> Draw | None:
        """In place of `normals`, for a kernel on a GPU. None, and nothing is used up, if they are not all Sobol's."""
        if self._device.type == "cpu" or points != self._points or self._used + dimensions > MAX_DIMENSIONS:
            return None
        self._used += dimensions
        own = range(self._used - dimensions, self._used)
        return Draw.sobol(self._addresses, self._spans, own, self._dtype, self._device)

    def seed(self) -> int:
        return self._padding.seed()

    def _on_cpu(self, dimensions: int) -> Tensor:
        first, self._used, place = self._used, self._used + dimensions, 0
        out = torch.empty(dimensions, self._points, dtype=self._dtype, device=self._device)
        array, numbers = out.numpy(), directions(enough(self._used))[first : self._used]
        for address, span in zip(self._addresses, self._spans, strict=True):
            kernels.fill_sobol(array, numbers, address, first, span.start, span.stop, place)
            place += len(span)
        return out


class Interleaved:
    """So many of the first `points` of each scramble, taking turns. Any first few are then shared evenly among them."""

    def __init__(self, streams: Sequence[Stream], points: int) -> None:
        self._scrambles, self._shape = Scrambles(streams, [points] * len(streams)), (len(streams), points)

    def normals(self, dimensions: int, *shape: int) -> Tensor:
        normals = self._scrambles.normals(dimensions, *shape)
        if math.prod(shape) != math.prod(self._shape):
            return normals
        return normals.view(dimensions, *self._shape).transpose(1, 2).reshape(normals.shape)

    def seed(self) -> int:
        return self._scrambles.seed()


class Sobol(Scrambles):
    """The points numbered `points` of the one sequence that `stream` scrambles."""

    def __init__(self, stream: Stream, points: range) -> None:
        super().__init__([stream], [points])
