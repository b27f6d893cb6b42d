"""The `Path` of a contract that defines `payoff`, made from the same events that a stepped one sees."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchrisk.instruments.events import Event, Number
from torchrisk.pricing.positions import Positions
from torchrisk.pricing.timeline import is_inside


@dataclass(frozen=True)
class WholePath:
    positions: Positions
    events: Sequence[Event]
    """The first is the start."""
    index: int = 0
    calls: Iterator[int] = field(default_factory=itertools.count)
    """Numbers the calls of `survival`."""

    @cached_property
    def prices(self) -> Tensor:
        own, state = [event.now("price", self.index) for event in self._dates], self.state
        if state is not None and self.positions.contract.carries_prices():
            own = [*state.unflatten(0, (self.positions.tables.legs, -1))[self.index], *own]
        return torch.stack(torch.broadcast_tensors(*own)) if own else self.events[0].now("price", self.index)[None][:0]

    @property
    def final(self) -> Tensor:
        return self.seen("price", -1) if self._dates else self.prices[-1]

    @property
    def initial(self) -> Tensor:
        return self.positions.term("spot")[self.index]

    @property
    def state(self) -> Tensor | None:
        held, count = self.positions.held, self.positions.contract.watch_count()
        return held if held is None or not count else held[count:] if len(held) > count else None

    def take_final(self) -> Tensor:
        return self.final.clone()

    def leg(self, index: int) -> "WholePath":
        return replace(self, index=index)

    def survival(self, barrier: Tensor | float, side: int, since: float, until: float | None) -> Tensor:
        inside = (event for event in self.events if event.is_watched and is_inside(event.span, (since, until)))
        held, rank = self.positions.held, next(self.calls)
        is_remembered = held is not None and rank < self.positions.contract.watch_count()
        past = held[rank] if held is not None and is_remembered else torch.ones_like(self.events[0].price)
        return math.prod((event.survival(barrier, side, self.index) for event in inside), start=past)

    def seen(self, name: str, rank: int) -> Tensor:
        """A field on one of the dates, counted from the path's end."""
        return self._dates[rank].now(name, self.index)

    def term(self, name: str, rank: int, *index: int) -> Number:
        return self._dates[rank].term(name, *index)

    @cached_property
    def _dates(self) -> list[Event]:
        return [event for event in self.events if event.is_date]
