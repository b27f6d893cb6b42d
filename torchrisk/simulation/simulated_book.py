"""The positions of a book that are valued by simulation at the horizon."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrisk.instruments import Instrument, Portfolio
from torchrisk.models import Model
from torchrisk.pricing.batches import StateColumns
from torchrisk.pricing.formula_pricer import FormulaPricer
from torchrisk.pricing.path_pricer import PathPricer
from torchrisk.pricing.repricing import group_positions, sample_cost
from torchrisk.simulation.partition import partition


class SimulatedBook:
    """The positions numbered `members`, in parts for a proxy and in groups that share paths.

    Their losses are multiplied by `scale`, the horizon's discount factor.
    """

    def __init__(
        self,
        model: Model,
        portfolio: Portfolio,
        members: Sequence[int],
        horizon: float,
        states: StateColumns,
        *,
        repricing: str,
        scale: float,
        device: torch.device,
    ) -> None:
        self._model, self._portfolio, self._horizon, self._states = model, portfolio, horizon, states
        self._scale, self._device = scale, device
        self.parts, self.part_numbers = partition(model, portfolio, members, horizon, states)
        self.groups = group_positions(model, portfolio, members, repricing)
        self.costs = [sample_cost(model, self._instruments(group), horizon) for group in self.groups]
        self._variances = None
        are_plain = (len(group) == 1 and self._instruments(group)[0].has_payoff_variance() for group in self.groups)
        items = self._instruments(members)
        if (
            model.is_lognormal
            and all(are_plain)
            and not any(item.sees_cash_dividends(model, horizon) for item in items)
        ):
            self._variances = FormulaPricer(model, portfolio, members, horizon, states, device)

    @property
    def knows_variances(self) -> bool:
        return self._variances is not None

    def variances(self, factors: Tensor) -> Tensor:
        """The variance of an inner sample [scenarios], given `factors` [factors, scenarios]."""
        assert self._variances is not None
        return self._variances.payoff_variance(factors) * self._scale**2

    def pricer(self, dtype: torch.dtype, groups: Sequence[int] | None = None) -> PathPricer:
        """Simulates all groups, or those with the given numbers."""
        chosen = self.groups if groups is None else [self.groups[group] for group in groups]
        setting = self._model, self._portfolio, chosen, self._horizon, self._states
        return PathPricer(*setting, dtype, self._device, parts=self.part_numbers, scale=self._scale)

    def _instruments(self, group: Sequence[int]) -> list[Instrument]:
        return [self._portfolio.positions[member].instrument for member in group]
