"""A batch's view of real-world paths."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchrisk.models import History, Model, RealWorld
from torchrisk.simulation.batches import Batch
from torchrisk.tensors import Rows, exp


class PastLayout:
    """Where a batch's prices up to the horizon lie in a `History`."""

    def __init__(self, batch: Batch, world: RealWorld, model: Model, device: torch.device) -> None:
        self.world = world
        self.positions = len(batch)
        place = {asset: row for row, asset in enumerate(world.traced)}
        dates = zip(*(instrument.dates()[: batch.past_dates] for instrument in batch.instruments), strict=True)
        firsts = [[world.time_index(date) * len(place) for date in same_rank] for same_rank in dates]
        self.every_date = [
            Rows([first + place[asset] for date in firsts for first, asset in zip(date, leg, strict=True)], device)
            for leg in batch.assets
        ]
        self.traced = [torch.tensor([place[asset] for asset in leg], device=device) for leg in batch.assets]
        self.spots = [model.spot[leg].view(-1, 1, 1).to(device) for leg in batch.assets]
        ends = torch.tensor([world.time_index(instrument.expiry) for instrument in batch.instruments])
        self.expired = (torch.arange(len(world.times) - 1)[:, None] >= ends).unsqueeze(-1).to(device)
        """Whether a step comes after a position's expiry [steps, positions, 1]."""


@dataclass(frozen=True)
class PastPath:
    """A `Path` up to the horizon, with one sample a scenario."""

    layout: PastLayout
    history: History
    index: int = 0
    state: None = None

    @cached_property
    def prices(self) -> Tensor:
        returns = self.layout.every_date[self.index](self.history.returns.flatten(0, 1))
        return exp(returns).unflatten(0, (-1, self.layout.positions)).unsqueeze(-1) * self.layout.spots[self.index]

    @property
    def final(self) -> Tensor:
        return self.prices[-1]

    @property
    def initial(self) -> Tensor:
        return self.layout.spots[self.index]

    def take_final(self) -> Tensor:
        return self.final.clone()

    def leg(self, index: int) -> "PastPath":
        return replace(self, index=index)

    def survival(self, barrier: Tensor | float, side: int, since: float, until: float | None) -> Tensor:
        """1 or 0: in a scenario the barrier either was touched or was not."""
        layout, rows = self.layout, self.layout.traced[self.index]
        steps = slice(layout.world.time_index(since), None if until is None else layout.world.time_index(until))
        level = side * torch.log(barrier / layout.spots[self.index])[..., 0]
        extremes = side * (self.history.lows if side > 0 else self.history.highs)[steps].index_select(1, rows)
        # The window's first instant counts even if no step follows it, as for an option that expires today.
        opening = side * self.history.returns[steps.start].index_select(0, rows)
        nearest = torch.cat([opening[None], extremes.masked_fill_(layout.expired[steps], math.inf)]).amin(dim=0)
        return (nearest > level).double().unsqueeze(-1)
