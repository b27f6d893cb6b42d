"""The terms of the books, as seen from the horizon."""

import math

import numpy as np

HORIZON = 1 / 52
VOL, RATE = 0.2, 0.03

PUT_STRIKE, PUT_LEFT = 95.0, 0.25 - HORIZON
BARRIERS = ((1.0, 101.0, 91.0), (1.0, 110.0, 100.0), (-1.0, 114.5, 104.5))
"""The quantity, strike and barrier of each down-and-out put."""
BARRIER_LEFT = 1 / 12 - HORIZON
ASIAN_STRIKE, ASIAN_STEPS = 100.0, np.diff([HORIZON, *np.arange(1, 13) / 12])
KAPPA, THETA, ETA, RHO = 2.0, 0.04, 0.5, -0.7
HESTON_STEPS = math.ceil(100 * PUT_LEFT)

WIDE_RATE = 0.05
HIMALAYAN_VOL, HIMALAYAN_STEPS = 0.3, np.diff([0.04, 0.1, 0.2, 0.3, 0.4, 0.5])
STRADDLE_VOLS, STRADDLE_LEFT = np.repeat([0.5, 0.3, 0.1], [30, 40, 30]), 0.06


def heston_constants() -> tuple[float, ...]:
    """For one step of Andersen's scheme: the next variance's mean and variance, each as a + b v, then his K1 to K3."""
    step = PUT_LEFT / HESTON_STEPS
    decay, tilt = math.exp(-KAPPA * step), step / 2 * (KAPPA * RHO / ETA - 0.5)
    spread = THETA * (ETA * (1 - decay)) ** 2 / (2 * KAPPA), ETA**2 * decay * (1 - decay) / KAPPA
    return THETA * (1 - decay), decay, *spread, tilt - RHO / ETA, tilt + RHO / ETA, step / 2 * (1 - RHO**2)


HESTON_DRIFT = (RATE - RHO * KAPPA * THETA / ETA) * PUT_LEFT
"""The constant part of the log return. The peers leave out the martingale correction, which saves them work."""
