"""A proxy as tensors and JSON that says how they fit together, and back.

Only the classes listed here are built, from plain values: nothing in a file is ever run. A change to
the attributes of one of them is a new format, and needs a migration.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from torchrisk.errors import InputError
from torchrisk.proxies import (
    blocks,
    distribution,
    features,
    formulas,
    hinges,
    linear,
    logistic,
    neural,
    outside,
    polynomials,
    ranked,
    smooth,
    splines,
)
from torchrisk.proxies.tensor_files import tensor_bytes

FORMAT = 1
NEWEST = {"value_proxy": FORMAT, "monitor": 2}
"""Format 2 of a monitor adds the law of its loss. One that has none is still written as 1."""
KINDS = {"ValueProxy": "value_proxy", "Monitor": "monitor"}
UNSAVEABLE = (
    "a proxy cannot be saved with your own functions, or a closed form that is more than arithmetic. Use another basis"
)

_CLASSES: dict[str, type[nn.Module]] = {
    kind.__name__: kind
    for kind in (
        nn.ModuleList,
        *(logistic.LogisticFit, smooth.SmoothFit, distribution.LossFit),
        *(linear.LinearProxy, linear.Term, features.Features, ranked.RankedBlock, hinges.HingePowers),
        *(blocks.Expansion, blocks.Joined, blocks.SideBySide, polynomials.Monomials, polynomials.MixedMonomials),
        *(splines.Knots, splines.AdditiveSplines, splines.ModulatedSpline),
        *(outside.Standardised, outside.OneEach, formulas.Formulas, formulas.Formula),
        *(neural.NeuralProxy, neural.PartNetworks, neural.Layer),
    )
}


def to_bytes(proxy: nn.Module) -> bytes:
    if type(proxy).__name__ not in KINDS:
        raise InputError(UNSAVEABLE)
    version = NEWEST["monitor"] if hasattr(proxy, "distribution") else FORMAT
    return tensor_bytes(KINDS[type(proxy).__name__], version, "proxy", _describe(proxy), proxy.state_dict())


def is_saveable(module: nn.Module) -> bool:
    """Whether all that it holds can be built from a file."""
    return all(_CLASSES.get(type(child).__name__) is type(child) and is_saveable(child) for child in module.children())


def _describe(module: nn.Module) -> dict[str, Any]:
    if not is_saveable(module):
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


def build(
    kind: type[nn.Module], description: Mapping[str, Any], tensors: Mapping[str, Tensor], prefix: str = ""
) -> Any:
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
        module.add_module(name, build(_CLASSES[child["class"]], child, tensors, f"{prefix}{name}."))
    return module
