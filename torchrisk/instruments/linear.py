"""Holdings with no expiry. They have no dates, and are never simulated past the horizon."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.instruments.base import Instrument
from torchrisk.instruments.views import Market
from torchrisk.models import Model
from torchrisk.tensors import exp


@dataclass(frozen=True)
class _Holding(Instrument):
    expiry: float = field(default=math.inf, init=False, repr=False)
    batched = ()

    def __post_init__(self) -> None:
        if not isinstance(self.symbol, str) or "|" in self.symbol:
            raise InputError(f"{type(self).__name__} takes one symbol, not {self.symbol!r}")

    def dates(self) -> tuple[float, ...]:
        return ()


class Share(_Holding):
    """One share, with the dividends it has paid since today and the interest on them."""

    def _suits(self, model: Model, time: float) -> bool:
        return True

    def closed_form(self, market: Market) -> Tensor:
        # Dividends accrue on the mean of the first and last price, weighted so that the holding
        # earns exactly the rate when risk-neutral.
        carried = market.initial_spots[0] * exp((market.rate - market.dividend) * market.time)
        share = (market.dividend * market.time).expm1() / 2
        return torch.addcmul(carried * share + market.dividends_earned, market.spot, 1 + share)


@dataclass(frozen=True)
class Cash(_Holding):
    """One unit of the book's currency, earning the rate. Its symbol is only a label."""

    symbol: str = "cash"

    @property
    def symbols(self) -> tuple[str, ...]:
        return ()

    def closed_form(self, market: Market) -> Tensor:
        return exp(market.rate * market.time)


@dataclass(frozen=True)
class Ended(_Holding):
    """What stands in the book for a trade that has ended. `owed` is today's value of any last payment still due."""

    owed: float = 0.0

    def __post_init__(self) -> None:
        pass

    def _suits(self, model: Model, time: float) -> bool:
        return True

    def closed_form(self, market: Market) -> Tensor:
        return self.owed * exp(market.rate * market.time)
