"""The compiled CPU kernels: Philox normals and scrambled Sobol normals.

Every loop is free of branches and library calls so that LLVM turns it into SIMD code, and every
kernel releases the GIL. The arithmetic is float32 whatever the output's dtype, so a float32 run
and a float64 run see the same draws.
"""

import math
from typing import Any

import numpy as np
from numpy import float32, int32, uint32, uint64
from numpy.typing import NDArray

from torchrisk.noise.compiled import inline, kernel, log

LANES = 256
"""Philox counters, or Sobol points, handled by one pass of an inner loop."""

CHUNK = 4 * LANES
"""`fill_normals` writes whole chunks of this many values."""

_LOW_WORD = uint64(0xFFFFFFFF)
_WORD = uint64(32)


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
def _box_muller(radial: Any, angular: Any) -> tuple[Any, Any]:
    """Two normals from two words. The largest possible is 6.66."""
    uniform = (float32(int32(uint32(radial) >> uint32(1))) + float32(0.5)) * float32(2.0**-31)
    radius = np.sqrt(abs(float32(2) * log(uniform)))
    # The angle spans half a circle, where short Taylor series suffice; its last bit picks the half.
    angle = float32(int32(angular)) * float32(math.pi * 2.0**-32)
    half = float32(int32(int32(angular) & int32(1))) * float32(2) - float32(1)
    q = angle * angle
    sine = float32(-1 / 5040) + q * (float32(1 / 362880) + q * float32(-1 / 39916800))
    sine = float32(1) + q * (float32(-1 / 6) + q * (float32(1 / 120) + q * sine))
    cosine = float32(1 / 40320) + q * (float32(-1 / 3628800) + q * float32(1 / 479001600))
    cosine = float32(1) + q * (float32(-0.5) + q * (float32(1 / 24) + q * (float32(-1 / 720) + q * cosine)))
    return radius * half * cosine, radius * angle * sine


@kernel
def fill_normals(out: NDArray[Any], address: NDArray[uint32], draw: int) -> None:
    """Fill `out`, a whole number of chunks, with draw number `draw` of the stream at `address` [3]."""
    k0, k1, stream = uint64(address[0]), uint64(address[1]), uint64(address[2])
    words = np.empty(CHUNK, uint32)
    for chunk in range(out.size // CHUNK):
        start = uint64(chunk * LANES)
        for lane in range(LANES):
            a, b, c, d = philox(start + uint64(lane), start >> _WORD, uint64(draw), stream, k0, k1)
            words[lane] = a
            words[lane + LANES] = b
            words[lane + 2 * LANES] = c
            words[lane + 3 * LANES] = d
        target = out[chunk * CHUNK : (chunk + 1) * CHUNK]
        for lane in range(2 * LANES):
            target[lane], target[lane + 2 * LANES] = _box_muller(words[lane], words[lane + 2 * LANES])


@inline
def inverse_normal(word: Any) -> Any:
    """The normal quantile at (word + 1/2) / 2^32, which is never 0 or 1 (Wichura's AS 241, 7 digits)."""
    upper = uint32(word) >= uint32(0x80000000)
    folded = uint32(~uint32(word)) if upper else uint32(word)
    tail = (float32(int32(folded)) + float32(0.5)) * float32(2.0**-32)
    q = float32(0.5) - tail
    r = float32(0.180625) - q * q
    top = float32(50.434271938) + r * (float32(159.29113202) + r * float32(59.109374720))
    top = q * (float32(3.3871327179) + r * top)
    bottom = float32(17.895169469) + r * (float32(78.757757664) + r * float32(67.187563600))
    bottom = float32(1) + r * bottom
    t = np.sqrt(-log(tail)) - float32(1.6)
    far_top = float32(2.7568153900) + t * (float32(1.3067284816) + t * float32(0.17023821103))
    far_top = float32(1.4234372777) + t * far_top
    far_bottom = float32(1) + t * (float32(0.73700164250) + t * float32(0.12021132975))
    central = q <= float32(0.425)
    size = (top if central else far_top) / (bottom if central else far_bottom)
    return size if upper else -size


@inline
def _reverse(x: Any) -> Any:
    x = uint32(((x >> uint32(1)) & uint32(0x55555555)) | ((x & uint32(0x55555555)) << uint32(1)))
    x = uint32(((x >> uint32(2)) & uint32(0x33333333)) | ((x & uint32(0x33333333)) << uint32(2)))
    x = uint32(((x >> uint32(4)) & uint32(0x0F0F0F0F)) | ((x & uint32(0x0F0F0F0F)) << uint32(4)))
    x = uint32(((x >> uint32(8)) & uint32(0x00FF00FF)) | ((x & uint32(0x00FF00FF)) << uint32(8)))
    return uint32((x >> uint32(16)) | (x << uint32(16)))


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
def _sobol_point(directions: Any, index: Any) -> Any:
    point = uint32(0)
    for bit in range(directions.size):
        point = uint32(point ^ (directions[bit] if (index >> bit) & 1 else uint32(0)))
    return point


@kernel
def fill_sobol(
    out: NDArray[Any], directions: NDArray[uint32], address: NDArray[uint32], dimension: int, start: int
) -> None:
    """Fill `out` [dimensions, points] with normals at the Sobol points from number `start` on.

    `directions` [dimensions, bits] belong to the dimensions from number `dimension` on.
    """
    k0, k1, stream = uint64(address[0]), uint64(address[1]), uint64(address[2])
    stop = start + out.shape[1]
    offsets = np.zeros(LANES, uint32)
    for row in range(out.shape[0]):
        keys = philox(uint64(dimension + row), uint64(0), _LOW_WORD, stream, k0, k1)
        a, b, c, d = uint32(keys[0]), uint32(keys[1]), uint32(keys[2]), uint32(keys[3])
        for bit in range(8):
            direction = _reverse(directions[row, bit])
            for lane in range(1 << bit):
                offsets[(1 << bit) + lane] = offsets[lane] ^ direction
        for base in range(start - start % LANES, stop, LANES):
            corner = _reverse(_sobol_point(directions[row], base))
            low, high = max(base, start), min(base + LANES, stop)
            source, target = offsets[low - base : high - base], out[row, low - start : high - start]
            for lane in range(high - low):
                word = _scramble(uint32(corner ^ source[lane]), a, b, c, d)
                target[lane] = inverse_normal(_reverse(word))
