"""The compiled CPU kernels: Philox normals and scrambled Sobol normals.

Every loop is free of branches and library calls so that LLVM turns it into SIMD code, and every
kernel releases the GIL. The arithmetic is float32 whatever the output's dtype, so a float32 run
and a float64 run see the same draws.
"""

import math
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy import float32, int32, int64, uint32, uint64
from numpy.typing import NDArray

from torchrisk.noise.compiled import inline, kernel, log
from torchrisk.noise.stages import array_at, rows_at

LANES = 256
"""Philox counters, or Sobol points, handled by one pass of an inner loop."""

CHUNK = 4 * LANES
"""`fill_normals` writes whole chunks of this many values."""

_LOW_WORD = uint64(0xFFFFFFFF)
_WORD = uint64(32)

# A normal quantile over 2u - 1 is smooth in the depth, -log(4u(1 - u)). Up to this depth, which one point in 2,000
# passes, it is interpolated at Chebyshev points.
DEEPEST = float32(7)
_NODES = np.polynomial.chebyshev.chebpts1(12) * DEEPEST / 2
_CENTRED = np.sqrt(-np.expm1(-_NODES - DEEPEST / 2))
QUANTILE_SERIES = tuple(
    map(
        float32, np.polynomial.polynomial.polyfit(_NODES, [NormalDist().inv_cdf((1 + x) / 2) / x for x in _CENTRED], 11)
    )
)


@inline
def philox(c0: Any, c1: Any, c2: Any, c3: Any, k0: Any, k1: Any) -> tuple[Any, Any, Any, Any]:
    """Philox4x32-10 (Salmon et al., 2011), on 32-bit words held in uint64."""
    for _ in range(10):
        first = uint64(0xD2511F53) * (c0 & _LOW_WORD)
        second = uint64(0xCD9E8D57) * (c2 & _LOW_WORD)
        c0, c1, c2, c3 = (second >> _WORD) ^ c1 ^ k0, second, (first >> _WORD) ^ c3 ^ k1, first
        k0 += uint64(0x9E3779B9)
        k1 += uint64(0xBB67AE85)
    return c0 & _LOW_WORD, c1 & _LOW_WORD, c2 & _LOW_WORD, c3 & _LOW_WORD


@inline
def _squared_radius(word: Any) -> Any:
    """The largest possible radius is 6.66."""
    return abs(float32(2) * log((float32(int32(uint32(word) >> uint32(1))) + float32(0.5)) * float32(2.0**-31)))


@inline
def _box_muller(radius: Any, angular: Any) -> tuple[Any, Any]:
    """Two normals from a radius and a word."""
    # The angle spans half a circle, where short Taylor series suffice; its last bit picks the half.
    angle = float32(int32(angular)) * float32(math.pi * 2.0**-32)
    half = float32(int32(int32(angular) & int32(1))) * float32(2) - float32(1)
    q = angle * angle
    sine = float32(-1 / 5040) + q * (float32(1 / 362880) + q * float32(-1 / 39916800))
    sine = float32(1) + q * (float32(-1 / 6) + q * (float32(1 / 120) + q * sine))
    cosine = float32(1 / 40320) + q * (float32(-1 / 3628800) + q * float32(1 / 479001600))
    cosine = float32(1) + q * (float32(-0.5) + q * (float32(1 / 24) + q * (float32(-1 / 720) + q * cosine)))
    return radius * half * cosine, radius * angle * sine


