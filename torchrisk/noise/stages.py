"""Runs several CPU kernels in one call, on one tile of paths at a time.

What one stage writes is then still in the cache when the next reads it, and the thread needs no turn at the
interpreter between them. A stage is called by its address, so each is compiled once, whatever it is combined with.
Its kernel takes the address of its `numbers`, the tile's first path, and the tile's size.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.numpy_support import carray
from numpy import float32, int64, uint64
from numpy.typing import NDArray

from torchrisk.noise.compiled import TILE, Floats, inline, kernel

_CACHE_LINE = 64
_SIGNATURE = types.void(types.int64, types.uint64, types.uint64)
# Numba asks for an array's length, though no kernel reads it.
_ENDLESS = 2**48


class Buffer(NamedTuple):
    """Contiguous float32 `values` [rows, columns]: of every path, or if it `is_tile`, of the current tile's."""

    values: Floats
    is_tile: bool = False

    @classmethod
    def of_tile(cls, rows: int, columns: int) -> "Buffer":
        # Rows that lie a power of two apart would compete for the same few places in the cache.
        columns += _CACHE_LINE
        return cls(aligned(rows * columns).reshape(rows, columns), is_tile=True)

    @property
    def numbers(self) -> tuple[Floats, int, bool]:
        """What `rows_at` reads."""
        assert self.values.dtype == float32
        assert self.values.flags.c_contiguous
        return self.values, self.values.shape[1], self.is_tile


class Stage(NamedTuple):
    kernel: Any
    numbers: Sequence[int | NDArray[Any]]
    """An array must be contiguous, and is passed as its address."""


def run(stages: Sequence[Stage], paths: int, tile: int = TILE) -> None:
    assert tile <= TILE, "generated kernels have room for no more paths"
    table: list[int] = []
    for stage in stages:
        table += [_address(stage.kernel), len(stage.numbers)]
        table += [own.ctypes.data if isinstance(own, np.ndarray) else own for own in stage.numbers]
    _run(np.array(table, int64), paths, tile)


def clearing(buffer: Buffer) -> Stage:
    """Sets each tile of it to zero."""
    return Stage(_clear, (*buffer.numbers, len(buffer.values)))


def aligned(count: int, dtype: Any = float32) -> NDArray[Any]:
    """NumPy's allocator hands back the last block's memory, still in the cache; torch's aligned one seldom does."""
    room = np.empty(count + _CACHE_LINE, dtype)
    return room[-room.ctypes.data % _CACHE_LINE // room.itemsize :][:count]


@functools.cache
def _address(compiled: Any) -> int:
    compiled.compile(_SIGNATURE)
    return types.CompileResultWAP(compiled.overloads[_SIGNATURE.args]).__wrapper_address__()


@intrinsic
def _as_pointer(context: Any, address: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), code


@intrinsic
def _call_address(context: Any, function: Any, numbers: Any, start: Any, size: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(context.get_value_type(types.void), [ir.IntType(64)] * 3)
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.void(types.int64, *_SIGNATURE.args), code


_pointer: Any = _as_pointer
_call: Any = _call_address


@inline
def array_at(address: Any, dtype: Any) -> Any:
    return carray(_pointer(address), _ENDLESS, dtype)


@inline
def rows_at(numbers: Any, place: int, start: Any) -> tuple[Any, Any]:
    """The `Buffer` at a `place` of the `numbers`: flat from the tile's first path on, and the length of a row."""
    first = 0 if numbers[place + 2] else int64(start)
    return array_at(numbers[place] + 4 * first, float32), uint64(numbers[place + 1])


@kernel
def _clear(given: Any, start: Any, size: Any) -> None:
    numbers = array_at(given, int64)
    values, stride = rows_at(numbers, 0, start)
    for row in range(uint64(numbers[3])):
        for path in range(size):
            values[row * stride + path] = 0


@kernel
def _run(table: NDArray[int64], paths: int, tile: int) -> None:
    for start in range(0, paths, tile):
        at = 0
        while at < len(table):
            _call(table[at], int64(table.ctypes.data) + 8 * (at + 2), uint64(start), uint64(min(tile, paths - start)))
            at += 2 + table[at + 1]
