"""Launches Triton kernels. Where there is no Triton, or it cannot compile, the callers run in torch."""

import functools
import importlib.util
import logging
import os
from collections.abc import Callable
from typing import Any

import torch

from torchrisk.errors import is_out_of_memory

TILE = 128
"""Paths in one program of a kernel: one for each thread of its four warps."""
OPTIONS = {"maxnreg": 255}
"""With no limit of its own, the assembler spills a few registers to fit more threads."""

_failed: set[object] = set()


def has_kernels(device: torch.device) -> bool:
    """`TORCHRISK_TRITON=0` turns them off."""
    return device.type == "cuda" and os.environ.get("TORCHRISK_TRITON") != "0" and _is_installed()


def launch(kernel: Callable[[], Any], paths: int, rows: int, *arguments: Any, **constants: int) -> bool:
    """Run what `kernel` gives on so many `rows` of `paths`. False if it could not be compiled, and so did nothing."""
    if kernel in _failed:
        return False
    try:
        # Triton launches on the current GPU, wherever the tensors are.
        with torch.cuda.device_of(next(own for own in arguments if isinstance(own, torch.Tensor))):
            if paths and rows:
                kernel()[-(-paths // TILE), rows](paths, *arguments, **constants, TILE=TILE, **OPTIONS)
    except Exception as error:
        if is_out_of_memory(error):
            raise
        _failed.add(kernel)
        reason = (str(error).strip() or repr(error)).splitlines()[-1]
        logging.getLogger("torchrisk").warning("warning: a Triton kernel failed, so torch does its work: %s", reason)
        return False
    return True


@functools.cache
def _is_installed() -> bool:
    return importlib.util.find_spec("triton") is not None
