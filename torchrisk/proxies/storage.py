"""A proxy's file: safetensors, with JSON that says how the tensors fit together.

Loading builds only the classes listed here, from plain values: nothing in a file is ever run. A change to
the attributes of one of them is a new format, and needs a migration.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk.errors import InputError
from torchrisk.files import write_whole
from torchrisk.proxies import blocks, features, hinges, linear, logistic, neural, polynomials, ranked, smooth, splines
from torchrisk.proxies.monitor import Monitor
from torchrisk.proxies.tensor_files import read_tensors, tensor_bytes
from torchrisk.proxies.value_proxy import ValueProxy

FORMAT = 1

_CLASSES: dict[str, type[nn.Module]] = {
    kind.__name__: kind
    for kind in (
        nn.ModuleList,
        ValueProxy,
        *(Monitor, logistic.LogisticFit, smooth.SmoothFit),
        *(linear.LinearProxy, linear.Term, features.Features, ranked.RankedBlock, hinges.HingePowers),
        *(blocks.Expansion, blocks.Joined, blocks.SideBySide, polynomials.Monomials, polynomials.MixedMonomials),
        *(splines.Knots, splines.AdditiveSplines, splines.ModulatedSpline),
        *(neural.NeuralProxy, neural.PartNetworks, neural.Layer),
    )
}
_KINDS: dict[type, str] = {ValueProxy: "value_proxy", Monitor: "monitor"}
UNSAVEABLE = "a proxy with closed-form prices or your own functions cannot be saved. Use another basis"


def save(proxy: ValueProxy | Monitor, path: str | os.PathLike[str]) -> None:
    write_whole({Path(path): to_bytes(proxy)})


def to_bytes(proxy: ValueProxy | Monitor) -> bytes:
    return tensor_bytes(_KINDS[type(proxy)], FORMAT, "proxy", _describe(proxy), proxy.state_dict())


def load(path: str | os.PathLike[str], device: str | torch.device = "cpu") -> Any:
    """The `ValueProxy` or `Monitor` in a file that `torchrisk train` or their `save` wrote."""
    kind, description, tensors = read_tensors(path, dict.fromkeys(_KINDS.values(), FORMAT), "proxy")
    damaged = InputError(f"{path} is damaged. Copy or train it again")
    try:
        proxy: Any = _build(description, tensors, "")
        inputs = [proxy.today.new_zeros(1), proxy.today[None]] if kind == "monitor" else [proxy.low[None]]
        if _KINDS[type(proxy)] != kind or proxy(*inputs).shape != (1,):
            raise damaged
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, RuntimeError):
        raise damaged from None
    proxy.info["file"] = os.fspath(path)
    return proxy.to(device).eval()


def load_monitor(path: str | os.PathLike[str]) -> Monitor:
    if not isinstance(monitor := load(path), Monitor):
        raise InputError(f"{path} is a value proxy, not a monitor. Train one with threshold=, the loss to watch for")
    return monitor


def _describe(module: nn.Module) -> dict[str, Any]:
    if _CLASSES.get(type(module).__name__) is not type(module):
        raise InputError(UNSAVEABLE)
    values = {name: value for name, value in vars(module).items() if not name.startswith("_") and name != "training"}
    if "info" in values:
        values["info"] = {name: value for name, value in values["info"].items() if name != "file"}
    return {
        "class": type(module).__name__,
        "values": values,
        "buffers": [name for name, _ in module.named_buffers(recurse=False, remove_duplicate=False)],
        "parameters": [name for name, _ in module.named_parameters(recurse=False)],
        "children": {name: _describe(child) for name, child in module.named_children()},
    }


def _build(description: Mapping[str, Any], tensors: Mapping[str, Tensor], prefix: str) -> nn.Module:
    kind = _CLASSES[description["class"]]
    module = kind.__new__(kind)
    nn.Module.__init__(module)
    for name, value in description["values"].items():
        if name.startswith("_") or hasattr(module, name):
            raise KeyError(name)
        setattr(module, name, value)
    for name in description["buffers"]:
        module.register_buffer(name, tensors[prefix + name])
    for name in description["parameters"]:
        module.register_parameter(name, nn.Parameter(tensors[prefix + name], requires_grad=False))
    for name, child in description["children"].items():
        module.add_module(name, _build(child, tensors, f"{prefix}{name}."))
    return module
