"""A batch's view of risk-neutral paths."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.instruments import Instrument, Market
from torchrisk.models import Model
from torchrisk.models.moving_vols import VolScales
from torchrisk.simulation.batches import Batch, StateColumns
from torchrisk.simulation.dividend_bridges import DividendBridges
from torchrisk.simulation.formula_pricer import FormulaBatch
from torchrisk.tensors import LOG2_E, Rows
from torchrisk.times import INSTANT


class FutureLayout:
    """Where a batch's prices lie among the simulated rows, given as `rows` [symbols][dates][positions]."""

    def __init__(
        self,
        batch: Batch,
        rows: Sequence[Sequence[Sequence[int]]],
        model: Model,
        time: float,
        states: StateColumns,
        dtype: torch.dtype,
        device: torch.device,
        extremes: Sequence[int] = (),
        elapsed: float = 0.0,
    ) -> None:
        self.is_lognormal = not any(model.dynamics_of(batch.instruments[0].symbols))
        self.extremes = Rows(extremes, device) if extremes else None
        """For barriers on other assets than GBM, the rows of the extreme prices in their windows."""
        self.steps: DividendBridges | None = None
        """Where cash dividends cut a barrier's window into several steps."""
        self.time = time
        self.dates, self.positions = len(rows[0]), len(batch)
        self.every_date = [Rows([row for date in leg for row in date], device) for leg in rows]
        self.last_date = [Rows(leg[-1], device) for leg in rows]
        self.spots = [Rows(leg, device) for leg in batch.assets]
        self.initial = [model.spot[leg].view(-1, 1, 1).to(device, dtype) for leg in batch.assets]
        self.state = batch.state_rows(states, device)
        carries_prices = type(batch.instruments[0]).carry is Instrument.carry
        self.carried_dates = batch.past_dates if carries_prices else 0
        dates = [[time, *instrument.dates()[batch.past_dates :]] for instrument in batch.instruments]
        steps = torch.tensor(dates, dtype=torch.float64).diff().T
        self.bridge_rates = [
            (-2 * LOG2_E / (vols**2 * steps).clamp(min=1e-24))[..., None, None].to(device, dtype)
            for vols in batch.vols(model)
        ]
        """-2 / variance for each step, in base 2 [symbols][dates, positions, 1, 1]."""
        self.vol_scales = [VolScales(model, leg, device) for leg in batch.assets]
        self.elapsed = elapsed
        if batch.instruments[0].pays_early:
            self.accruals = batch.accruals(model, slice(batch.past_dates, None)).to(device, dtype)
            self.formula = FormulaBatch(batch, model, time, states, device)


@dataclass(frozen=True)
class FuturePath:
    """A `Path` from the horizon on. Rows are gathered only when a contract asks for them."""

    layout: FutureLayout
    factors: Tensor
    """The scenarios [factors, scenarios, 1]."""
    simulated: Tensor
    """All simulated prices [rows, scenarios, samples]."""
    is_last: bool
    """Whether no later batch reads `simulated`."""
    index: int = 0
    starts: Tensor | None = None
    """In place of the scenarios' prices [symbols, positions, scenarios, 1], for Greeks."""
    bridge_rates: Tensor | None = None
    """In place of the layout's, likewise."""

    @cached_property
    def prices(self) -> Tensor:
        future = self.layout.every_date[self.index](self.simulated).unflatten(0, (-1, self.layout.positions))
        known = self.layout.carried_dates
        if self.state is None or not known:
            return future
        past = self.state[self.index * known : (self.index + 1) * known]
        return torch.cat([past.expand(-1, *future.shape[1:]), future])

    @cached_property
    def final(self) -> Tensor:
        return self.layout.last_date[self.index](self.simulated)

    @property
    def initial(self) -> Tensor:
        return self.layout.initial[self.index]

    def take_final(self) -> Tensor:
        return self.layout.last_date[self.index].take(self.simulated, copy=not self.is_last)

    @cached_property
    def state(self) -> Tensor | None:
        if self.layout.state is None:
            return None
        return self.layout.state(self.factors).unflatten(0, (-1, self.layout.positions)).to(self.simulated.dtype)

    @property
    def accruals(self) -> Tensor:
        return self.layout.accruals

    @property
    def market(self) -> Market:
        return replace(self.layout.formula.market(self.factors[..., 0]), elapsed=self.layout.elapsed, index=self.index)

    @property
    def vol_scale(self) -> Tensor | None:
        return self.layout.vol_scales[self.index](self.factors)

    def leg(self, index: int) -> "FuturePath":
        return replace(self, index=index)

    def survival(self, barrier: Tensor | float, side: int, since: float, until: float | None) -> Tensor | float:
        """The Brownian bridge's chance of not touching, given the prices at the window's two ends."""
        if until is not None and until <= self.layout.time + INSTANT:
            return 1.0
        if self.layout.extremes is not None:
            return (self.layout.extremes(self.simulated) - barrier).mul_(side).sign_().clamp(min=0)
        if not self.layout.is_lognormal:
            raise InputError("on a Heston or Merton asset, only a subclass of BarrierOption can watch a barrier")
        if self.layout.steps is not None:
            start = self.layout.spots[self.index](self.factors)
            steps = self.layout.steps(self.index, start, self.simulated, self.vol_scale, since, until)
            first, last, rates, is_watched = steps
            exponents = (_distance(first, barrier, side) * rates * _distance(last, barrier, side)).clamp(min=-64)
            return (1 - exponents.exp2() * is_watched).prod(dim=0)
        step = int(since > self.layout.time + INSTANT)
        last = self.final if until is None else self.prices[step]
        exponent = self.bridge_rate(barrier, side, step) * _distance(last, barrier, side)
        # Below -64 the chance of touching is nil, and exp2 is slow on its way to underflow.
        return 1 - exponent.clamp(min=-64).exp2_()

    def bridge_rate(self, barrier: Tensor | float, side: int, step: int) -> Tensor:
        """The base-2 log of the chance of touching in a `step`, for each unit of the distance at its end."""
        start = self.layout.spots[self.index](self.factors) if self.starts is None else self.starts[self.index]
        first = self.prices[0] if step else start.to(self.simulated.dtype)
        rate = (self.layout.bridge_rates if self.bridge_rates is None else self.bridge_rates)[self.index][step]
        if self.bridge_rates is None and (scale := self.vol_scale) is not None:
            rate = (rate / (scale**2).clamp(min=1e-12)).to(rate.dtype)
        return _distance(first, barrier, side) * rate


def _distance(price: Tensor, barrier: Tensor | float, side: int) -> Tensor:
    return (price / barrier if side > 0 else barrier / price).clamp(1, 1e30).log_()
