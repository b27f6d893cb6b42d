"""Addressable pseudo-random noise."""

import hashlib
import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrisk.noise import kernels
from torchrisk.noise.draws import Draw
from torchrisk.noise.stages import Buffer, Stage, aligned

CPU = torch.device("cpu")


class Noise(Protocol):
    """The randomness of one block of work. Each call gives fresh, independent draws."""

    def normals(self, dimensions: int, *shape: int) -> Tensor:
        """Standard normals [dimensions, *shape], which the caller may overwrite.

        `shape` counts the scenarios or samples, and `dimensions` the normals that each one needs.
        """
        ...

    def seed(self) -> int:
        """A 63-bit seed, for a pricer that brings its own generator."""
        ...


@dataclass(frozen=True)
class Stream:
    """The address of some noise: a seed, then a path of purposes and block numbers.

    >>> block = Stream(seed=1).child("inner", 7)
    >>> torch.equal(block.noise().normals(2, 3), block.noise().normals(2, 3))
    True
    """

    seed: int
    path: tuple[str | int, ...] = ()
    dtype: torch.dtype = torch.float32
    device: torch.device = CPU

    def child(self, *path: str | int) -> "Stream":
        """An independent stream, named by `path` under this one."""
        return replace(self, path=self.path + path)

    def noise(self) -> "PseudoRandom":
        """This stream's draws, from the first."""
        return PseudoRandom(self)

    def address(self) -> NDArray[np.uint32]:
        """96 bits [3]: Philox's key and the top word of its counter."""
        path = [step if isinstance(step, str) else int(step) for step in self.path]
        digest = hashlib.blake2b(repr((int(self.seed), path)).encode(), digest_size=12).digest()
        return np.frombuffer(digest, dtype="<u4")


class PseudoRandom:
    """Philox normals: the same from the kernels of a CPU and a GPU, or with no Triton from torch's generator."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._draws = 0

    def normals(self, dimensions: int, *shape: int) -> Tensor:
        if (draw := self.draw(dimensions, math.prod(shape))) is not None:
            return draw.normals().view(dimensions, *shape)
        count, dtype = dimensions * math.prod(shape), self._stream.dtype
        out = aligned(count + -count % kernels.CHUNK, np.float32 if dtype == torch.float32 else np.float64)
        kernels.fill_normals(out, self._stream.address(), self._next_draw())
        return torch.from_numpy(out[:count].reshape(dimensions, *shape))

    def by_tile(self, dimensions: int, points: int, tile: int) -> tuple[Buffer, Stage]:
        """In place of `normals` on a CPU: a stage that makes them a `tile` at a time, and where it puts them."""
        out, room = Buffer.of_tile(dimensions, tile + kernels.CHUNK), aligned(2 * kernels.CHUNK)
        numbers = *out.numbers, self._stream.address(), self._next_draw(), dimensions, points, tile, room
        return out, Stage(kernels.fill_tile, numbers)

    def draw(self, dimensions: int, points: int) -> Draw | None:
        """In place of `normals`, for a kernel on a GPU."""
        stream = self._stream
        if stream.device.type == "cpu":
            return None
        return Draw.philox(stream.address(), self._next_draw(), dimensions, points, stream.dtype, stream.device)

    def seed(self) -> int:
        low, high, _ = self._stream.child("seed", self._next_draw()).address().tolist()
        return int((high << 32 | low) >> 1)

    def _next_draw(self) -> int:
        self._draws += 1
        return self._draws - 1


class Antithetic:
    """Mirrored noise: along the last axis, the second half is the negative of the first."""

    def __init__(self, noise: Noise) -> None:
        self._noise = noise

    def normals(self, dimensions: int, *shape: int) -> Tensor:
        if shape[-1] % 2:
            raise ValueError(f"antithetic pairs need an even count, not {shape[-1]}")
        half = self._noise.normals(dimensions, *shape[:-1], shape[-1] // 2)
        return torch.cat([half, -half], dim=-1)

    def seed(self) -> int:
        return self._noise.seed()
