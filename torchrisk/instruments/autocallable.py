"""The worst-of autocallable note. It has no closed form."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from torchrisk.errors import flag, number
from torchrisk.instruments.contract import Contract, PerSymbol
from torchrisk.instruments.events import Event, Number, State, Step

# A price that equals a level in the file's own digits is at that level, however the quotient rounds.
_ROUNDING = 1 + 1e-12


@dataclass(frozen=True, kw_only=True)
class Autocallable(Contract):
    """On "A|B|...": a note of 1 on the worst of the prices over their `initial` levels, by default those at its start.

    On the first of its dates with the worst at or above `trigger`, it repays 1 and ends. If it never does, it repays 1
    at expiry, or the worst itself if that is below `barrier`. It pays `coupon` on each date that the worst is at or
    above `coupon_barrier`, and with `memory` those that it missed too. With no `coupon_barrier`, it pays one for each
    date so far when it is triggered. A note on one symbol may have its own `implied_vol`.
    """

    fixings: int | None = None
    coupon: float
    barrier: float
    trigger: float = 1.0
    coupon_barrier: float | None = None
    initial: PerSymbol = ()
    memory: bool = False
    implied_vol: float | None = None

    batched = ("expiry", "coupon", "barrier", "trigger", "coupon_barrier")
    unread = ("start", "schedule", "fixings", "initial")
    pays_early = needs_dates = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, most in (("coupon", 1), ("barrier", 1), ("trigger", 3), ("coupon_barrier", 3)):
            if name != "coupon_barrier" or self.coupon_barrier is not None:
                self._set(name, number(f"{name}, a share such as 70%,", getattr(self, name), least=0, most=most))
        self._require_vol()
        flag("memory", self.dated_term("memory") or False)

    def begin(self, initials: Sequence[Number]) -> State:
        has_memory = self.dated_term("memory") and self.coupon_barrier is not None
        return {"alive": 1.0, "missed": 0.0} if has_memory else {"alive": 1.0}

    def step(self, event: Event, state: State) -> Step:
        levels = (price * (_ROUNDING / initial) for price, initial in zip(event.prices, event.initials, strict=True))
        worst = functools.reduce(torch.minimum, levels)
        is_called, changes = worst >= self.trigger, {}
        called = state["alive"] * is_called.to(worst.dtype)
        if self.coupon_barrier is None:
            coupons = called * event.number
        else:
            earned, owed = (worst >= self.coupon_barrier).to(worst.dtype), 1 + state.get("missed", 0)
            coupons = state["alive"] * earned * owed
            changes = {"missed": owed * (1 - earned)} if "missed" in state else {}
        if not event.is_last:
            return Step({"alive": state["alive"] - called, **changes}, called + self.coupon * coupons)
        repaid = torch.where(is_called | (worst >= self.barrier), 1.0, worst)
        return Step({"alive": 0.0, **changes}, state["alive"] * repaid + self.coupon * coupons)
