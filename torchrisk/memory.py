"""How large a block of work is on each device, and what happens when that proves too large."""

import functools
import gc
import logging
from collections.abc import Callable
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import torch

from torchrisk.errors import SimulationError

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

_GPU_MULTIPLE = 32
# A CPU's usual block is 2^20 numbers, and some 16 tensors of that size in float64 are alive at once.
_BYTES_A_MULTIPLE = 2**27
_MOST_HALVINGS = 10
_halvings = ContextVar("halvings", default=0)


def block_size(on_cpu: int, device: torch.device) -> int:
    """Numbers in one tensor of a block, from those that suit a CPU's cache. A GPU takes up to 32 times as many.

    The multiple is a power of two, so a seed's result changes only if the free memory falls below 4 GB, and halves.
    """
    multiple = 1 if device.type == "cpu" else _GPU_MULTIPLE
    if device.type == "cuda":
        idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        room = (torch.cuda.mem_get_info(device)[0] + idle) // _BYTES_A_MULTIPLE
        multiple = min(multiple, 1 << max(room.bit_length() - 1, 0))
    return max(on_cpu * multiple >> _halvings.get(), 1)


def within_memory(run: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Start `run` again with blocks of half the size whenever the device's memory runs out."""

    @functools.wraps(run)
    def retrying(*arguments: Arguments.args, **settings: Arguments.kwargs) -> Output:
        for halvings in range(_halvings.get(), _MOST_HALVINGS + 1):
            before = _halvings.set(halvings)
            try:
                return run(*arguments, **settings)
            except torch.OutOfMemoryError:
                logging.getLogger("torchrisk").warning("warning: out of memory. Starting again with smaller blocks.")
            finally:
                _halvings.reset(before)
            gc.collect()
            torch.cuda.empty_cache()
        raise SimulationError("the device is out of memory even with small blocks. Lower the budget, or use device=cpu")

    return retrying
