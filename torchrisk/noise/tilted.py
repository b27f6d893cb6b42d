"""Normals from a law other than the standard one, for importance sampling."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk.noise.sobol import Scrambles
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
    """A mixture of standard normals and of normals with the means `shift` and deviations `scale`.

    Both are [dimensions, 1], on the CPU.
    """

    shift: Tensor
    scale: Tensor

    @classmethod
    def none(cls, dimensions: int, stream: Stream) -> "Tilt":
        zeros = torch.zeros(dimensions, 1, dtype=stream.dtype, device="cpu")
        return cls(zeros, zeros + 1)

    def draw(self, stream: Stream | Sequence[Stream], points: range) -> tuple[Tensor, Tensor]:
        """Sobol normals [dimensions, points], and the weights [points] that make their law the standard one.

        The ends of `points` must be multiples of four. Those of several streams come end to end.
        """
        first, last = points.start // PLAIN_ONE_IN, points.stop // PLAIN_ONE_IN
        spans = {"plain": range(first, last), "tilted": range(points.start - first, points.stop - last)}
        streams = [stream] if isinstance(stream, Stream) else stream
        noise = Scrambles([own.child(name) for own in streams for name in spans], [*spans.values()] * len(streams))
        normals = noise.normals(len(self.shift), len(streams) * len(points))
        table, constant = self._terms
        mirror, reflection, shift, scale, linear, quadratic = table.to(normals.device)
        if len(normals) > 1:
            normals.addr_(reflection, mirror @ normals)
        tilted = normals.view(len(normals), len(streams), -1)[..., last - first :]
        tilted.mul_(scale[:, None, None]).add_(shift[:, None, None])
        ratio = (linear @ normals).addmv_(normals.square().T, quadratic).double().add_(constant).exp_()
        return normals, ratio.add_(1 / PLAIN_ONE_IN).reciprocal_()

    @functools.cached_property
    def _terms(self) -> tuple[Tensor, float]:
        """A reflection, which keeps the law, lays the first and best Sobol dimension along the shift.

        The log of the tilted points' density over the standard one is a quadratic in each normal.
        """
        shift, scale = self.shift[:, 0], self.scale[:, 0]
        mirror, precision = torch.nn.functional.normalize(shift, dim=0), scale**-2
        mirror[0] += torch.ones_like(mirror[0]).copysign(mirror[0])
        rows = mirror, mirror * (-2 / (mirror @ mirror)), shift, scale, shift * precision, (1 - precision) / 2
        constant = math.log(1 - 1 / PLAIN_ONE_IN) - float(scale.log().sum() + (shift * precision) @ shift / 2)
        return torch.stack(rows), constant
