"""Fused CPU kernels for float32 paths. Each does what the torch code beside its caller does, in one pass."""

import math
from typing import Any

import numpy as np
from numpy import float32
from numpy.typing import NDArray

from torchrisk.noise.compiled import exp2, kernel, log

Floats = NDArray[float32]

_TILE = 2048
_ZERO, _HALF, _ONE, _TWO = float32(0), float32(0.5), float32(1), float32(2)


@kernel
def grow(shocks: Floats, scales: Floats, following: NDArray[np.int64], firsts: int) -> None:
    """Turn `shocks` [rows, paths] into 2 to the running sum of `scales` [rows] times them.

    A sum starts in each of the first rows, and goes on in the row `following` it, until that is -1.
    """
    sums = np.empty(_TILE, float32)
    for first in range(firsts):
        for start in range(0, shocks.shape[1], _TILE):
            row, sums[:] = first, _ZERO
            while row >= 0:
                tile, scale = shocks[row, start : start + _TILE], scales[row]
                for path in range(tile.size):
                    total = sums[path] + scale * tile[path]
                    sums[path], tile[path] = total, exp2(total)
                row = following[row]


@kernel
def bridge_survival(prices: Floats, barriers: Floats, side: int, rates: Floats, out: Floats) -> None:
    """1 - 2^(rate x the distance of the last price from the barrier), for `prices` [positions, scenarios, samples].

    `barriers` is [positions], and `rates` [positions, scenarios].
    """
    sign = float32(side)
    for position in range(prices.shape[0]):
        barrier = barriers[position]
        for scenario in range(prices.shape[1]):
            last, target = np.ascontiguousarray(prices[position, scenario]), out[position, scenario]
            rate = rates[position, scenario]
            for path in range(target.size):
                distance = max(sign * log(min(max(last[path] / barrier, float32(1e-30)), float32(1e30))), _ZERO)
                target[path] = _ONE - exp2(max(rate * distance, float32(-64)))


@kernel
def heston_step(variances: Floats, shocks: Floats, spares: Floats, terms: Floats, switch: Any, out: Floats) -> None:
    """Fill `out` [3, assets, paths] as `HestonStep` would, given its constants `terms` [assets, 9]."""
    for asset in range(len(terms)):
        m0, m1, s0, s1, rho, rest, own, tilt, half_length = terms[asset]
        variance, shock, spare = variances[asset], shocks[asset], spares[asset]
        move, integral, following = out[0, asset], out[1, asset], out[2, asset]
        # The first two loops leave the log of the growth's mean in `move`, and the first a ratio in `integral`.
        for path in range(variance.size):
            mean = m0 + m1 * variance[path]
            ratio = (s0 + s1 * variance[path]) / (mean * mean)
            capped = min(ratio, switch)
            centre = np.sqrt(_ONE - _HALF * capped) * mean
            width = _HALF * capped * mean * mean / (mean + centre)
            root = np.sqrt(centre) + np.sqrt(width) * (rho * shock[path] + rest * spare[path])
            damping = _ONE - _TWO * tilt * width
            move[path] = centre * tilt / damping - _HALF * log(damping)
            following[path], integral[path] = root * root, ratio
        for path in range(variance.size):
            if integral[path] > switch:
                chance = 2 / (min(integral[path], 1e30) + 1)
                scale = min((m0 + m1 * variance[path]) / chance, 1e30)
                tail = max(0.5 * math.erfc((rho * shock[path] + rest * spare[path]) * math.sqrt(0.5)), 1e-30)
                pull = min(scale * tilt, 0.99)
                following[path] = math.log(chance / tail) * scale if chance > tail else 0.0
                move[path] = math.log1p(chance * pull / (1 - pull))
        for path in range(variance.size):
            total = following[path] + variance[path]
            noise = np.sqrt(total * own) * (rest * shock[path] - rho * spare[path])
            move[path] = following[path] * tilt - move[path] - _HALF * total * own + noise
            integral[path] = total * half_length
