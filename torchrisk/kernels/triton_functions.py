"""The functions that generated kernels call on a GPU, in float32 or float64."""

import math

import triton
import triton.language as tl

from torchrisk.kernels.functions import erfcx_series
from torchrisk.noise.triton_noise import located as located
from torchrisk.noise.triton_noise import normal, polynomial

_SHORT, _LONG = (tl.constexpr(tuple(erfcx_series(terms)[::-1].tolist())) for terms in (12, 24))
LOG2_OF_E = tl.constexpr(math.log2(math.e))


@triton.jit
def where(condition: tl.tensor, x: tl.tensor, y: tl.tensor) -> tl.tensor:
    return tl.where(condition, x, y)


@triton.jit
def size_of(x: tl.tensor) -> tl.tensor:
    return tl.abs(x)


@triton.jit
def sqrt(x: tl.tensor) -> tl.tensor:
    return tl.sqrt(x)


@triton.jit
def exp2(x: tl.tensor) -> tl.tensor:
    """In float32 it stays between 2^-126 and 2^127, as on a CPU."""
    if x.dtype == tl.float32:
        x = tl.where(x < -126, -126.0, tl.where(x > 127, 127.0, x))
    return tl.exp2(x)


@triton.jit
def log(x: tl.tensor) -> tl.tensor:
    return tl.log(x)


@triton.jit
def power(x: tl.tensor, y: tl.tensor) -> tl.tensor:
    size = tl.where(y == 0, 1.0, tl.exp2(y * tl.log2(tl.abs(x))))
    signed = tl.where(tl.floor(y / 2) * 2 == y, size, tl.where(tl.floor(y) == y, -size, tl.sqrt(x)))
    return tl.where(x < 0, signed, size)


@triton.jit
def maximum(x: tl.tensor, y: tl.tensor) -> tl.tensor:
    """A NaN stays a NaN, as in torch."""
    return tl.where((x > y) | (x != x), x, y)


@triton.jit
def minimum(x: tl.tensor, y: tl.tensor) -> tl.tensor:
    return tl.where((x < y) | (x != x), x, y)


@triton.jit
def floor(x: tl.tensor, least: tl.tensor) -> tl.tensor:
    return tl.where(x < least, least, x)


@triton.jit
def cap(x: tl.tensor, most: tl.tensor) -> tl.tensor:
    return tl.where(x > most, most, x)


@triton.jit
def _tail(x: tl.tensor) -> tl.tensor:
    t = 2 / (2 + tl.abs(x))
    return t * (polynomial(2 * t - 1, _LONG, 24) if x.dtype == tl.float64 else polynomial(2 * t - 1, _SHORT, 12))


@triton.jit
def erfc(x: tl.tensor) -> tl.tensor:
    tail = _tail(x) * exp2(-x * x * LOG2_OF_E)
    return tl.where(x < 0, 2 - tail, tail)


@triton.jit
def erfcx(x: tl.tensor) -> tl.tensor:
    tail = _tail(x)
    return tl.where(x < 0, 2 * exp2(x * x * LOG2_OF_E) - tail, tail)


@triton.jit
def mixed_normal(
    table: tl.tensor,
    directions: tl.tensor,
    entries: tl.tensor,
    weights: tl.tensor,
    row: tl.tensor,
    paths: tl.tensor,
    scramble: tl.tensor,
    point: tl.tensor,
    NOISE: tl.constexpr,
    IS_MIXED: tl.constexpr,
) -> tl.tensor:
    """A row of a sparse matrix times the normals. `entries` say where each row's begin, and then their columns."""
    if IS_MIXED:
        total = (point * 0).to(tl.float32)
        for at in range(tl.load(entries + row), tl.load(entries + row + 1)):
            own = normal(table, directions, tl.load(entries + at), paths, scramble, point, NOISE)
            total += tl.load(weights + at) * own
    else:
        total = normal(table, directions, row, paths, scramble, point, NOISE)
    return total
