"""Fused CPU kernels for float32 paths. Each does what the torch code beside its caller does, in one pass."""

import math
from typing import Any

import numpy as np
from numpy import float32
from numpy.typing import NDArray

from torchrisk.noise.compiled import TILE, Floats, exp2, inline, kernel, log

_ZERO, _HALF, _ONE, _TWO = float32(0), float32(0.5), float32(1), float32(2)


@kernel
def grow(shocks: Floats, scales: Floats, medians: Floats, following: NDArray[np.int64], firsts: int) -> None:
    """Turn `shocks` [rows, paths] into prices: `medians` [rows, scenarios] times 2 to the running sum of scaled shocks.

    A sum starts in each of the first rows, and goes on in the row `following` it, until that is -1.
    """
    sums, samples = np.empty(TILE, float32), shocks.shape[1] // medians.shape[1]
    for first in range(firsts):
        for start in range(0, shocks.shape[1], TILE):
            row, sums[:] = first, _ZERO
            while row >= 0:
                tile, scale = shocks[row, start : start + TILE], scales[row]
                if start // samples == (start + tile.size - 1) // samples:
                    median = medians[row, start // samples]
                    for path in range(tile.size):
                        total = sums[path] + scale * tile[path]
                        sums[path], tile[path] = total, median * exp2(total)
                else:
                    for path in range(tile.size):
                        total = sums[path] + scale * tile[path]
                        sums[path], tile[path] = total, exp2(total)
                    _scale(tile, medians[row], start, samples)
                row = following[row]


@inline
def _scale(tile: Floats, medians: Floats, start: int, samples: int) -> None:
    """Multiply a tile that spans several scenarios by their medians."""
    if samples == 1:
        own = medians[start:]
        for path in range(tile.size):
            tile[path] *= own[path]
        return
    for scenario in range(start // samples, (start + tile.size - 1) // samples + 1):
        run, median = tile[max(scenario * samples - start, 0) : (scenario + 1) * samples - start], medians[scenario]
        for path in range(run.size):
            run[path] *= median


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
