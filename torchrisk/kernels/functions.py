"""The float32 functions that generated kernels call. None has a branch or a library call, so loops become SIMD code."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy import float32, uint64
from numpy.typing import NDArray
from scipy import special

from torchrisk.noise import compiled, stages

ZERO, HALF, ONE, TWO, LOG2_E = map(float32, (0, 0.5, 1, 2, math.log2(math.e)))


def _function(function: Callable[..., Any]) -> Any:
    return numba.njit(forceinline=True, **compiled.OPTIONS)(function)


size_of, sqrt, int64, array_at, rows_at = abs, np.sqrt, np.int64, stages.array_at, stages.rows_at
exp2, _log = _function(compiled.exp2.py_func), _function(compiled.log.py_func)


def erfcx_series(terms: int) -> NDArray[np.float64]:
    """exp(x^2) erfc(x) = t p(2t - 1) with t = 2 / (2 + x). 12 terms of p reach float32's rounding, and 24 float64's."""
    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(
        chebyshev.chebinterpolate(lambda u: special.erfcx(4 / (u + 1) - 2) * 2 / (u + 1), terms - 1)
    )


_SERIES = tuple(map(float32, erfcx_series(12)))


@_function
def where(condition: Any, x: Any, y: Any) -> Any:
    return x if condition else y


@_function
def power(x: Any, y: Any) -> Any:
    return x**y


@_function
def log(x: Any) -> Any:
    return _log(x) if (x > ZERO) & (x < float32(np.inf)) else float32(-np.inf) if x == ZERO else np.sqrt(x)


@_function
def maximum(x: Any, y: Any) -> Any:
    """A NaN stays a NaN, as in torch."""
    return x if (x > y) | (x != x) else y


@_function
def minimum(x: Any, y: Any) -> Any:
    return x if (x < y) | (x != x) else y


@_function
def floor(x: Any, least: Any) -> Any:
    return least if x < least else x


@_function
def cap(x: Any, most: Any) -> Any:
    return most if x > most else x


@_function
def _tail(x: Any) -> Any:
    t = TWO / (TWO + abs(x))
    u, c = TWO * t - ONE, _SERIES
    high = c[6] + u * (c[7] + u * (c[8] + u * (c[9] + u * (c[10] + u * c[11]))))
    return t * (c[0] + u * (c[1] + u * (c[2] + u * (c[3] + u * (c[4] + u * (c[5] + u * high))))))


@_function
def erfc(x: Any) -> Any:
    tail = _tail(x) * exp2(floor(-LOG2_E * x * x, float32(-100)))
    return TWO - tail if x < ZERO else tail


@_function
def erfcx(x: Any) -> Any:
    return TWO * exp2(LOG2_E * x * x) - _tail(x) if x < ZERO else _tail(x)


@compiled.kernel
def spread(out: Any, offset: Any, given: int, columns: int, lane: int, start: Any, size: Any, samples: Any) -> None:
    """Fill a tile of `out` with a lane's values, each for its scenario's samples. They are [lanes, scenarios or 1]."""
    values, done = array_at(given + 4 * lane * columns, float32), uint64(0)
    if samples == 1 and columns > 1:
        for path in range(size):
            out[offset + path] = values[start + path]
        return
    scenario, run = (start // samples, samples - start % samples) if columns > 1 else (uint64(0), size)
    while done < size:
        value, first, run = values[scenario], offset + done, min(run, size - done)
        for path in range(run):
            out[first + path] = value
        done, scenario, run = done + run, scenario + uint64(1), samples
