"""The settings `device` and `dtype`."""

import torch

from torchrisk.errors import InputError, one_of


def resolve_device(device: str | torch.device) -> torch.device:
    """ "auto" is CUDA where there is a GPU, and the CPU elsewhere. A GPU always gets its index."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = str(device).partition(":")
    if kind not in ("cpu", "cuda", "meta") or not (index.isdecimal() or not index):
        raise InputError(f"device must be auto, cpu or cuda, not {str(device)!r}")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise InputError(f"device={device} was asked for, but torch finds no such GPU. Use device=cpu or device=auto")
    # Plain "cuda" is whichever GPU is current, and that differs between threads and between the ranks of DDP.
    return torch.device("cuda", torch.cuda.current_device()) if kind == "cuda" and not index else torch.device(device)


def resolve_dtype(dtype: str | torch.dtype) -> torch.dtype:
    name = one_of("dtype", str(dtype).removeprefix("torch."), ("float32", "float64"))
    return torch.float32 if name == "float32" else torch.float64
