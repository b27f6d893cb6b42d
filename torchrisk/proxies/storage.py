"""A proxy's file: safetensors, with JSON that says how the tensors fit together.

Loading builds only the classes listed here, from plain values: nothing in a file is ever run. A change to
the attributes of one of them is a new format, and needs a migration.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchrisk.errors import InputError
from torchrisk.files import write_whole
from torchrisk.proxies import blocks, features, hinges, linear, neural, polynomials, ranked, splines
from torchrisk.proxies.value_proxy import ValueProxy

FORMAT = 1

_CLASSES: dict[str, type[nn.Module]] = {
    kind.__name__: kind
    for kind in (
        nn.ModuleList,
        ValueProxy,
        *(linear.LinearProxy, linear.Term, features.Features, ranked.RankedBlock, hinges.HingePowers),
        *(blocks.Expansion, blocks.Joined, blocks.SideBySide, polynomials.Monomials, polynomials.MixedMonomials),
        *(splines.Knots, splines.AdditiveSplines, splines.ModulatedSpline),
        *(neural.NeuralProxy, neural.PartNetworks, neural.Layer),
    )
}
UNSAVEABLE = "a proxy with closed-form prices or your own functions cannot be saved. Use another basis"


def save(proxy: ValueProxy, path: str | os.PathLike[str]) -> None:
    write_whole({Path(path): to_bytes(proxy)})


def to_bytes(proxy: ValueProxy) -> bytes:
    description = json.dumps(_describe(proxy), allow_nan=False)
    tensors = {
        name: tensor.cpu().clone(memory_format=torch.contiguous_format) for name, tensor in proxy.state_dict().items()
    }
    metadata = {"torchrisk": "value_proxy", "format": str(FORMAT), "proxy": description}
    return safetensors.torch.save(tensors, metadata | {"sha256": _digest(description, tensors)})


def load(path: str | os.PathLike[str], device: str | torch.device = "cpu") -> ValueProxy:
    """The proxy in a file that `torchrisk train` or `ValueProxy.save` wrote."""
    if not Path(path).is_file():
        raise InputError(f"cannot read {path}: there is no such file. A trained proxy is DIR/proxy.safetensors")
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError:
        raise InputError(f"{path} is cut short, or is not a safetensors file. Copy or train it again") from None
    if "torchrisk" not in metadata:
        raise InputError(f"{path} is a safetensors file, but not a torchrisk proxy")
    if (metadata["torchrisk"], metadata.get("format")) != ("value_proxy", str(FORMAT)):
        found = f"a {metadata['torchrisk']} of format {metadata.get('format')}"
        raise InputError(
            f"{path} is {found}, and this release reads value proxies of format {FORMAT}. Upgrade torchrisk"
        )
    damaged = InputError(f"{path} is damaged. Copy or train it again")
    if metadata.get("sha256") != _digest(metadata.get("proxy", ""), tensors):
        raise damaged
    try:
        proxy = _build(json.loads(metadata["proxy"]), tensors, "")
        if not isinstance(proxy, ValueProxy) or proxy(proxy.low[None]).shape != (1,):
            raise damaged
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, RuntimeError):
        raise damaged from None
    proxy.info["file"] = os.fspath(path)
    return proxy.to(device).eval()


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


def _digest(description: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()
