"""Options on an arithmetic average. They have no closed form."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchrisk.instruments.base import Profile
from torchrisk.instruments.contract import Contract
from torchrisk.instruments.european import Option
from torchrisk.instruments.events import Event, Number, State, Step


@dataclass(frozen=True, kw_only=True)
class _Asian(Option, Contract):
    fixings: int | None = None

    continuous = needs_dates = True
    unread = ("start", "schedule", "fixings")

    def begin(self, initials: Sequence[Number]) -> State:
        return {"average": 0.0}

    def step(self, event: Event, state: State) -> Step:
        average = state["average"] + (event.price - state["average"]) * (1 / event.number)
        return Step({"average": average}, self._moneyness(average).relu() if event.is_last else 0)

    def profile(self, time: float) -> Profile:
        fixed = 1 - (len(self.dates()) - self.past_dates(time)) / len(self.all_dates())
        if self.past_dates(time):
            return Profile(driver=(1 - fixed, fixed), levels=(self.strike,))
        average = self.seasoning.state[0] if self.seasoning else 0.0
        return Profile(levels=((self.strike - fixed * average) / (1 - fixed),))


class AsianCall(_Asian):
    """Pays (average - strike)+, over its dates: by default `fixings` evenly spaced ones, the last at expiry."""

    sign = 1


class AsianPut(_Asian):
    """Pays (strike - average)+, over the same dates."""

    sign = -1
