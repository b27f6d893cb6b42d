"""Options that are knocked in or out by a continuously watched barrier."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.instruments import first_passage
from torchrisk.instruments.base import Profile
from torchrisk.instruments.european import Option
from torchrisk.instruments.first_passage import Motion
from torchrisk.instruments.views import Market, Path
from torchrisk.models import Model
from torchrisk.times import INSTANT, years

# The reflection's weight multiplies the bivariate normal's rounding error. Past e^14, simulate.
_MAX_LOG_WEIGHT = 14.0


@dataclass(frozen=True, kw_only=True)
class BarrierOption(Option):
    """A call or put whose `barrier` is watched from `watch_from` to `watch_until` (by default, expiry).

    A price at or beyond the barrier at any time in that window, its first instant too, is a touch.
    There is no rebate.
    """

    barrier: float
    watch_from: float = 0.0
    watch_until: float | None = None

    side: ClassVar[int]
    """1 for a barrier below the price, -1 for one above."""
    knock_in: ClassVar[bool]
    batched = ("strike", "expiry", "barrier")
    # The bridge's chance of survival falls smoothly to zero at the barrier.
    continuous = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("barrier")
        since = years("watch_from", self.watch_from)
        until = self.expiry if self.watch_until is None else years("watch_until", self.watch_until)
        if until > self.expiry + INSTANT or (until - since <= INSTANT and (since or until < self.expiry)):
            raise InputError(
                f"the barrier's window, {since:g} to {until:g} years, must have some length "
                f"and end by the expiry, {self.expiry:g}. Change watch_from or watch_until"
            )
        self._set("watch_from", since if since > INSTANT else 0.0)
        self._set("watch_until", until if until < self.expiry - INSTANT else None)

    def dates(self) -> tuple[float, ...]:
        return (*(date for date in (self.watch_from, self.watch_until) if date), self.expiry)

    def watched_sides(self) -> tuple[int, ...]:
        return (self.side,)

    def is_touched(self, spot: float) -> bool:
        return not self.watch_from and self.side * (spot - self.barrier) <= 0

    def state_names(self, time: float) -> tuple[str, ...]:
        return ("untouched",) if self.watch_from < time - INSTANT else ()

    def carry(self, path: Path) -> Tensor:
        return torch.as_tensor(self._survival(path)).unsqueeze(0)

    def resume(self, state: Tensor, path: Path, dates: int) -> Tensor:
        return state * self._survival(path)

    def payoff(self, path: Path) -> Tensor:
        untouched = self._survival(path) if path.state is None else self._survival(path) * path.state[0]
        return self._moneyness(path.take_final()).relu_() * (1 - untouched if self.knock_in else untouched)

    def has_closed_form(self, model: Model, time: float) -> bool:
        """True unless the window is still to open and closes early too, or is partial and the vol tiny."""
        partial_ends = self._opens_after(time) + self._closes_early_after(time)
        if partial_ends != 1:
            return partial_ends == 0 and super().has_closed_form(model, time)
        asset = model.index(self.symbols[0])
        vol, carry = model.pricing_vol(asset, self.implied_vol), abs(model.rate - float(model.dividend[asset]))
        distance = abs(math.log(float(model.spot[asset]) / self.barrier))
        reach = distance + 6 * vol * math.sqrt(time) + abs(float(model.drift[asset])) * time
        return (2 * carry + vol**2) * reach < _MAX_LOG_WEIGHT * vol**2 and super().has_closed_form(model, time)

    def closed_form(self, market: Market) -> Tensor:
        is_over = self.watch_until is not None and not self._closes_early_after(market.time)
        knock_out = self._vanilla_value(market) if is_over else self._knock_out_value(market)
        if market.state is not None:
            knock_out = knock_out * market.state[0]
        return self._vanilla_value(market) - knock_out if self.knock_in else knock_out

    def profile(self, time: float) -> Profile:
        is_watched = not self._opens_after(time) and (self.watch_until is None or self._closes_early_after(time))
        driver = (1.0, 0.0) if self.state_names(time) else None
        return Profile(driver, levels=(self.strike, self.barrier), kinks=(self.barrier,) if is_watched else ())

    def _survival(self, path: Path) -> Tensor | float:
        return path.survival(self.barrier, self.side, self.watch_from, self.watch_until)

    def _opens_after(self, time: float) -> bool:
        return self.watch_from > time + INSTANT

    def _closes_early_after(self, time: float) -> bool:
        return self.watch_until is not None and self.watch_until > time + INSTANT

    def _knock_out_value(self, market: Market) -> Tensor:
        """The value if untouched so far. Distances are in log price from the barrier, positive on the safe side."""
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
        return value if self._opens_after(market.time) else value * (distance > 0)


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
