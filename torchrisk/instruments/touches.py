"""Finds the barriers that a `payoff` watches, so that a scenario can remember touches for one with no `carry`."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Watch(NamedTuple):
    """One call of `survival`, on the contract's symbol number `leg`."""

    leg: int
    arguments: tuple[Any, ...]


@dataclass(frozen=True)
class _Trial:
    """A `Path` that notes what is watched on it."""

    legs: list[tuple[Tensor, Tensor]]
    watches: list[Watch]
    index: int = 0
    state: None = None

    @property
    def initial(self) -> Tensor:
        return self.legs[self.index][0]

    @property
    def prices(self) -> Tensor:
        return self.legs[self.index][1]

    @property
    def final(self) -> Tensor:
        return self.prices[-1]

    def take_final(self) -> Tensor:
        return self.final.clone()

    def leg(self, index: int) -> "_Trial":
        return replace(self, index=index)

    def survival(self, barrier: Tensor | float, side: int, since: float, until: float | None) -> Tensor:
        self.watches.append(Watch(self.index, (barrier, side, since, until)))
        return torch.ones_like(self.final)


def watches(contract: Any, legs: list[tuple[Tensor, Tensor]]) -> list[Watch]:
    """In the order of their calls. Each symbol has its `initial` and the `prices` so far, which may set a level."""
    total, padded = len((contract.unstacked or contract).dates()), []
    for initial, prices in legs:
        padded.append(
            (initial, torch.cat([prices, initial.to(prices.dtype).expand(total - len(prices), *prices.shape[1:])]))
        )
    trial = _Trial(padded, [])
    contract.payoff(trial)
    return trial.watches
