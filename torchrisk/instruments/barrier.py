"""Options that are knocked in or out by a barrier."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchrisk.errors import InputError, flag, number
from torchrisk.instruments import first_passage
from torchrisk.instruments.base import Profile
from torchrisk.instruments.contract import Contract, from_today
from torchrisk.instruments.european import Option
from torchrisk.instruments.events import Event, Number, State, Step
from torchrisk.instruments.first_passage import Motion
from torchrisk.instruments.stepped import Traits
from torchrisk.instruments.views import Market
from torchrisk.models import Model
from torchrisk.models.currencies import seen_by
from torchrisk.times import INSTANT, years

# The reflection's weight multiplies the bivariate normal's rounding error. Past e^14, simulate.
_MAX_LOG_WEIGHT = 14.0


@dataclass(frozen=True, kw_only=True)
class BarrierOption(Option, Contract):
    """A call or put whose `barrier` is watched from `watch_from` to `watch_until` (by default, expiry).

    A price at or beyond the barrier at any time in that window, its first instant too, is a touch.
    With a `schedule`, only the prices on those dates and at expiry count. A knock-out pays its `rebate` at the touch,
    and a knock-in that never came alive pays it at expiry. `touched` says whether there was a touch before today.
    """

    barrier: float
    watch_from: float = 0.0
    watch_until: float | None = None
    rebate: float | None = None
    touched: bool | None = None

    side: ClassVar[int]
    """1 for a barrier below the price, -1 for one above."""
    knock_in: ClassVar[bool]
    batched = ("strike", "expiry", "barrier", "rebate")
    unread = ("start", "touched")
    appends_expiry = True
    # The bridge's chance of survival falls smoothly to zero at the barrier.
    continuous = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("barrier")
        start, rebate, touched = map(self.dated_term, ("start", "rebate", "touched"))
        if rebate is not None:
            self._set("rebate", number("rebate", rebate) or None)
        if touched is not None:
            flag("touched", touched)
        since, until = (
            own if isinstance(own, int | float) and own < 0 and is_allowed else years(name, own)
            for name, own, is_allowed in (
                ("watch_from", self.watch_from, start is not None),
                ("watch_until", self.expiry if self.watch_until is None else self.watch_until, self.is_dated()),
            )
        )
        since = since or max(start or 0.0, 0.0)
        first = since or start or 0.0
        if until > self.expiry + INSTANT or (until - first <= INSTANT and (first or until < self.expiry)):
            raise InputError(
                f"the barrier's window, {first:g} to {until:g} years, must have some length "
                f"and end by the expiry, {self.expiry:g}. Change watch_from or watch_until"
            )
        self._set("watch_from", since if since > INSTANT or since < 0 else 0.0)
        self._set("watch_until", until if until < self.expiry - INSTANT else None)
        if self._is_discrete and (self.watch_from not in (0, start) or self.watch_until is not None):
            raise InputError("a barrier is watched either on its dates or in a window. Leave one of them out")

    def all_dates(self) -> tuple[float, ...]:
        if self._is_discrete:
            return super().all_dates()
        return (*(date for date in (self.watch_from, self.watch_until) if date and date > 0), self.expiry)

    def dates(self) -> tuple[float, ...]:
        return from_today(self.all_dates()) if self._is_discrete else self.all_dates()

    def window(self) -> tuple[float, float | None] | None:
        return None if self._is_discrete else (self.watch_from or self.dated_term("start") or 0.0, self.watch_until)

    def watched_sides(self) -> tuple[int, ...]:
        return () if self._is_discrete else (self.side,)

    def is_touched(self, spot: float) -> bool:
        is_open = self.watch_from <= 0 and (self.watch_until or 0) >= 0 and not self._is_discrete
        return (
            is_open and self.side * (spot - self.barrier) <= 0 and not (self.seasoning and not self.seasoning.state[0])
        )

    def is_continuous(self, model: Model) -> bool:
        return self.continuous and not self._is_discrete

    def traits(self) -> Traits:
        if type(self).step is not BarrierOption.step or type(self).begin is not BarrierOption.begin:
            return super().traits()
        return Traits(("untouched",), self.dated_term("rebate") is not None and not self.knock_in)

    def state_names(self, time: float) -> tuple[str, ...]:
        return super().state_names(time) if self._is_discrete or self.watch_from < time - INSTANT else ()

    def begin(self, initials: Sequence[Number]) -> State:
        return {"untouched": 0.0 if self.dated_term("touched") else 1.0}

    def watch(self, event: Event, state: State) -> Step:
        pays = self.dated_term("rebate") is not None and not self.knock_in
        cash = state["untouched"] * self.rebate * event.touch(self.barrier, self.side) if pays else 0
        return Step({"untouched": state["untouched"] * event.survival(self.barrier, self.side)}, cash)

    def step(self, event: Event, state: State) -> Step:
        untouched, rebate = state["untouched"], self.dated_term("rebate")
        cash: Number = 0
        if self._is_discrete:
            untouched = untouched * (self.side * (event.price - self.barrier) > 0).to(event.price.dtype)
            cash = 0 if rebate is None or self.knock_in else rebate * (state["untouched"] - untouched)
        if event.is_last:
            paid = self._moneyness(event.price).relu() * (1 - untouched if self.knock_in else untouched)
            cash = paid if rebate is None else paid + (rebate * untouched if self.knock_in else cash)
        return Step({"untouched": untouched}, cash)

    def has_ended(self, state: State) -> bool:
        return not (self.knock_in or state["untouched"])

    def has_closed_form(self, model: Model, time: float) -> bool:
        """True unless the window is still to open and closes early too, or is partial and the vol tiny.

        A knock-out's rebate has one only if the whole of its life is watched.
        """
        model = seen_by(model, self)
        partial_ends, asset = self._opens_after(time) + self._closes_early_after(time), model.index(self.symbols[0])
        if self._is_discrete or (
            self.traits().pays_early and (partial_ends or model.mean_yield(asset, self.expiry) < 0)
        ):
            return False
        if partial_ends != 1:
            return partial_ends == 0 and super().has_closed_form(model, time)
        vol, carry = model.pricing_vol(asset, self.implied_vol), abs(model.rate - model.mean_yield(asset, self.expiry))
        distance = abs(math.log(float(model.spot[asset]) / self.barrier))
        reach = distance + 6 * vol * math.sqrt(time) + abs(float(model.drift[asset])) * time
        return (2 * carry + vol**2) * reach < _MAX_LOG_WEIGHT * vol**2 and super().has_closed_form(model, time)

    def closed_form(self, market: Market) -> Tensor:
        is_over = self.watch_until is not None and not self._closes_early_after(market.time)
        value, survival = (self._vanilla_value(market), 1.0) if is_over else self._knock_out_value(market)
        if (rebate := self.dated_term("rebate")) is not None and self.knock_in:
            value = value - rebate * survival * market.discount(self.expiry)
        elif rebate is not None and not is_over:
            distance = (self.side * torch.log(market.spot / self.barrier)).relu()
            motion = Motion(distance, self.side * (market.rate - market.dividend - market.vol**2 / 2), market.vol**2)
            value = value + rebate * first_passage.paid_at_touch(motion, market.rate, market.until(self.expiry))
        if market.state is not None:
            value = value * market.state[0]
            value = value + market.state[1] * market.discount(self.expiry) if self.traits().pays_early else value
        return self._vanilla_value(market) - value if self.knock_in else value

    def profile(self, time: float) -> Profile:
        is_watched = not self._opens_after(time) and (self.watch_until is None or self._closes_early_after(time))
        driver = (1.0, *[0.0] * len(names)) if (names := self.state_names(time)) else None
        kinks = (self.barrier,) if is_watched and not self._is_discrete else ()
        return Profile(driver, levels=(self.strike, self.barrier), kinks=kinks)

    @property
    def _is_discrete(self) -> bool:
        return self.dated_term("schedule") is not None

    def _opens_after(self, time: float) -> bool:
        return self.watch_from > time + INSTANT

    def _closes_early_after(self, time: float) -> bool:
        return self.watch_until is not None and self.watch_until > time + INSTANT

    def _knock_out_value(self, market: Market) -> tuple[Tensor, Number]:
        """The value if untouched so far, with no rebate, and for a knock-in with one the chance of staying so.

        Distances are in log price from the barrier, positive on the safe side.
        """
        distance = self.side * torch.log(market.spot / self.barrier)
        strike = self.side * torch.log(torch.ones_like(market.vol) * self.strike / self.barrier)
        end, variance = market.until(self.expiry), market.vol**2
        start, floor = distance.relu(), torch.zeros_like(strike)
        ends_above: Callable[[Motion, Tensor, Tensor], Tensor] = first_passage.watched_throughout
        if self._opens_after(market.time):
            ends_above = functools.partial(first_passage.watched_since, since=market.until(self.watch_from))
            start = distance
        elif self.watch_until is not None:
            ends_above = functools.partial(first_passage.watched_until, until=market.until(self.watch_until))
            # Once the window has closed the price may end anywhere: this floor is out of its reach.
            floor = -(market.rate - market.dividend).abs() * end - variance * end - 12 * (variance * end).sqrt()

        def exercise_chance(convexity: Tensor) -> Tensor:
            motion = Motion(start, self.side * (market.rate - market.dividend + convexity), variance)
            beyond_strike = ends_above(motion, strike.maximum(floor), end)
            return beyond_strike if self.sign == self.side else ends_above(motion, floor, end) - beyond_strike

        receive = market.forward(self.expiry) * exercise_chance(variance / 2)
        value = (receive - self.strike * exercise_chance(-variance / 2)) * (self.sign * market.discount(self.expiry))
        is_safe, survival = self._opens_after(market.time) or distance > 0, None
        if self.knock_in and self.dated_term("rebate") is not None:
            motion = Motion(start, self.side * (market.rate - market.dividend - variance / 2), variance)
            survival = ends_above(motion, floor, end) * is_safe
        return value * is_safe, survival


class DownInCall(BarrierOption):
    side, knock_in, sign = 1, True, 1


class DownInPut(BarrierOption):
    side, knock_in, sign = 1, True, -1


class DownOutCall(BarrierOption):
    side, knock_in, sign = 1, False, 1


class DownOutPut(BarrierOption):
    side, knock_in, sign = 1, False, -1


class UpInCall(BarrierOption):
    side, knock_in, sign = -1, True, 1


class UpInPut(BarrierOption):
    side, knock_in, sign = -1, True, -1


class UpOutCall(BarrierOption):
    side, knock_in, sign = -1, False, 1


class UpOutPut(BarrierOption):
    side, knock_in, sign = -1, False, -1
