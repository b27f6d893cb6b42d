"""Values positions by their closed forms."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchrisk.instruments import Portfolio
from torchrisk.models import Model
from torchrisk.models.currencies import converted
from torchrisk.pricing.batches import StateColumns, batches
from torchrisk.pricing.positions import BatchTables, Everything, Positions


class FormulaPricer:
    """The value at `time` of the positions numbered `members`, in float64, given factors [factors, scenarios]."""

    def __init__(
        self,
        model: Model,
        portfolio: Portfolio,
        members: Iterable[int],
        time: float,
        states: StateColumns,
        device: torch.device,
    ) -> None:
        groups = batches(portfolio, members, model, time)
        self.tables = [BatchTables(batch, model, states, torch.float64, device) for batch in groups]
        self._units = [batch.units.to(device) for batch in groups]
        self.members = [member for batch in groups for member in batch.members]
        self.width = max(map(len, groups), default=0)

    def value(self, factors: Tensor) -> Tensor:
        """[scenarios]"""
        return sum((units @ values for units, values in self._values(factors)), factors.new_zeros(factors.shape[1]))

    def position_values(self, factors: Tensor) -> Tensor:
        """That of each of `members` [positions, scenarios]."""
        return torch.cat([factors[:0], *(values * units[:, None] for units, values in self._values(factors))])

    def payoff_variance(self, factors: Tensor) -> Tensor:
        """The variance of the discounted payoffs [scenarios], if each position has paths of its own."""
        each = (Positions(tables, Everything(factors)) for tables in self.tables)
        variances = (own.contract.payoff_variance(own.market())[..., 0].clamp(min=0) for own in each)
        terms = (
            converted(units**2 @ own, 2 * tables.pairs, factors)
            for units, own, tables in zip(self._units, variances, self.tables, strict=True)
        )
        return sum(terms, factors.new_zeros(factors.shape[1]))

    def _values(self, factors: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for units, tables in zip(self._units, self.tables, strict=True):
            values = Positions(tables, Everything(factors)).closed_form()
            values = values.expand(len(units), factors.shape[1], 1)[..., 0].double()
            yield units, converted(values, tables.pairs, factors)
