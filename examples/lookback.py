"""An instrument of your own."""

from dataclasses import dataclass

from torch import Tensor

import torchrisk
from torchrisk.instruments import Path


@dataclass(frozen=True)
class LookbackPut(torchrisk.Instrument):
    """Pays the highest of `fixings` evenly spaced prices, less the last."""

    fixings: int = 12

    def dates(self) -> list[float]:
        return [self.expiry * fixing / self.fixings for fixing in range(1, self.fixings + 1)]

    def payoff(self, path: Path) -> Tensor:
        return path.prices.amax(dim=0) - path.final
