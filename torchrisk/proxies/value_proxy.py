"""A book's value at the horizon, as a function of named factors."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk.errors import InputError, listing
from torchrisk.files import write_whole
from torchrisk.names import Names
from torchrisk.proxies.module_files import to_bytes
from torchrisk.proxies.onnx_export import to_onnx


class ValueProxy(nn.Module):
    """Maps scenarios [scenarios, factors] to values [scenarios] in float64: `offset` less the `body`'s loss.

    `low` and `high` [factors] bound the scenarios that it was trained on. `info` says where it came from,
    and how it fared in validation.
    """

    low: Tensor
    high: Tensor

    def __init__(
        self, body: nn.Module, offset: float, factors: Sequence[str], pilot: Tensor, info: Mapping[str, Any]
    ) -> None:
        super().__init__()
        self.body = body
        self.offset = offset
        self.factors = list(factors)
        self.info = dict(info)
        self.register_buffer("low", pilot.double().amin(dim=0))
        self.register_buffer("high", pilot.double().amax(dim=0))

    def forward(self, scenarios: Tensor) -> Tensor:
        return self.offset - self.body(scenarios)

    def predict(self, scenarios: Any) -> Tensor:
        """Values [scenarios] for an array [scenarios, factors], or for a mapping or frame with a column a factor."""
        with torch.no_grad():
            return self(scenario_tensor(scenarios, self.factors).to(self.low.device))

    def columns_in(self, factors: Sequence[str], owner: str) -> list[int]:
        """The places of this proxy's factors among `factors`, those of `owner`, which must be the same ones."""
        names = Names(factors)
        found = [names.find(name) for name in self.factors]
        if None in found or len(factors) != len(self.factors):
            missing = [repr(name) for name, place in zip(self.factors, found, strict=True) if place is None]
            extra = [repr(name) for place, name in enumerate(factors) if place not in found]
            faults = [f"{owner} lacks {listing(missing)}"] * bool(missing) + [f"it lacks {listing(extra)}"] * bool(
                extra
            )
            raise InputError(f"{self.name} is for other factors: {', and '.join(faults)}. Train a proxy for this book")
        return [place for place in found if place is not None]

    @property
    def name(self) -> str:
        """The proxy, as a message should name it."""
        return str(self.info.get("file", "the proxy"))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, whole or not at all."""
        write_whole({Path(path): to_bytes(self)})

    def export_onnx(self, path: str | os.PathLike[str]) -> None:
        """Write an ONNX model from float64 `scenarios` to `values`. It needs the extra `onnx`."""
        write_whole({Path(path): to_onnx(self)})


def scenario_tensor(scenarios: Any, factors: Sequence[str]) -> Tensor:
    """Finite float64 scenarios [scenarios, factors], from an array in that order or from columns by name."""
    try:
        if hasattr(scenarios, "keys"):
            keys = list(scenarios.keys())
            places = [Names(map(str, keys)).find(name) for name in factors]
            if missing := [repr(name) for name, place in zip(factors, places, strict=True) if place is None]:
                raise InputError(f"the scenarios lack the factors {listing(missing)}")
            columns = [_floats(scenarios[keys[place or 0]]).reshape(-1) for place in places]
            tensor = torch.stack(torch.broadcast_tensors(*columns), dim=1)
        else:
            tensor = _floats(scenarios)
    except InputError:
        raise
    except (TypeError, ValueError, RuntimeError):
        raise InputError("scenarios must be numbers, equally many for each factor") from None
    if tensor.ndim != 2 or tensor.shape[1] != len(factors) or len(tensor) == 0:
        wanted = f"[scenarios, {len(factors)}], for {listing(factors)}"
        raise InputError(f"scenarios must have shape {wanted}, not {list(tensor.shape)}")
    for row, column in (~tensor.isfinite()).nonzero()[:1].tolist():
        raise InputError(f"factor {factors[column]!r} of scenario {row + 1} is not a finite number")
    return tensor


def _floats(values: Any) -> Tensor:
    return torch.as_tensor(values.tolist() if hasattr(values, "iloc") else values, dtype=torch.float64)
