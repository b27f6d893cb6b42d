"""A batch's view of real-world paths."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchrisk.instruments import Instrument
from torchrisk.models import History, Model, RealWorld
from torchrisk.simulation.batches import Batch
from torchrisk.tensors import Rows, exp
from torchrisk.times import INSTANT


class PastLayout:
    """Where a batch's prices from `start` to the horizon lie in a `History`."""

    def __init__(self, batch: Batch, world: RealWorld, model: Model, device: torch.device, start: float = 0.0) -> None:
        self.world, self.start = world, start
        self.earlier_dates = batch.instruments[0].past_dates(start)
        self.carries_prices = type(batch.instruments[0]).carry is Instrument.carry
        self.positions = len(batch)
        place = {asset: row for row, asset in enumerate(world.traced)}
        dates = zip(*(item.dates()[self.earlier_dates : batch.past_dates] for item in batch.instruments), strict=True)
        firsts = [[world.time_index(date - start) * len(place) for date in same_rank] for same_rank in dates]
        self.every_date = [
            Rows([first + place[asset] for date in firsts for first, asset in zip(date, leg, strict=True)], device)
            for leg in batch.assets
        ]
        if batch.instruments[0].pays_early:
            self.accruals = batch.accruals(model, slice(self.earlier_dates, batch.past_dates)).to(device)
        self.traced = [torch.tensor([place[asset] for asset in leg], device=device) for leg in batch.assets]
        self.assets = [Rows(leg, device) for leg in batch.assets]
        self.spots = [model.spot[leg].view(-1, 1, 1).to(device) for leg in batch.assets]
        ends = torch.tensor([world.time_index(instrument.expiry - start) for instrument in batch.instruments])
        self.expired = (torch.arange(len(world.times) - 1)[:, None] >= ends).unsqueeze(-1).to(device)
        """Whether a step comes after a position's expiry [steps, positions, 1]."""


@dataclass(frozen=True)
class PastPath:
    """A `Path` up to the horizon, with one sample a scenario."""

    layout: PastLayout
    history: History
    index: int = 0
    state: Tensor | None = None
    """What `carry` had kept by the layout's start."""
    factors: Tensor | None = None
    """The factors then [factors, scenarios], if they are not today's."""

    @cached_property
    def prices(self) -> Tensor:
        returns = self.layout.every_date[self.index](self.history.returns.flatten(0, 1))
        shape = len(returns) // self.layout.positions, self.layout.positions
        prices = exp(returns).unflatten(0, shape).unsqueeze(-1) * self._first_prices
        if self.state is None or not self.layout.carries_prices:
            return prices
        return torch.cat([self.state.unflatten(0, (-1, self.layout.earlier_dates))[self.index], prices])

    @property
    def _first_prices(self) -> Tensor:
        return self.initial if self.factors is None else self.layout.assets[self.index](self.factors).unsqueeze(-1)

    @property
    def final(self) -> Tensor:
        return self.prices[-1]

    @property
    def initial(self) -> Tensor:
        return self.layout.spots[self.index]

    def take_final(self) -> Tensor:
        return self.final.clone()

    @property
    def accruals(self) -> Tensor:
        return self.layout.accruals

    @property
    def market(self) -> None:
        return None

    @property
    def vol_scale(self) -> None:
        return None

    def leg(self, index: int) -> "PastPath":
        return replace(self, index=index)

    def survival(self, barrier: Tensor | float, side: int, since: float, until: float | None) -> Tensor:
        """1 or 0: in a scenario the barrier either was touched or was not."""
        layout, rows = self.layout, self.layout.traced[self.index]
        level = side * torch.log(barrier / self._first_prices)[..., 0]
        if until is not None and until <= layout.start + INSTANT:
            return torch.ones_like(level).unsqueeze(-1)
        last = None if until is None else layout.world.time_index(until - layout.start)
        steps = slice(layout.world.time_index(since - layout.start), last)
        extremes = side * (self.history.lows if side > 0 else self.history.highs)[steps].index_select(1, rows)
        # The window's first instant counts even if no step follows it, as for an option that expires today.
        opening = side * self.history.returns[steps.start].index_select(0, rows)
        nearest = torch.cat([opening[None], extremes.masked_fill_(layout.expired[steps], math.inf)]).amin(dim=0)
        return (nearest > level).double().unsqueeze(-1)
