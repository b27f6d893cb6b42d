"""The normals of `kernels` in Triton: any one of a draw, from its row and its path alone."""

import math

import triton
import triton.language as tl

from torchrisk.noise import draws, kernels

_GIVEN, _SOBOL = tl.constexpr(draws.GIVEN), tl.constexpr(draws.SOBOL)
_DEEPEST = tl.constexpr(float(kernels.DEEPEST))
_QUANTILE = tl.constexpr(tuple(map(float, kernels.QUANTILE_SERIES[::-1])))
_SINE = tl.constexpr(tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(6))))
_COSINE = tl.constexpr(tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(7))))
_ANGLE = tl.constexpr(math.pi * 2.0**-32)


@triton.jit
def polynomial(x: tl.tensor, series: tl.constexpr, terms: tl.constexpr) -> tl.tensor:
    """The highest power is first."""
    total = x * series[0] + series[1]
    for power in tl.static_range(2, terms):
        total = total * x + series[power]
    return total


@triton.jit
def _word(place: tl.tensor) -> tl.tensor:
    return tl.load(place).to(tl.uint32, bitcast=True)


@triton.jit
def _philox(table: tl.tensor, place: tl.tensor) -> tl.tensor:
    """A chunk of 1,024 has 256 counters. Its first half takes cosines, and its odd quarters the second words."""
    counter = (place >> 10) * 256 + (place & 255)
    zeros = (counter * 0).to(tl.uint32)
    seed = _word(table).to(tl.uint64) | (_word(table + 1).to(tl.uint64) << 32)
    low, high = counter.to(tl.uint32), (counter >> 32).to(tl.uint32)
    a, b, c, d = tl.philox(seed, low, high, zeros + _word(table + 3), zeros + _word(table + 2))
    is_first = (place & 256) == 0
    radial, angular = tl.where(is_first, a, b), tl.where(is_first, c, d).to(tl.int32, bitcast=True)
    radius = tl.sqrt(tl.abs(2 * tl.log(((radial >> 1).to(tl.float32) + 0.5) * 2.0**-31)))
    angle = angular.to(tl.float32) * _ANGLE
    cosine = polynomial(angle * angle, _COSINE, 7) * ((angular & 1) * 2 - 1).to(tl.float32)
    return radius * tl.where((place & 512) == 0, cosine, angle * polynomial(angle * angle, _SINE, 6))


@triton.jit
def _reversed(x: tl.tensor) -> tl.tensor:
    x = ((x >> 1) & 0x55555555) | ((x & 0x55555555) << 1)
    x = ((x >> 2) & 0x33333333) | ((x & 0x33333333) << 2)
    x = ((x >> 4) & 0x0F0F0F0F) | ((x & 0x0F0F0F0F) << 4)
    x = ((x >> 8) & 0x00FF00FF) | ((x & 0x00FF00FF) << 8)
    return (x >> 16) | (x << 16)


@triton.jit
def _quantile(word: tl.tensor) -> tl.tensor:
    tail = ((word ^ (word >> 31)).to(tl.float32) + 0.5) * 2.0**-32
    depth = -tl.log(4 * tail * (1 - tail))
    central = polynomial(depth - _DEEPEST / 2, _QUANTILE, 12) * (1 - 2 * tail)
    t = tl.sqrt(-tl.log(tail)) - 1.6
    top = 1.4234372777 + t * (2.7568153900 + t * (1.3067284816 + t * 0.17023821103))
    size = tl.where(depth > _DEEPEST, top / (1 + t * (0.73700164250 + t * 0.12021132975)), central)
    return tl.where(word < 0, size, -size)


@triton.jit
def _sobol(table: tl.tensor, directions: tl.tensor, row: tl.tensor, scramble: tl.tensor, point: tl.tensor) -> tl.tensor:
    count, numbers = tl.load(table), directions + (tl.load(table + 1) + row) * 32
    x = (point * 0).to(tl.uint32)
    for bit in range(tl.load(table + 2)):
        x = tl.where((point >> bit) & 1 == 1, x ^ _word(numbers + bit), x)
    keys = table + 3 + 2 * count + (row * count + scramble) * 4
    x += _word(keys)
    x ^= x * (_word(keys + 1) << 1)
    x = x * (_word(keys + 2) | 1) + _word(keys + 3)
    x ^= x * 0x9E3779BA
    x ^= x * 0x6A09E668
    return _quantile(_reversed(x).to(tl.int32, bitcast=True))


@triton.jit
def located(table: tl.tensor, path: tl.tensor, NOISE: tl.constexpr) -> tl.tuple:
    """Each path's scramble, and the number of its point."""
    scramble, point = (path * 0).to(tl.int32), path
    if NOISE == _SOBOL:
        count = tl.load(table)
        for number in range(count):
            scramble += (path >= tl.load(table + 3 + number)).to(tl.int32)
        point = (path + tl.load(table + 3 + count + scramble)).to(tl.int32)
    return scramble, point


@triton.jit
def normal(
    table: tl.tensor,
    directions: tl.tensor,
    row: tl.tensor,
    paths: tl.tensor,
    scramble: tl.tensor,
    point: tl.tensor,
    NOISE: tl.constexpr,
) -> tl.tensor:
    """`table` is that of a `Draw`, or else the given normals [rows, paths]."""
    if NOISE == _SOBOL:
        value = _sobol(table, directions, row, scramble, point)
    elif NOISE == _GIVEN:
        value = tl.load(table + row.to(tl.int64) * paths + point)
    else:
        value = _philox(table, row.to(tl.int64) * paths + point)
    return value


@triton.jit(do_not_specialize=["paths"])
def fill(
    paths: int, out: tl.tensor, table: tl.tensor, directions: tl.tensor, NOISE: tl.constexpr, TILE: tl.constexpr
) -> None:
    row, place = tl.program_id(1), tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)
    scramble, point = located(table, tl.minimum(place, paths - 1), NOISE)
    values = normal(table, directions, row, paths, scramble, point, NOISE)
    tl.store(out + row.to(tl.int64) * paths + place, values, mask=place < paths)
