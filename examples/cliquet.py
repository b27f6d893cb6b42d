"""A contract of your own."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

import torchrisk as tr
from torchrisk.instruments import Event


@dataclass(frozen=True, kw_only=True)
class Cliquet(tr.Contract):
    """Pays the sum of its periods' returns, each kept between 0 and `cap`."""

    cap: float
    fixings: int | None = None

    batched = ("expiry", "cap")
    continuous = needs_dates = True

    def begin(self, initials: Sequence[Tensor]) -> dict[str, Tensor | float]:
        return {"last": initials[0], "total": 0.0}

    def step(self, event: Event, state: dict[str, Tensor]) -> tr.Step:
        total = state["total"] + (event.price / state["last"] - 1).relu().clamp(max=self.cap)
        return tr.Step({"last": event.price, "total": total}, cash=total if event.is_last else 0)
