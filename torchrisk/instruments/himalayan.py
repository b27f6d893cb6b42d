"""The Himalayan option. It has no closed form."""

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
        returns = torch.stack([leg.prices / leg.initial for leg in legs], dim=1)
        # Of equal returns, the first symbol's is taken.
        ranks = torch.arange(len(legs), 0, -1, dtype=returns.dtype, device=returns.device).view(-1, 1, 1, 1)
        remaining, total = torch.ones_like(returns[0]), torch.zeros_like(returns[0, 0])
        for date in returns:
            candidates = date * remaining
            best = candidates.amax(dim=0)
            total = total + (best - 1).relu()
            leaders = (candidates.detach() - best.detach()).sign_().add_(1).mul_(ranks).mul_(remaining)
            remaining = remaining * (leaders.amax(dim=0) - leaders).clamp_(max=1)
        return total

    def is_continuous(self, model: Model) -> bool:
        """Where two symbols tie, the payoff jumps, but by nothing on average if all move alike."""
        assets = [model.index(symbol) for symbol in self.symbols]
        pairs = model.correlation[assets][:, assets][~torch.eye(len(assets), dtype=torch.bool)]
        return all(len(values.unique()) <= 1 for values in (model.vol[assets], model.dividend[assets], pairs))
