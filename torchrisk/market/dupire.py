"""Option prices from a local vol, by implicit steps of Dupire's forward equation.

Strikes and prices are shares of the forward, and a price is held as its time value: that of the option out of the
money. Every step keeps calls convex in the strike and makes none cheaper, so no local vol gives an arbitrage
(Andreasen and Huge, "Volatility interpolation").
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.linalg import lapack

Doubles = NDArray[np.float64]

_HALF, _CORE, _REACH = 400, 0.004, 6.0
LOGS = _CORE * np.sinh(np.linspace(-1, 1, 2 * _HALF + 1) * math.asinh(_REACH / _CORE))
"""The log strikes of the nodes, which crowd around the forward."""
STRIKES = np.exp(LOGS)

_BELOW, _ABOVE = np.diff(STRIKES)[:-1], np.diff(STRIKES)[1:]
_LEFT, _RIGHT = (STRIKES[1:-1] ** 2 / (gap * (_BELOW + _ABOVE)) for gap in (_BELOW, _ABOVE))
# The payoff has one corner, at the forward.
_CORNER = np.where(np.arange(1, 2 * _HALF) == _HALF, 1 / (_BELOW + _ABOVE), 0.0)
_STEPS, _MOST_TANGENT_STEPS = 200, 12


def step_times(start: float, end: float) -> Doubles:
    """Even in the root of time, and more of them the more of the option's life they span."""
    count = math.ceil(_STEPS * (1 - math.sqrt(start / end))) + 1
    return np.linspace(math.sqrt(start), math.sqrt(end), count + 1) ** 2


def advanced(values: Doubles, vols: Doubles, times: Sequence[float] | Doubles) -> Doubles:
    """The time `values` [nodes] at the last of the `times`, from those at the first, under the local `vols` [nodes]."""
    inner, variances = values[1:-1], vols[1:-1] ** 2
    for length in np.diff(times):
        inner = _solved(length * variances, inner + length * variances * _CORNER)
    return np.pad(inner, 1)


def log_slopes(values: Doubles, vols: Doubles, times: Doubles, shapes: Doubles) -> Doubles:
    """How the logs of those values move as the log of the vols takes on each of the `shapes` [nodes, shapes].

    Few steps are taken, which is near enough to guide a fit.
    """
    chosen = np.unique(np.linspace(0, len(times) - 1, _MOST_TANGENT_STEPS + 1).round().astype(int))
    inner, variances, tangents = values[1:-1], vols[1:-1] ** 2, np.zeros_like(shapes[1:-1])
    for length in np.diff(times[chosen]):
        later = _solved(length * variances, inner + length * variances * _CORNER)
        inner, tangents = later, _solved(length * variances, tangents + 2 * (later - inner)[:, None] * shapes[1:-1])
    return np.pad(tangents / inner.clip(min=1e-300)[:, None], ((1, 1), (0, 0)))


def _solved(variances: Doubles, given: Doubles) -> Doubles:
    left, right = variances * _LEFT, variances * _RIGHT
    return lapack.dgtsv(-left[1:], 1 + left + right, -right[:-1], given)[3]


def time_values(logs: Doubles, deviations: Doubles) -> Doubles:
    """Black's formula for the option out of the money, at these log strikes."""
    upper = deviations / 2 - np.abs(logs) / deviations
    return np.exp(np.minimum(logs, 0)) * special.ndtr(upper) - np.exp(np.maximum(logs, 0)) * special.ndtr(
        upper - deviations
    )


def deviations_of(logs: Doubles, values: Doubles) -> Doubles:
    """The vols times the root of time that give these time `values`, by bisection. NaN where there is none."""
    low, high = np.full(len(logs), 1e-5), np.full(len(logs), 10.0)
    for _ in range(36):
        middle = np.sqrt(low * high)
        is_above = time_values(logs, middle) >= values
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    return np.where((low > 1e-5) & (high < 10), np.sqrt(low * high), np.nan)


def vegas(logs: Doubles, deviations: Doubles) -> Doubles:
    """The slopes of those values in the deviation."""
    return np.exp(logs / 2 - (logs / deviations) ** 2 / 2 - deviations**2 / 8) / math.sqrt(2 * math.pi)
