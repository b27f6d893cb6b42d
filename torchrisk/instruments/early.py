"""Contracts that may pay, and end, before their expiry."""

from dataclasses import dataclass
from typing import ClassVar, cast

import torch
from torch import Tensor

from torchrisk.instruments.base import Instrument
from torchrisk.instruments.views import EarlyPath, Path


@dataclass(frozen=True)
class EndsEarly(Instrument):
    """What it pays early stays in the position, and earns the rate until expiry.

    Its state is whether it is still `alive`, and those `proceeds` as they will be at expiry.
    """

    pays_early: ClassVar[bool] = True

    def stretch(self, path: EarlyPath, first: int) -> tuple[Tensor, Tensor]:
        """For a contract that is alive before date number `first`, where `path` begins: whether it outlives the
        path, and what it pays on it, with interest to expiry. Both are [positions, scenarios, samples].
        """
        raise NotImplementedError

    def date_count(self) -> int:
        """The length of `dates`, which a batch has too."""
        raise NotImplementedError

    def state_names(self, time: float) -> tuple[str, ...]:
        return ("alive", "proceeds") if self.past_dates(time) else ()

    def carry(self, path: Path) -> Tensor:
        return torch.stack(self.stretch(cast("EarlyPath", path), 0))

    def resume(self, state: Tensor, path: Path, dates: int) -> Tensor:
        if not len(path.prices):
            return state
        alive, paid = self.stretch(cast("EarlyPath", path), dates)
        return torch.stack([state[0] * alive, state[1] + state[0] * paid])

    def payoff(self, path: Path) -> Tensor:
        _, paid = self.stretch(cast("EarlyPath", path), self.date_count() - len(path.prices))
        return paid if path.state is None else path.state[1] + path.state[0] * paid


def first_hit(hits: Tensor) -> Tensor:
    """The place [1, ...] of the first true date in `hits` [dates, ...], or the number of dates if there is none."""
    # An argmax across the first axis is many times slower than this.
    ranks = torch.arange(len(hits), 0, -1, dtype=torch.int16, device=hits.device).view(-1, 1, 1, 1)
    return len(hits) - (hits * ranks).amax(dim=0, keepdim=True).long()


def on_date(values: Tensor, date: Tensor) -> Tensor:
    """`values` [dates, ...], which broadcast against `date` [1, ...], on that date [...]."""
    return values.expand(-1, *date.shape[1:]).gather(0, date)[0]
