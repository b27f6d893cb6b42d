"""Loads a saved proxy or monitor."""

import os
from typing import Any

import torch

from torchrisk.errors import InputError
from torchrisk.proxies.module_files import FORMAT, KINDS, NEWEST, UNSAVEABLE, build, to_bytes
from torchrisk.proxies.monitor import Monitor
from torchrisk.proxies.tensor_files import read_tensors
from torchrisk.proxies.value_proxy import ValueProxy

__all__ = ["FORMAT", "UNSAVEABLE", "load", "load_monitor", "save", "to_bytes"]


def save(proxy: ValueProxy | Monitor, path: str | os.PathLike[str]) -> None:
    proxy.save(path)


def load(path: str | os.PathLike[str], device: str | torch.device = "cpu") -> Any:
    """The `ValueProxy` or `Monitor` in a file that `torchrisk train` or their `save` wrote."""
    kind, description, tensors = read_tensors(path, NEWEST, "proxy")
    damaged = InputError(f"{path} is damaged. Copy or train it again")
    try:
        proxy = build(Monitor if kind == "monitor" else ValueProxy, description, tensors)
        inputs = [proxy.today.new_zeros(1), proxy.today[None]] if kind == "monitor" else [proxy.low[None]]
        if KINDS[description["class"]] != kind or proxy(*inputs).shape != (1,):
            raise damaged
        if kind == "monitor" and proxy.loss_fit is not None:
            proxy.loss_fit(*inputs)
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, RuntimeError):
        raise damaged from None
    proxy.info["file"] = os.fspath(path)
    return proxy.to(device).eval()


def load_monitor(path: str | os.PathLike[str]) -> Monitor:
    if not isinstance(monitor := load(path), Monitor):
        raise InputError(f"{path} is a value proxy, not a monitor. Train one with threshold=, the loss to watch for")
    return monitor
