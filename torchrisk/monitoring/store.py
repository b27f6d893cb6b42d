"""The path store: what a nested simulation leaves behind for monitors to learn from."""

import dataclasses
import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import InputError, number, one_of
from torchrisk.files import write_whole
from torchrisk.proxies.states import StateRules
from torchrisk.proxies.tensor_files import read_tensors, tensor_bytes

FORMAT = 1
MOST_NUMBERS = 5e8
_BY_PATH = ("states", "first_dates", "values", "greeks", "derivatives")


@dataclass(frozen=True, repr=False, eq=False)
class PathStore:
    """Real-world paths of a book, and each position's value and Greeks where they end. Values are for one unit."""

    factors: list[str]
    kinds: list[str]
    lives: list[list[float]]
    positions: list[dict[str, Any]]
    """For each: its `id`, `contract`, `quantity`, `multiplier`, and its `value` today."""
    settled: list[int]
    """The positions that expire by the horizon."""
    greek_rows: list[list[Any]]
    """For each row of `greeks`: the position's number, the Greek's name, and the prices that it is by."""
    info: dict[str, Any]
    times: Tensor
    """From today to the horizon [dates]."""
    today: Tensor
    """[factors]"""
    states: Tensor
    """The factors, then what each of `settled` has paid [dates, factors + settled, paths], in float32."""
    first_dates: Tensor
    """The date on which each path begins [paths]. It is after today for those that were added later."""
    values: Tensor
    """Two independent estimates, each from half of the inner samples [2, positions, paths]."""
    greeks: Tensor
    """[rows, paths]"""
    derivatives: Tensor
    """Of each price by its value today [dates, assets, paths], or with no assets if they were not asked for."""

    def __len__(self) -> int:
        return len(self.first_dates)

    def __repr__(self) -> str:
        return f"PathStore({len(self):,} paths, {len(self.times)} dates, {len(self.positions)} positions)"

    @property
    def horizon(self) -> float:
        return float(self.times[-1])

    @property
    def rules(self) -> StateRules:
        return StateRules(self.factors, self.kinds, self.lives, self.horizon, self.info["asof"])

    @property
    def units(self) -> Tensor:
        return self.values.new_tensor([item["quantity"] * item["multiplier"] for item in self.positions])

    @property
    def value(self) -> float:
        """The book's value today."""
        return sum(item["quantity"] * item["multiplier"] * item["value"] for item in self.positions)

    def digest(self) -> str:
        """Changes with the market, the contracts or their sizes."""
        book = [(item["contract"], f"{item['quantity'] * item['multiplier']:.12g}") for item in self.positions]
        return hashlib.sha256(repr((self.info["market"], book)).encode()).hexdigest()[:16]

    def observed(self, date: int) -> Tensor:
        """The factors at one date [paths, factors], in float64."""
        state, count = self.states[date].double(), len(self.factors)
        if self.settled:
            state = torch.cat([state[: count - 1], (state[count - 1] + self.units[self.settled] @ state[count:])[None]])
        return state.T

    def losses(self) -> Tensor:
        """Two independent estimates of each path's loss [2, paths]."""
        cash = self.states[-1, len(self.factors) - 1] if self.settled else 0
        return self.value - self.info["discount"] * (self.units @ self.values + cash)

    def with_quantities(self, quantities: Mapping[str, float]) -> "PathStore":
        """The same paths, for a book that holds other quantities of some positions, by their ids."""
        if not isinstance(quantities, Mapping):
            raise InputError(f"quantities must map positions' ids to numbers, not {quantities!r}")
        ids, positions = [item["id"] for item in self.positions], [dict(item) for item in self.positions]
        for name, quantity in quantities.items():
            if ids.count(one_of("position", str(name), ids)) > 1:
                raise InputError(f"several positions have the id {name!r}. Give their new sizes in a positions file")
            positions[ids.index(str(name))]["quantity"] = number(f"the quantity of {name!r}", quantity)
        return dataclasses.replace(self, positions=positions)

    def chosen(self, paths: Tensor) -> "PathStore":
        """Just the paths at which `paths` [paths] is true."""
        return dataclasses.replace(self, **{name: getattr(self, name)[..., paths] for name in _BY_PATH})

    def joined(self, later: "PathStore") -> "PathStore":
        """These paths, then those of another simulation of the same book."""
        info = self.info | {key: self.info[key] + later.info[key] for key in ("inner_samples", "starts")}
        later = dataclasses.replace(later, derivatives=later.states[:, : self.derivatives.shape[1]] * 0)
        tensors: Any = {name: torch.cat([getattr(self, name), getattr(later, name)], dim=-1) for name in _BY_PATH}
        return dataclasses.replace(self, info=info, **tensors)

    def to(self, device: str | torch.device) -> "PathStore":
        tensors: Any = {name: value.to(device) for name, value in vars(self).items() if isinstance(value, Tensor)}
        return dataclasses.replace(self, **tensors)

    def to_bytes(self) -> bytes:
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        plain = {name: value for name, value in vars(self).items() if name not in tensors}
        return tensor_bytes("path_store", FORMAT, "store", plain, tensors)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, whole or not at all."""
        write_whole({Path(path): self.to_bytes()})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "PathStore":
        _, plain, tensors = read_tensors(path, {"path_store": FORMAT}, "store")
        try:
            return cls(**(plain | tensors))
        except TypeError:
            raise InputError(f"{path} is damaged. Copy or train it again") from None
