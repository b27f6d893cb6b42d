"""The exact answer for monitor5, from SciPy alone: one price by inversion, and the other four by Sobol points."""

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

SPOTS, DRIFTS = np.array([50, 50, 60, 60, 70.0]), np.array([0.05, 0.06, 0.07, 0.06, 0.05])
STRIKES, SIGNS = np.array([40, 40, 45, 80, 85.0]), np.array([1, 1, 1, -1, -1])
VOL, RATE, HORIZON, LEFT, FLOOR = 0.1, 0.02, 0.3, 0.7, 65.0
THRESHOLD = 4.365159
LOGS = np.linspace(np.log(25), np.log(130), 4000)
# Turned so that the first, best dimension is the direction in which the four options' value moves.
TURN = np.linalg.qr(np.column_stack([(SPOTS * SIGNS)[:4], np.eye(4)[:, 1:]]))[0]
NORMALS = special.ndtri(stats.qmc.Sobol(4, seed=1).random(4096)) @ TURN.T


def option_values(asset: int) -> NDArray:
    sign, strike, deviation = SIGNS[asset], STRIKES[asset] * np.exp(-RATE * LEFT), VOL * np.sqrt(LEFT)
    upper = (LOGS - np.log(strike)) / deviation + deviation / 2
    return sign * (np.exp(LOGS) * special.ndtr(sign * upper) - strike * special.ndtr(sign * (upper - deviation)))


VALUES = [option_values(asset) for asset in range(5)]


def states(time: float, count: int, seed: int = 0) -> NDArray:
    """Real-world prices [states, 5] at `time`."""
    shocks = np.random.default_rng(seed).standard_normal((count, 5))
    return SPOTS * np.exp((DRIFTS - VOL**2 / 2) * time + VOL * np.sqrt(time) * shocks)


def probabilities(time: float, prices: NDArray) -> NDArray:
    """The chance of a value of 65 or less at the horizon [states]."""
    centres, deviation = np.log(prices) + (DRIFTS - VOL**2 / 2) * (HORIZON - time), VOL * np.sqrt(HORIZON - time)
    rest = sum(np.interp(centres[:, [j]] + deviation * NORMALS[:, j], LOGS, VALUES[j]) for j in range(4))
    least = np.interp(FLOOR - rest, VALUES[4][::-1], LOGS[::-1])
    return special.ndtr((centres[:, [4]] - least) / deviation).mean(axis=1)
