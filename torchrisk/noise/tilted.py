"""Normals from a law other than the standard one, for importance sampling."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk.noise.sobol import Sobol
from torchrisk.noise.streams import Stream

# One point in so many keeps the standard law, so that no weight is above this.
PLAIN_ONE_IN = 4


class GivenNormals:
    """Hands out the rows of `normals` [dimensions, points] in turn, and counts in `asked` how many are wanted.

    Further dimensions, and draws of any other number of points, are pseudo-random from `stream`.
    """

    def __init__(self, normals: Tensor, stream: Stream) -> None:
        self._normals = normals
        self._padding = stream.noise()
        self.asked = 0

    def normals(self, dimensions: int, *shape: int) -> Tensor:
        if math.prod(shape) != self._normals.shape[1]:
            return self._padding.normals(dimensions, *shape)
        given = self._normals[self.asked : self.asked + dimensions]
        self.asked += dimensions
        if len(given) < dimensions:
            given = torch.cat([given, self._padding.normals(dimensions - len(given), given.shape[1])])
        return given.view(dimensions, *shape)

    def seed(self) -> int:
        return self._padding.seed()


@dataclass(frozen=True)
class Tilt:
    """A mixture of standard normals and of normals with the means `shift` and deviations `scale` [dimensions, 1]."""

    shift: Tensor
    scale: Tensor

    @classmethod
    def none(cls, dimensions: int, stream: Stream) -> "Tilt":
        zeros = torch.zeros(dimensions, 1, dtype=stream.dtype, device=stream.device)
        return cls(zeros, zeros + 1)

    def draw(self, stream: Stream, points: range) -> tuple[Tensor, Tensor]:
        """Sobol normals [dimensions, points], and the weights [points] that make their law the standard one.

        The ends of `points` must be multiples of four.
        """
        first, last = points.start // PLAIN_ONE_IN, points.stop // PLAIN_ONE_IN
        spans = {"plain": range(first, last), "tilted": range(points.start - first, points.stop - last)}
        draws = [Sobol(stream.child(name), span).normals(len(self.shift), len(span)) for name, span in spans.items()]
        normals = self._turned(torch.cat(draws, dim=1))
        normals[:, last - first :].mul_(self.scale).add_(self.shift)
        # The log of the tilted density over the standard one is a quadratic in each normal.
        precision = self.scale[:, 0] ** -2
        linear = self.shift[:, 0] * precision
        constant = -(self.scale.log().sum() + linear @ self.shift[:, 0] / 2)
        ratio = (linear @ normals + ((1 - precision) / 2) @ normals.square() + constant).double().exp_()
        return normals, ratio.mul_(PLAIN_ONE_IN - 1).add_(1).reciprocal_().mul_(PLAIN_ONE_IN)

    def _turned(self, normals: Tensor) -> Tensor:
        """Reflected, which keeps their law, so that the first and best Sobol dimension runs along the shift."""
        if len(normals) < 2:
            return normals
        mirror = torch.nn.functional.normalize(self.shift[:, 0], dim=0)
        mirror[0] += torch.ones_like(mirror[0]).copysign(mirror[0])
        return normals.addr_(mirror * (-2 / (mirror @ mirror)), mirror @ normals)