@partial(kernel, interleaves=True)
def fill_normals(out: NDArray[Any], address: NDArray[uint32], draw: int) -> None:
    """Fill `out`, a whole number of chunks, with draw number `draw` of the stream at `address` [3]."""
    _fill_chunks(out, 0, out.size // CHUNK, address, draw, np.empty(CHUNK, uint32), np.empty(2 * LANES, float32))


@partial(kernel, interleaves=True)
def fill_tile(given: Any, start: Any, size: Any) -> None:
    """The same normals [dimensions, paths] as a stage. A tile is a whole number of chunks, and its rows have one more.

    A row may begin in the middle of a chunk. What its last chunk has beyond one tile is then kept for the next.
    """
    numbers = array_at(given, int64)
    out, stride = rows_at(numbers, 0, start)
    address, draw, dimensions, paths, tile = (
        array_at(numbers[3], uint32),
        numbers[4],
        numbers[5],
        numbers[6],
        numbers[7],
    )
    words, radii = array_at(numbers[8], uint32), array_at(numbers[8] + 4 * CHUNK, float32)
    for dimension in range(dimensions):
        row, place = out[dimension * int64(stride) :], dimension * paths + int64(start)
        ahead = -place % CHUNK
        if ahead and not start:
            _fill_chunks(row[tile + ahead - CHUNK :], place // CHUNK, 1, address, draw, words, radii)
        for path in range(uint64(ahead)):
            row[path] = row[uint64(tile) + path]
        chunks = (int64(size) - ahead + CHUNK - 1) // CHUNK
        _fill_chunks(row[ahead:], (place + ahead) // CHUNK, chunks, address, draw, words, radii)


@kernel
def _fill_chunks(out: Any, first: int, chunks: int, address: Any, draw: int, words: Any, radii: Any) -> None:
    k0, k1, stream = uint64(address[0]), uint64(address[1]), uint64(address[2])
    for chunk in range(chunks):
        start = uint64((first + chunk) * LANES)
        for lane in range(LANES):
            a, b, c, d = philox(start + uint64(lane), start >> _WORD, uint64(draw), stream, k0, k1)
            words[lane] = a
            words[lane + LANES] = b
            words[lane + 2 * LANES] = c
            words[lane + 3 * LANES] = d
        target = out[chunk * CHUNK : (chunk + 1) * CHUNK]
        for lane in range(2 * LANES):
            radii[lane] = _squared_radius(words[lane])
        for lane in range(2 * LANES):
            target[lane], target[lane + 2 * LANES] = _box_muller(np.sqrt(radii[lane]), words[lane + 2 * LANES])


@inline
def _signed_tail(word: Any) -> Any:
    """How far (word + 1/2) / 2^32 is from the nearer of 0 and 1, which it never reaches. It is negative near 1."""
    return (float32(int32(word) if int32(word) >= 0 else int32(~int32(word))) + float32(0.5)) * (
        float32(2.0**-32) if int32(word) >= 0 else float32(-(2.0**-32))
    )


@inline
def inverse_normal(word: Any) -> Any:
    """The normal quantile at (word + 1/2) / 2^32."""
    tail = _signed_tail(word)
    depth = -log(float32(4) * abs(tail) * (float32(1) - abs(tail)))
    return _far_quantile(tail) if depth > DEEPEST else _central_quantile(tail, depth)


@inline
def _central_quantile(signed_tail: Any, depth: Any) -> Any:
    x, c = depth - DEEPEST / float32(2), QUANTILE_SERIES
    square = x * x
    even = c[0] + square * (c[2] + square * (c[4] + square * (c[6] + square * (c[8] + square * c[10]))))
    odd = c[1] + square * (c[3] + square * (c[5] + square * (c[7] + square * (c[9] + square * c[11]))))
    return (even + x * odd) * (float32(2) * signed_tail + (float32(1) if signed_tail < 0 else float32(-1)))


@inline
def _far_quantile(signed_tail: Any) -> Any:
    """Wichura's AS 241, to 7 digits."""
    t = np.sqrt(-log(abs(signed_tail))) - float32(1.6)
    top = float32(1.4234372777) + t * (float32(2.7568153900) + t * (float32(1.3067284816) + t * float32(0.17023821103)))
    size = top / (float32(1) + t * (float32(0.73700164250) + t * float32(0.12021132975)))
    return size if signed_tail < 0 else -size


@intrinsic
def _reverse(context: Any, x: Any) -> Any:
    """The bits of a word in the other order."""
    return types.uint32(types.uint32), lambda context, builder, signature, arguments: builder.bitreverse(arguments[0])


_reversed: Any = _reverse


@inline
def _scramble(x: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """A nested scramble of bit-reversed `x`: sums and products carry only toward less significant digits.

    Adding a uniform word makes each point uniform, so estimates are unbiased whatever the rest does.
    """
    x = uint32(x + a)
    x = uint32(x ^ uint32(x * uint32(b << uint32(1))))
    x = uint32(uint32(x * uint32(c | uint32(1))) + d)
    x = uint32(x ^ uint32(x * uint32(0x9E3779BA)))
    return uint32(x ^ uint32(x * uint32(0x6A09E668)))


@inline
def _sobol_point(directions: Any, row: int, index: Any) -> Any:
    point = uint32(0)
    bit = 0
    while index >> bit:
        point = uint32(point ^ (directions[row, bit] if (index >> bit) & 1 else uint32(0)))
        bit += 1
    return point


@inline
def _keys(address: Any, dimension: int) -> tuple[Any, Any, Any, Any]:
    zero, stream = uint64(0), uint64(address[2])
    a, b, c, d = philox(uint64(dimension), zero, _LOW_WORD, stream, uint64(address[0]), uint64(address[1]))
    return uint32(a), uint32(b), uint32(c), uint32(d)


@kernel
def scramble_keys(addresses: NDArray[uint32], first: int, dimensions: int) -> NDArray[uint32]:
    """Those of so many dimensions from the `first` on [dimensions, addresses, 4]."""
    keys = np.empty((dimensions, len(addresses), 4), uint32)
    for row in range(dimensions):
        for at in range(len(addresses)):
            keys[row, at, 0], keys[row, at, 1], keys[row, at, 2], keys[row, at, 3] = _keys(addresses[at], first + row)
    return keys


@kernel
def fill_sobol(
    out: NDArray[Any],
    directions: NDArray[uint32],
    address: NDArray[uint32],
    dimension: int,
    start: int,
    stop: int,
    place: int,
) -> None:
    """Fill `out` [dimensions, points], from the column `place` on, with normals at the Sobol points `start` to `stop`.

    `directions` [dimensions, bits] belong to the dimensions from number `dimension` on.
    """
    offsets, tails, depths = np.zeros(LANES, uint32), np.empty(LANES, float32), np.empty(LANES, float32)
    bits = 8 if stop > LANES // 2 else int(math.log2(max(stop - 1, 1))) + 1
    for row in range(out.shape[0]):
        a, b, c, d = _keys(address, dimension + row)
        for bit in range(bits):
            direction = _reversed(directions[row, bit])
            for lane in range(uint64(1 << bit)):
                offsets[uint64(1 << bit) + lane] = offsets[lane] ^ direction
        for base in range(start - start % LANES, stop, LANES):
            corner = _reversed(_sobol_point(directions, row, base))
            low, high = max(base, start), min(base + LANES, stop)
            source, target, count = uint64(low - base), uint64(place + low - start), uint64(high - low)
            # Short loops keep more of the processor busy than one long chain of steps would.
            for lane in range(count):
                tails[lane] = _signed_tail(_reversed(_scramble(uint32(corner ^ offsets[source + lane]), a, b, c, d)))
            for lane in range(count):
                depths[lane] = -log(float32(4) * abs(tails[lane]) * (float32(1) - abs(tails[lane])))
            far = int32(0)
            for lane in range(count):
                out[row, target + lane] = _central_quantile(tails[lane], depths[lane])
                far = int32(far | int32(depths[lane] > DEEPEST))
            for lane in range(count if far else uint64(0)):
                if depths[lane] > DEEPEST:
                    out[row, target + lane] = _far_quantile(tails[lane])
