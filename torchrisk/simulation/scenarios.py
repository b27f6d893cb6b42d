"""Scenarios of a book: prices at the horizon, and what its contracts remember of the way there."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.instruments import Portfolio
from torchrisk.instruments.barrier import BarrierOption
from torchrisk.models import Model, RealWorld
from torchrisk.noise import Noise
from torchrisk.simulation.batches import Batch, batches
from torchrisk.simulation.past_paths import PastLayout, PastPath
from torchrisk.times import INSTANT

# Whether one barrier was touched is drawn exactly in a single step. Whether two were touched together
# is right only across steps, so a book with barriers on several assets or sides takes this many.
_JOINT_STEPS = 4


class ScenarioSource:
    """Draws scenarios. Their columns are the model's factors, the live positions' states, then any cash paid."""

    def __init__(self, model: Model, portfolio: Portfolio, horizon: float, device: torch.device) -> None:
        instruments = [position.instrument for position in portfolio]
        settled = [index for index, item in enumerate(instruments) if item.expiry <= horizon + INSTANT]
        self.live = [index for index, item in enumerate(instruments) if item.expiry > horizon + INSTANT]
        """Numbers of the positions that outlive the horizon."""
        carrying = batches(portfolio, (i for i in self.live if instruments[i].state_names(horizon)), model, horizon)
        paying = batches(portfolio, settled, model, horizon)
        self._world = real_world(model, 0.0, horizon, [*carrying, *paying], device)

        self.names = list(model.factors)
        self.states: dict[int, list[int]] = {}
        for batch in carrying:
            for rank in range(len(batch.instruments[0].state_names(horizon))):
                for member in batch.members:
                    self.states.setdefault(member, []).append(len(self.names))
                    self.names.append(f"{label(portfolio, member)}.{instruments[member].state_names(horizon)[rank]}")
        self.settled = [member for batch in paying for member in batch.members]
        self.pays_cash = bool(paying)
        self.names += ["cash_paid"] * self.pays_cash

        self._carrying = [
            (batch.contract(torch.float64, device), PastLayout(batch, self._world, model, device), batch)
            for batch in carrying
        ]
        self._paying = [
            (batch.contract(torch.float64, device), PastLayout(batch, self._world, model, device), batch)
            for batch in paying
        ]
        self._accrued = [(b.units * model.interest(b.expiries(), horizon).exp()).to(device) for b in paying]
        self.width = self._world.width + len(self.settled) + len(self.names) - len(model.symbols)

    def sample(self, count: int, noise: Noise) -> Tensor:
        """Scenarios as columns [factors, scenarios], in float64."""
        return self.sample_with_payments(count, noise)[0]

    def sample_with_payments(self, count: int, noise: Noise) -> tuple[Tensor, Tensor]:
        """The same, and what each of `settled` has paid, with interest [positions, scenarios]."""
        history = self._world.sample(count, noise)
        columns = [history.final, *([history.variances] if len(history.variances) else [])]
        for contract, layout, batch in self._carrying:
            state = contract.carry(PastPath(layout, history))
            wanted = (len(self.states[batch.members[0]]), len(batch), count, 1)
            if state.shape != wanted:
                name = type(contract).__name__
                raise InputError(f"{name}.carry must return shape {list(wanted)}, not {list(state.shape)}")
            columns.append(state.reshape(-1, count).double())
        pieces = [history.final[:0]]
        for (contract, layout, batch), accrued in zip(self._paying, self._accrued, strict=True):
            payoffs = batch.checked("payoff", contract.payoff(PastPath(layout, history)), count, 1)
            pieces.append(accrued[:, None] * payoffs[..., 0])
        payments = torch.cat(pieces)
        columns += [payments.sum(dim=0, keepdim=True)] * self.pays_cash
        return torch.cat(columns) if len(columns) > 1 else history.final, payments


def label(portfolio: Portfolio, member: int) -> str:
    """A position's name among the factors."""
    return portfolio.positions[member].id or f"position_{member + 1}"


def real_world(model: Model, start: float, end: float, groups: Sequence[Batch], device: torch.device) -> RealWorld:
    """Real-world paths with every date and extreme that `groups` look at. Their time counts from `start`."""
    instruments = [instrument for batch in groups for instrument in batch.instruments]
    dates = {date - start for instrument in instruments for date in instrument.dates()}
    traced = sorted({asset for batch in groups for leg in batch.assets for asset in leg})
    barriers = {(model.index(item.symbols[0]), item.side) for item in instruments if isinstance(item, BarrierOption)}
    if len(barriers) > 1:
        dates |= {(end - start) * step / _JOINT_STEPS for step in range(1, _JOINT_STEPS)}
    return RealWorld(model, end - start, dates, traced, sorted({asset for asset, _ in barriers}), device)
