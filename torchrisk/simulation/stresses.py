"""Named shocks to today's market, with the whole book valued again under each."""

import copy
import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from torchrisk.errors import InputError, number, probability, whole_number
from torchrisk.market.currencies import pair_of
from torchrisk.models import Model
from torchrisk.names import Names
from torchrisk.simulation.engine import Engine, LocalEngine
from torchrisk.simulation.portfolio_problem import PortfolioProblem
from torchrisk.simulation.preparation import prepared
from torchrisk.simulation.valuation import SCRAMBLES, Valuation, value_today

OTHERS = "*"

Shock = float | Mapping[str, float]
"""One number for every symbol, or a mapping in which "*" stands for those that it does not name.

A pair of currencies or a point of a curve moves only if it is named.
"""


@dataclass(frozen=True)
class Stress:
    """An instant change: of prices by the share `price`, and of vols and the rate by adding `vol` and `rate`.

    >>> Stress("Crash", price={"*": -0.2, "GLD": 0.05}, vol=0.1).symbols
    ('GLD',)
    """

    name: str
    _: KW_ONLY
    price: Shock = 0.0
    vol: Shock = 0.0
    rate: float = 0.0

    def __post_init__(self) -> None:
        number(f"the rate of {self.name!r}", self.rate)
        for kind in ("price", "vol"):
            for size in _by_symbol(getattr(self, kind)).values():
                if number(f"the {kind} of {self.name!r}", size) <= -1 and kind == "price":
                    raise InputError(f"{self.name!r} takes a price to zero or below. Write a fall of 20% as -0.2")

    @property
    def symbols(self) -> tuple[str, ...]:
        """Those that it names."""
        return tuple(name for name in _by_symbol(self.price) | _by_symbol(self.vol) if name != OTHERS)


class StressLoss(NamedTuple):
    """Today's value less that under the stress, with the interval of any values from paths or the grid."""

    stress: Stress
    estimate: float
    low: float
    high: float
    positions: list[float]
    """Each position's share of the loss."""


def stress(
    problem: PortfolioProblem,
    stresses: Iterable[Stress],
    *,
    samples: float = 2**15,
    confidence: float = 0.95,
    engine: Engine | None = None,
) -> list[StressLoss]:
    """The book's loss under each stress, by closed forms, the grid, or else `samples` paths, the same for all."""
    if not isinstance(problem, PortfolioProblem):
        raise InputError("stresses need a book, which this problem is not")
    count = whole_number("samples", samples, least=SCRAMBLES)
    multiple = special.stdtrit(SCRAMBLES - 1, (1 + probability("confidence", confidence)) / 2)

    def value(item: Stress) -> Valuation:
        model = problem.model.shifted(vol=_per_asset(item.vol, problem.model), rate=item.rate)
        # The model keeps its spots, from which some contracts measure their returns.
        factors = model.today
        factors[: len(model.symbols)] *= 1 + _per_asset(item.price, model)
        moved = copy.copy(model)
        moved.spot = factors[: len(model.symbols)]
        book = prepared(moved, problem.portfolio, 0.0, problem.pricing, is_bounded=False)
        return value_today(
            model, book, count, engine or LocalEngine(), factors, dtype=problem.dtype, device=problem.device
        )

    stresses, losses = list(stresses), []
    base = value(Stress("")) if stresses else None
    for item in stresses:
        assert base is not None
        after = value(item)
        margin = float(multiple * (base.scrambles - after.scrambles).std()) / math.sqrt(SCRAMBLES)
        changes = base.grid_errors - after.grid_errors
        margin += float(changes.sum().abs() + changes.norm())
        loss = base.value - after.value
        losses.append(StressLoss(item, loss, loss - margin, loss + margin, (base.positions - after.positions).tolist()))
    return losses


def _by_symbol(shock: Shock) -> dict[str, float]:
    return {str(name): size for name, size in shock.items()} if isinstance(shock, Mapping) else {OTHERS: shock}


def _per_asset(shock: Shock, model: Model) -> Tensor:
    given, names = _by_symbol(shock), Names(model.symbols)
    sizes = torch.full_like(model.spot, given.pop(OTHERS, 0.0))
    pairs = (model.currency and pair_of(symbol) for symbol in model.symbols)
    sizes[[at for at, own in enumerate(zip(model.tenors, pairs, strict=True)) if any(own)]] = 0
    for symbol, size in given.items():
        if (asset := names.find(symbol)) is not None:
            sizes[asset] = size
    return sizes
