"""The Himalayan option. It has no closed form."""

import functools

import torch
from torch import Tensor

from torchrisk.instruments.base import Instrument
from torchrisk.instruments.views import Path
from torchrisk.models import Model
from torchrisk.times import even_dates


class Himalayan(Instrument):
    """On "A|B|...": as many evenly spaced dates as symbols, the last at expiry.

    At each date the symbol with the best return since today leaves the basket. The option pays the sum of
    those returns, each floored at zero.
    """

    batched = ("expiry",)

    def dates(self) -> tuple[float, ...]:
        return even_dates(self.expiry, len(self.symbols))

    def payoff(self, path: Path) -> Tensor:
        legs = [path.leg(index) for index in range(len(self.symbols))]
        # Each symbol's returns count a rounding less than the last one's, so that of equal returns the first is taken.
        nudge = 2 * torch.finfo(legs[0].prices.dtype).eps
        weights = [(1 - index * nudge) / leg.initial for index, leg in enumerate(legs)]
        total: Tensor | float = 0.0
        for date in range(len(legs)):
            returns = [leg.prices[date] * weight for leg, weight in zip(legs, weights, strict=True)]
            best = functools.reduce(torch.maximum, returns)
            total = best.clamp(min=1).add_(total)
            if date + 1 < len(legs):
                leaders = ((best.detach() - own.detach()).sign_() for own in returns)
                weights = [stays.mul_(weight) for stays, weight in zip(leaders, weights, strict=True)]
        return torch.as_tensor(total) - len(legs)

    def is_continuous(self, model: Model) -> bool:
        """Where two symbols tie, the payoff jumps, but by nothing on average if all move alike."""
        assets = [model.index(symbol) for symbol in self.symbols]
        pairs = model.correlation[assets][:, assets][~torch.eye(len(assets), dtype=torch.bool)]
        return all(len(values.unique()) <= 1 for values in (model.vol[assets], model.dividend[assets], pairs))
