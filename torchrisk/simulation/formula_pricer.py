"""Values positions by their closed forms."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchrisk.instruments import Portfolio
from torchrisk.instruments.views import Market
from torchrisk.models import Model
from torchrisk.models.moving_vols import VolScales
from torchrisk.simulation.batches import Batch, StateColumns, batches
from torchrisk.tensors import Rows


class FormulaPricer:
    """The value at `time` of the positions numbered `members`, always in float64."""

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
        self._batches = [FormulaBatch(batch, model, time, states, device) for batch in groups]
        self.members = [member for batch in groups for member in batch.members]
        self.width = max(map(len, groups), default=0)

    def value(self, factors: Tensor) -> Tensor:
        """The value [scenarios], given `factors` [factors, scenarios]."""
        return sum((batch.value(factors) for batch in self._batches), factors.new_zeros(factors.shape[1]))

    def position_values(self, factors: Tensor) -> Tensor:
        """The value of each of `members` [positions, scenarios]."""
        return torch.cat([factors[:0], *(batch.unit_values(factors) * batch.units[:, None] for batch in self._batches)])

    def payoff_variance(self, factors: Tensor) -> Tensor:
        """The variance of the discounted payoffs [scenarios], if each position has paths of its own."""
        return sum((batch.payoff_variance(factors) for batch in self._batches), factors.new_zeros(factors.shape[1]))


class FormulaBatch:
    """A batch's closed form, and the market that it sees."""

    def __init__(self, batch: Batch, model: Model, time: float, states: StateColumns, device: torch.device) -> None:
        def by_leg(parameter: Tensor) -> tuple[Tensor, ...]:
            return tuple(parameter[leg].view(-1, 1, 1).to(device) for leg in batch.assets)

        self._batch = batch
        self._time = time
        dynamics = model.dynamics[batch.assets[0][0]] if batch.assets else None
        self._dynamics = dynamics, float(batch.expiries().max()) - time
        self.contract = batch.contract(torch.float64, device)
        self.units = batch.units.to(device)
        self._spots = [Rows(leg, device) for leg in batch.assets]
        self._state = batch.state_rows(states, device)
        self._rate = torch.tensor(model.rate, dtype=torch.float64, device=device)
        if model.curve is not None:
            span = (time, batch.expiries()) if len(batch.instruments[0].dates()) else (0.0, time)
            self._rate = model.forward_rates(*span).view(-1, 1, 1).to(device)
        first = batch.instruments[0]
        self._cash_dividends: dict[str, Any] = {"has_cash_dividends": first.sees_cash_dividends(model, time)}
        if batch.assets and len(first.dates()) == 0 and any(model.schedules):
            earned = [model.dividends_earned(asset, 0.0, time) for asset in batch.assets[0]]
            self._cash_dividends["dividends_earned"] = model.spot.new_tensor(earned).view(-1, 1, 1).to(device)
        self._initial, self._dividends = by_leg(model.spot), by_leg(model.dividend)
        self._vols = [
            (VolScales(model, leg, device), vols.view(-1, 1, 1).to(device))
            for leg, vols in zip(batch.assets, batch.vols(model), strict=True)
        ]
        assets = torch.tensor(batch.assets, dtype=torch.long).view(len(batch.assets), len(batch))
        self._correlations = model.correlation[assets[:, None], assets[None]][..., None, None].to(device)

    def value(self, factors: Tensor) -> Tensor:
        return self.units @ self.unit_values(factors)

    def unit_values(self, factors: Tensor) -> Tensor:
        values = self.contract.closed_form(self.market(factors))
        return self._batch.checked("closed_form", values, factors.shape[1], 1)[..., 0].double()

    def payoff_variance(self, factors: Tensor) -> Tensor:
        return self.units**2 @ self.contract.payoff_variance(self.market(factors))[..., 0].clamp(min=0)

    def market(self, factors: Tensor) -> Market:
        columns = factors.unsqueeze(-1)
        state = None if self._state is None else self._state(columns).unflatten(0, (-1, len(self._batch)))
        spots = tuple(rows(columns) for rows in self._spots)
        parameters = self._initial, tuple(scales.times(vols, columns) for scales, vols in self._vols), self._dividends
        rest: Any = self._correlations, state, *self._dynamics
        return Market(self._time, self._rate, spots, *parameters, *rest, **self._cash_dividends)
