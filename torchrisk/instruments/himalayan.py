"""The Himalayan option. It has no closed form."""

import functools
from collections.abc import Sequence

import torch

from torchrisk.errors import InputError
from torchrisk.instruments.base import Instrument
from torchrisk.instruments.contract import Contract
from torchrisk.instruments.events import Event, Number, State, Step
from torchrisk.models import Model


class Himalayan(Contract):
    """On "A|B|...": as many evenly spaced dates as symbols, the last at expiry.

    At each date the symbol with the best return since its start leaves the basket. The option pays the sum of
    those returns, each floored at zero.
    """

    batched = ("expiry",)
    unread = ("start", "schedule")
    # A scenario holds its past prices, as saved proxies and stores expect.
    state_names, carry, is_stepped = Instrument.state_names, Instrument.carry, True

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.all_dates()) != len(self.symbols):
            raise InputError("a Himalayan has as many dates as symbols")

    def date_total(self) -> int:
        return len(self.symbols)

    def begin(self, initials: Sequence[Number]) -> State:
        """A symbol's weight turns its price into its return, and is zero once it has left."""
        return {"total": 0.0} | {f"weight_{leg}": 1 / initial for leg, initial in enumerate(initials)}

    def step(self, event: Event, state: State) -> Step:
        returns = [price * state[f"weight_{leg}"] for leg, price in enumerate(event.prices)]
        best = functools.reduce(torch.maximum, returns)
        total = state["total"] + (best - 1).relu()
        if event.is_last:
            return Step({"total": total}, total)
        changes, is_found = {"total": total}, best < 0
        for leg, own in enumerate(returns):
            # Of equal returns, the first symbol's is taken.
            changes[f"weight_{leg}"] = torch.where((own < best) | is_found, state[f"weight_{leg}"], 0.0)
            is_found = is_found | (own >= best)
        return Step(changes)

    def is_continuous(self, model: Model) -> bool:
        """Where two symbols tie, the payoff jumps, but by nothing on average if all move alike."""
        assets = [model.index(symbol) for symbol in self.symbols]
        pairs = model.correlation[assets][:, assets][~torch.eye(len(assets), dtype=torch.bool)]
        is_alike = len(set(model.dynamics_of(self.symbols))) == 1 and not self.sees_cash_dividends(model, 0.0)
        return (
            is_alike
            and not (self.start or model.has_quotes)
            and all(len(values.unique()) <= 1 for values in (model.vol[assets], model.dividend[assets], pairs))
        )
