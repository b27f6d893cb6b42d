"""What compiled CPU kernels share. Their float32 functions have no branch or library call, so loops become SIMD code.

A kernel's cache is renewed only when its own file changes: after a change here, delete the `__pycache__` folders.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import binding as llvm
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numpy import float32, int32
from numpy.typing import NDArray
from torch import Tensor

Floats = NDArray[float32]

TILE = 2048
"""Paths that a kernel takes through all its passes together, so that they stay in the nearest cache."""

OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
inline: Callable[..., Any] = numba.njit(inline="always", **OPTIONS)


class _Cache(FunctionCache):
    """A cache only saves time, so a full disk or a damaged entry is no reason to stop. Numba's own raises."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)


def kernel(function: Callable[..., Any], *, reorders_sums: bool = False, interleaves: bool = False) -> Any:
    """One that `interleaves` takes four vectors through a loop together, so that long chains of steps overlap."""
    options = OPTIONS | {"fastmath": {"contract", "reassoc"}} if reorders_sums else OPTIONS
    compiled: Any = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError):  # A read-only install with no cache folder compiles in each process.
        compiled._cache = _Cache(function)
    if interleaves:
        compiled.compile = _interleaving()(compiled.compile)
    return compiled


@contextlib.contextmanager
def _interleaving() -> Iterator[None]:
    """Numba has no option for it. LLVM's holds for the whole process, so no other thread may compile meanwhile."""
    with global_compiler_lock:
        llvm.set_option("", "-force-vector-interleave=4")
        try:
            yield
        finally:
            llvm.set_option("", "-force-vector-interleave=0")


def suits(*tensors: Tensor) -> bool:
    """Whether a kernel can take the place of the torch code for these: plain float32 on a CPU, with no gradient."""
    return all(type(x) is Tensor and x.is_cpu and x.dtype == torch.float32 and not x.requires_grad for x in tensors)


def suits_as_is(block: Tensor) -> bool:
    """Whether a kernel can also work on the block's own memory: it is contiguous, and not empty."""
    return suits(block) and block.is_contiguous() and block.numel() > 0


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


# 2^f = 1 + f q(f), with q interpolated at Chebyshev points. The error is a tenth of float32's rounding.
_NODES = np.polynomial.chebyshev.chebpts1(6) / 2
_SERIES = tuple(map(float32, np.polynomial.polynomial.polyfit(_NODES, (2**_NODES - 1) / _NODES, 5)))
_SHIFT = float32(1.5 * 2**23 + 127)


@inline
def exp2(x: Any) -> Any:
    """2^x, from x = n + f with f within a half of zero. It stays between 2^-126 and 2^127."""
    x = float32(-126) if x < float32(-126) else float32(x)
    x = float32(127) if x > float32(127) else x
    # Adding 1.5 x 2^23 rounds x to a whole number, and leaves that, with the exponent's offset, in the last bits.
    shifted: Any = float32(x + _SHIFT)
    whole = shifted - _SHIFT
    f, (c1, c2, c3, c4, c5, c6) = x - whole, _SERIES
    power: Any = int32(shifted.view(int32) << int32(23))
    return (float32(1) + f * (c1 + f * (c2 + f * (c3 + f * (c4 + f * (c5 + f * c6)))))) * power.view(float32)
