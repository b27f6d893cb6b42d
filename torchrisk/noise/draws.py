"""Normals on a GPU that have an address but are not made yet, so that a kernel can make each where it needs it."""

import functools
import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.quasirandom import SobolEngine

from torchrisk.noise import gpu, kernels

GIVEN, PHILOX, SOBOL = range(3)
"""Where a kernel gets its normals."""


@dataclass(frozen=True)
class Draw:
    """Normals [dimensions, points]. `table` is their address.

    For Philox it is the stream's three words and the draw's number. For Sobol points it is the number of scrambles,
    the first dimension and the bits of the last point. Then come where each scramble ends among the points, what takes
    its places to the numbers of its Sobol points, and its keys [dimensions, scrambles, 4].
    """

    kind: int
    table: NDArray[np.int32]
    dimensions: int
    points: int
    dtype: torch.dtype
    device: torch.device

    @classmethod
    def philox(cls, address: NDArray[np.uint32], number: int, *layout: Any) -> "Draw":
        return cls(PHILOX, np.append(address, np.uint32(number)).view(np.int32), *layout)

    @classmethod
    def sobol(
        cls, addresses: Sequence[NDArray[np.uint32]], spans: Sequence[range], dimensions: range, *place: Any
    ) -> "Draw":
        ends, stops = np.cumsum([len(own) for own in spans]), np.array([own.stop for own in spans])
        keys = kernels.scramble_keys(np.stack(addresses), dimensions.start, len(dimensions)).view(np.int32)
        head = [len(spans), dimensions.start, int(stops.max() - 1).bit_length()]
        table = np.concatenate([head, ends, stops - ends, keys.ravel()], dtype=np.int32)
        return cls(SOBOL, table, len(dimensions), int(ends[-1]), *place)

    @functools.cached_property
    def arguments(self) -> tuple[Tensor, Tensor]:
        """On the device: the table, and Sobol's direction numbers."""
        table = torch.from_numpy(self.table).to(self.device, non_blocking=True)
        last = int(self.table[1]) + self.dimensions if self.kind == SOBOL else 0
        return table, _held_directions(enough(last), self.device) if last else table

    def normals(self) -> Tensor:
        if gpu.has_kernels(self.device):
            out = torch.empty(self.dimensions, self.points, dtype=self.dtype, device=self.device)
            # Philox has no rows of its own, and a grid has room for few.
            paths, rows = (self.points, self.dimensions) if self.kind == SOBOL else (out.numel(), 1)
            if gpu.launch(_fill, paths, rows, out, *self.arguments, NOISE=self.kind):
                return out
        if self.kind == SOBOL:
            return self._sobol_in_torch()
        # Meta tensors hold no numbers and have no generator of their own.
        generator = torch.Generator("cpu" if self.device.type == "meta" else self.device)
        generator.manual_seed(int(np.random.SeedSequence(self.table.view(np.uint32)).generate_state(1, np.uint64)[0]))
        return torch.randn(self.dimensions, self.points, generator=generator, dtype=self.dtype, device=self.device)

    def _sobol_in_torch(self) -> Tensor:
        """The steps of `kernels.fill_sobol`, in int32, whose sums and products wrap as they should."""
        (count, first, bits), table = self.table[:3].tolist(), self.arguments[0]
        numbers = torch.arange(self.points, dtype=torch.int32, device=self.device)
        scrambles = torch.bucketize(numbers, table[3 : 3 + count], right=True) if count > 1 else slice(0, 1)
        numbers += table[3 + count : 3 + 2 * count][scrambles]
        a, b, c, d = table[3 + 2 * count :].view(-1, count, 4)[:, scrambles].unbind(2)
        sums = _byte_sums(enough(first + self.dimensions), self.device)[:, first : first + self.dimensions]
        x = sums[0].index_select(1, numbers & 255)
        for byte in range(1, -(-bits // 8)):
            x ^= sums[byte].index_select(1, (numbers >> 8 * byte) & 255)
        x += a
        x ^= x * (b << 1)
        x.mul_(c | 1).add_(d)
        x ^= x * (0x9E3779BA - 2**32)
        x ^= x * 0x6A09E668
        flipped = _reversed_halves(self.device)
        words = (flipped[x & 65535] << 16) | flipped[(x >> 16) & 65535]
        tails = (words ^ (words >> 31)).float().add_(0.5).mul_(2.0**-32)
        return torch.special.ndtri(tails).copysign_(~words).to(self.dtype)


def enough(dimensions: int) -> int:
    """Few sizes, so that tables of direction numbers are seldom made."""
    return min(1 << dimensions.bit_length(), SobolEngine.MAXDIM)


@functools.cache
def directions(dimensions: int) -> NDArray[np.uint32]:
    """Joe and Kuo's direction numbers [dimensions, bits] as torch ships them, widened to 32 bits."""
    numbers = SobolEngine(dimensions).sobolstate.numpy() << (32 - SobolEngine.MAXBIT)
    return np.ascontiguousarray(numbers, dtype=np.uint32)


def _reversed(words: NDArray[Any]) -> NDArray[np.int32]:
    bits = np.unpackbits(words.astype(">u4")[..., None].view(np.uint8), axis=-1)
    return np.packbits(bits, axis=-1, bitorder="little").view("<i4")[..., 0]


@functools.cache
def _held_directions(dimensions: int, device: torch.device) -> Tensor:
    """With their bits reversed, as the scramble takes them [dimensions, 32]."""
    return torch.from_numpy(np.pad(_reversed(directions(dimensions)), [(0, 0), (0, 2)])).to(device)


@functools.cache
def _byte_sums(dimensions: int, device: torch.device) -> Tensor:
    """What each value of each byte of a point's number adds to the point [4, dimensions, 256]."""
    numbers = np.pad(_reversed(directions(dimensions)), [(0, 0), (0, 2)]).reshape(-1, 4, 8).swapaxes(0, 1)
    sums = np.zeros((4, dimensions, 1), np.int32)
    for bit in range(8):
        sums = np.concatenate([sums, sums ^ numbers[..., bit, None]], axis=2)
    return torch.from_numpy(sums).to(device)


@functools.cache
def _reversed_halves(device: torch.device) -> Tensor:
    return torch.from_numpy(_reversed(np.arange(2**16) << 16)).to(device)


def _fill() -> Any:
    return importlib.import_module("torchrisk.noise.triton_noise").fill
