"""What compiled CPU kernels share. Their float32 functions have no branch or library call, so loops become SIMD code.

A kernel's cache is renewed only when its own file changes: after a change here, delete the `__pycache__` folders.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from numpy import float32, int32
from torch import Tensor

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
inline: Callable[..., Any] = numba.njit(inline="always", **_OPTIONS)


def kernel(function: Callable[..., None]) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # A read-only install with no cache folder: compile in each process.
        return numba.njit(**_OPTIONS)(function)


def suits(*tensors: Tensor) -> bool:
    """Whether a kernel can take the place of the torch code for these: plain float32 on a CPU, with no gradient."""
    return all(type(x) is Tensor and x.is_cpu and x.dtype == torch.float32 and not x.requires_grad for x in tensors)


@inline
def log(x: Any) -> Any:
    """log x, from x = 2^e m with m in [0.71, 1.41) and the series of 2 atanh((m - 1) / (m + 1))."""
    bits: Any = float32(x).view(int32)
    exponent = int32(int32(bits - int32(0x3F3504F3)) >> int32(23))
    m: Any = int32(bits - int32(exponent << int32(23))).view(float32)
    s = (m - float32(1)) / (m + float32(1))
    q = s * s
    series = float32(2 / 5) + q * (float32(2 / 7) + q * float32(2 / 9))
    return float32(exponent) * float32(math.log(2)) + s * (float32(2) + q * (float32(2 / 3) + q * series))


_SERIES = tuple(float32(math.log(2) ** power / math.factorial(power)) for power in range(8))


@inline
def exp2(x: Any) -> Any:
    """2^x, from x = n + f with f within a half of zero. It stays between 2^-126 and 2^127."""
    x = min(max(float32(x), float32(-126)), float32(127))
    whole = np.rint(x)
    f, (c0, c1, c2, c3, c4, c5, c6, c7) = x - whole, _SERIES
    power: Any = int32(int32(int32(whole) + int32(127)) << int32(23))
    return (c0 + f * (c1 + f * (c2 + f * (c3 + f * (c4 + f * (c5 + f * (c6 + f * c7))))))) * power.view(float32)
