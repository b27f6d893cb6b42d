"""Scenarios of a book: prices at the horizon, and what its contracts remember of the way there."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.instruments import Portfolio
from torchrisk.models import History, Model, RealWorld
from torchrisk.noise import Noise
from torchrisk.simulation.batches import Batch, Fixing, batches
from torchrisk.simulation.deliveries import fixing_name, fixings
from torchrisk.simulation.past_paths import PastLayout, PastPath
from torchrisk.tensors import Rows, exp
from torchrisk.times import INSTANT

# Whether one barrier was touched is drawn exactly in a single step. Whether two were touched together
# is right only across steps, so a book with barriers on several assets or sides takes this many.
_JOINT_STEPS = 4


class ScenarioSource:
    """Draws scenarios. Their columns are the model's factors, fixings, the live positions' states, and cash paid."""

    def __init__(self, model: Model, portfolio: Portfolio, horizon: float, device: torch.device) -> None:
        instruments = [position.instrument for position in portfolio]
        has_paid = [
            item.expiry <= horizon + INSTANT and not item.delivery_dates(model, horizon) for item in instruments
        ]
        settled = [index for index, paid in enumerate(has_paid) if paid]
        self.live = [index for index, paid in enumerate(has_paid) if not paid]
        """Numbers of the positions that outlive the horizon, if only as the shares that they deliver."""
        self.fixings, columns = fixings(model, portfolio, horizon)
        carrying = batches(portfolio, (i for i in self.live if instruments[i].state_names(horizon)), model, horizon)
        paying = batches(portfolio, settled, model, horizon)
        self._world = real_world(model, 0.0, horizon, [*carrying, *paying], device, self.fixings)
        self._fixed = FixedPrices(self._world, self.fixings, 0.0, device)
        self._spots = model.spot[:, None].to(device)

        self.names = [*model.factors, *(fixing_name(model, portfolio, fixing) for fixing in self.fixings)]
        self.states: dict[int | Fixing, list[int]] = dict(columns.items())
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
        columns += [self._fixed(history, self._spots)] if self.fixings else []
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


class FixedPrices:
    """Picks `fixings` from the paths of a `world` that begins at `start`."""

    def __init__(self, world: RealWorld, fixings: Sequence[Fixing], start: float, device: torch.device) -> None:
        place = {asset: row for row, asset in enumerate(world.traced)}
        self._rows = Rows([world.time_index(time - start) * len(place) + place[at] for at, time in fixings], device)
        self._assets = Rows([asset for asset, _ in fixings], device)

    def __call__(self, history: History, starts: Tensor) -> Tensor:
        """[fixings, scenarios], given the prices at the start [assets, scenarios or 1]."""
        return exp(self._rows(history.returns.flatten(0, 1))) * self._assets(starts)


def label(portfolio: Portfolio, member: int) -> str:
    """A position's name among the factors."""
    return portfolio.positions[member].id or f"position_{member + 1}"


def real_world(
    model: Model,
    start: float,
    end: float,
    groups: Sequence[Batch],
    device: torch.device,
    fixings: Sequence[Fixing] = (),
) -> RealWorld:
    """Real-world paths from `start`, with every date and extreme that `groups` look at, and the `fixings`."""
    instruments = [instrument for batch in groups for instrument in batch.instruments]
    dates = {date - start for instrument in instruments for date in instrument.dates()}
    dates |= {time - start for _, time in fixings}
    traced = sorted({asset for batch in groups for leg in batch.assets for asset in leg} | {at for at, _ in fixings})
    barriers = {
        (model.index(symbol), side) for item in instruments for side in item.watched_sides() for symbol in item.symbols
    }
    if len(barriers) > 1:
        dates |= {(end - start) * step / _JOINT_STEPS for step in range(1, _JOINT_STEPS)}
    return RealWorld(model, end - start, dates, traced, sorted({asset for asset, _ in barriers}), device, start)
