"""How much memory there is, how large a block of work is on each device, and what happens when it is too large."""

import contextlib
import functools
import gc
import logging
import sys
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import ParamSpec, TypeVar

import torch

from torchrisk.errors import InputError, SimulationError, is_out_of_memory, out_of_memory_message, size_in_words

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

_GPU_MULTIPLE = 32
# A CPU's usual block is 2^20 numbers, and some 16 tensors of that size in float64 are alive at once.
_BYTES_A_MULTIPLE = 2**27
_MOST_HALVINGS = 10
_ALWAYS_TRIED = 2**27
_CONTAINER_FILES = (("/sys/fs/cgroup/memory.max", "anon"), ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "total_rss"))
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


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that must hold `size` bytes on the host, if this process cannot have them."""
    if size > _ALWAYS_TRIED and size > (free := free_memory()):
        raise InputError(
            f"{what} would need {size_in_words(size)} of memory, and {size_in_words(free)} is free. {remedy}"
        )


def free_memory() -> int:
    """The least that the machine, a container's limit and the process's own limits leave."""
    import psutil

    rooms, held = [psutil.virtual_memory().available], psutil.Process().memory_info()
    for limit, usage in _CONTAINER_FILES:
        with contextlib.suppress(OSError, ValueError):
            counts = dict(line.split() for line in Path(limit).with_name("memory.stat").read_text().splitlines())
            rooms.append(int(Path(limit).read_text()) - int(counts.get(usage, 0)))
    if sys.platform == "linux":
        import resource

        for kind, used in ((resource.RLIMIT_AS, held.vms), (resource.RLIMIT_DATA, held.data)):
            if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                rooms.append(most - used)
    return max(min(rooms), 0)


def within_memory(run: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Start `run` again with blocks of half the size whenever the device's memory runs out."""

    @functools.wraps(run)
    def retrying(*arguments: Arguments.args, **settings: Arguments.kwargs) -> Output:
        for halvings in range(_halvings.get(), _MOST_HALVINGS + 1):
            before = _halvings.set(halvings)
            try:
                return run(*arguments, **settings)
            except RuntimeError as error:
                if isinstance(error, SimulationError) or not is_out_of_memory(error):
                    raise
                if not isinstance(error, torch.OutOfMemoryError):
                    # A CPU's blocks are small already.
                    raise SimulationError(out_of_memory_message(error)) from None
                logging.getLogger("torchrisk").warning("warning: out of memory. Starting again with smaller blocks.")
            finally:
                _halvings.reset(before)
            gc.collect()
            torch.cuda.empty_cache()
        raise SimulationError("the device is out of memory even with small blocks. Lower the budget, or use device=cpu")

    return retrying
