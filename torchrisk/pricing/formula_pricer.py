"""Values positions by their closed forms."""

import functools
import itertools
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchrisk.instruments import Portfolio
from torchrisk.kernels.scan import Recorder
from torchrisk.models import Model
from torchrisk.models.currencies import converted
from torchrisk.noise import gpu
from torchrisk.pricing.batches import StateColumns, batches
from torchrisk.pricing.positions import BatchTables, Everything, Positions
from torchrisk.pricing.recorded import traced_value
from torchrisk.pricing.scenario_kernels import ScenarioKernel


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
        self._firsts = [0, *itertools.accumulate(map(len, groups))]
        self._kernels: dict[bool, list[ScenarioKernel]] = {}

    def value(self, factors: Tensor) -> Tensor:
        """[scenarios]"""
        if gpu.has_kernels(factors.device):
            return self._by_kernels(factors, is_summed=True)[0]
        return sum((units @ values for units, values in self._values(factors)), factors.new_zeros(factors.shape[1]))

    def position_values(self, factors: Tensor) -> Tensor:
        """That of each of `members` [positions, scenarios]."""
        if gpu.has_kernels(factors.device):
            return self._by_kernels(factors, is_summed=False)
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
        return zip(self._units, (_unit_values(tables, factors) for tables in self.tables), strict=True)

    def _by_kernels(self, factors: Tensor, *, is_summed: bool) -> Tensor:
        """In one row, or in one for each position. Torch takes any batch that has no kernel."""
        if is_summed not in self._kernels:
            self._kernels[is_summed] = [
                ScenarioKernel(
                    own, functools.partial(_record, (first + torch.arange(len(own.batch))) * (not is_summed))
                )
                for own, first in zip(self.tables, self._firsts, strict=False)
            ]
        total = factors.new_zeros(1 if is_summed else len(self.members), factors.shape[1], dtype=torch.float64)
        rows = zip(self._kernels[is_summed], self.tables, self._units, self._firsts, strict=False)
        for kernel, tables, units, first in rows:
            if not kernel({"factors": factors, "total": total}):
                values = _unit_values(tables, factors) * units[:, None]
                values = values.sum(dim=0, keepdim=True) if is_summed else values
                total.narrow(0, first * (not is_summed), len(values)).add_(values)
        return total


def _unit_values(tables: BatchTables, factors: Tensor) -> Tensor:
    values = Positions(tables, Everything(factors)).closed_form()
    return converted(values.expand(len(tables.batch), factors.shape[1], 1)[..., 0].double(), tables.pairs, factors)


def _record(rows: Tensor, positions: Positions, recorder: Recorder) -> None:
    units = positions.tables.batch.units
    recorder.write("total", rows, recorder.read("total", rows) + units * traced_value(positions))
