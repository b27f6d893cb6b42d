"""Small tensor helpers that several layers share."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrisk.memory import require_memory

_BYTES_A_SPAN = 120
_FEW_NUMBERS = 2**18

LOG2_E = math.log2(math.e)


def exp(x: Tensor) -> Tensor:
    """e^x by way of exp2, for which torch has a much faster CPU kernel."""
    return (x * LOG2_E).exp2_()


def root(variance: Tensor) -> Tensor:
    """A square root that is never zero, so that quotients and gradients stay finite."""
    return variance.clamp(min=1e-24).sqrt()


def place_for(numbers: int, device: torch.device) -> torch.device:
    """The CPU for work on so few numbers that a GPU would spend longer on its launches, and else the `device`."""
    return torch.device("cpu") if numbers <= _FEW_NUMBERS else device


def sorted_rows(values: Tensor) -> Tensor:
    # NumPy's SIMD sort is many times faster than torch's on a CPU.
    return torch.from_numpy(np.sort(values.numpy())) if values.is_cpu else values.sort().values


def sorting_order(values: Tensor) -> Tensor:
    return torch.from_numpy(np.argsort(values.numpy())) if values.is_cpu else values.argsort()


def spans(count: int, size: int) -> list[range]:
    """`range(count)`, cut into pieces of at most `size`."""
    require_memory(_BYTES_A_SPAN * count // size, f"a list of {count // size:,} blocks of work", "Lower the budget")
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


class Rows:
    """Chosen rows of a tensor: a view when they are evenly spaced or all the same, else a copy."""

    def __init__(self, rows: Sequence[int], device: torch.device) -> None:
        self._count = len(rows)
        self._index: slice | Tensor
        step = rows[1] - rows[0] if len(rows) > 1 else 1
        if rows and step >= 0 and all(row == rows[0] + step * place for place, row in enumerate(rows)):
            self._index = slice(rows[0], rows[-1] + 1, step or 1)
        else:
            self._index = torch.tensor(rows, dtype=torch.long, device=device)

    def __call__(self, tensor: Tensor) -> Tensor:
        """The rows [chosen, ...] of `tensor` [rows, ...]."""
        if isinstance(self._index, Tensor):
            return tensor.index_select(0, self._index)
        view = tensor[self._index]
        return view if len(view) == self._count else view.expand(self._count, *tensor.shape[1:])

    def take(self, tensor: Tensor, *, copy: bool) -> Tensor:
        """The rows as a tensor to overwrite, which shares memory with `tensor` only if `copy` is false."""
        rows = self(tensor)
        is_free = isinstance(self._index, Tensor) or not (copy or rows.requires_grad or rows.stride(0) == 0)
        # A product, because the memcpy behind clone can be many times slower on AMD processors.
        return rows if is_free else (rows * 1).contiguous()


def polyline(x: Tensor, knots: Sequence[Tensor], terms: Sequence[Tensor]) -> Tensor:
    """Straight between the rising `knots` and flat beyond. `terms` are its first value, and then its slopes."""
    total = terms[0]
    for low, high, slope in zip(knots, knots[1:], terms[1:], strict=False):
        total = total + slope * (x.clamp(low, high) - low)
    return total
