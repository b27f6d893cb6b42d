"""A book in the real world: prices at a later time, and what its contracts remember of the way there."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.instruments import Portfolio
from torchrisk.models import Model, RealWorld
from torchrisk.noise import Noise
from torchrisk.pricing.batches import Fixing, StateColumns, batches
from torchrisk.pricing.course import Course
from torchrisk.pricing.deliveries import fixing_name, fixings
from torchrisk.tensors import Rows, exp
from torchrisk.times import INSTANT

# Whether one barrier was touched is drawn exactly in a single step. Whether two were touched together
# is right only across steps, so a book with barriers on several assets or sides takes this many.
_JOINT_STEPS = 4


class Passed(NamedTuple):
    """What a `Passage` gives. Each tensor is [rows, scenarios], in float64."""

    market: list[Tensor]
    """The model's factors."""
    fixings: Tensor
    states: list[Tensor]
    """For each of its `carrying` batches, state by state."""
    payments: list[Tensor]
    """For each of its `paying` batches, what one unit has paid, with interest."""


class Passage:
    """Takes a book from `start` to `end`: the positions numbered `carrying` past it, and those `paying` to expiry.

    `columns` hold their states at the start.
    """

    def __init__(
        self,
        model: Model,
        portfolio: Portfolio,
        start: float,
        end: float,
        carrying: Sequence[int],
        paying: Sequence[int],
        fixed: Sequence[Fixing],
        columns: StateColumns,
        device: torch.device,
    ) -> None:
        self.carrying, self.paying = (batches(portfolio, own, model, start, end) for own in (carrying, paying))
        items = [item for batch in (*self.carrying, *self.paying) for item in batch.instruments]
        dates = {date - start for item in items for date in item.dates()} | {time - start for _, time in fixed}
        traced = sorted({model.index(symbol) for item in items for symbol in item.symbols} | {at for at, _ in fixed})
        barriers = {
            (model.index(name), side) for item in items for side in item.watched_sides() for name in item.symbols
        }
        if len(barriers) > 1:
            dates |= {(end - start) * step / _JOINT_STEPS for step in range(1, _JOINT_STEPS)}
        self.world = world = RealWorld(
            model, end - start, dates, traced, sorted({at for at, _ in barriers}), device, start
        )
        place = {asset: row for row, asset in enumerate(world.traced)}
        self._fixed = Rows([world.time_index(time - start) * len(place) + place[at] for at, time in fixed], device)
        self._fixed_assets, self._today = Rows([asset for asset, _ in fixed], device), model.today[:, None].to(device)
        self._courses = [Course(batch, model, world, end, columns, device) for batch in (*self.carrying, *self.paying)]

    def __call__(self, count: int, noise: Noise, before: Tensor | None = None, returns: Tensor | None = None) -> Passed:
        """From today, or from the state `before` [rows, scenarios]. `returns` are as for `RealWorld.sample`."""
        history = self.world.sample(count, noise, before, returns)
        before = self._today.expand(-1, count) if before is None else before
        fixed = exp(self._fixed(history.returns.flatten(0, 1))) * self._fixed_assets(before)
        rows = [course(history, before) for course in self._courses]
        market = [history.final, *([history.variances] if len(history.variances) else [])]
        return Passed(market, fixed, rows[: len(self.carrying)], rows[len(self.carrying) :])


class ScenarioSource:
    """Draws scenarios. Their columns are the model's factors, fixings, the live positions' states, and cash paid."""

    def __init__(self, model: Model, portfolio: Portfolio, horizon: float, device: torch.device) -> None:
        items = [position.instrument for position in portfolio]
        has_paid = [
            item.expiry <= horizon + INSTANT and not (item.is_on_curves or item.delivery_dates(model, horizon))
            for item in items
        ]
        self.live = [index for index, paid in enumerate(has_paid) if not paid]
        """Numbers of the positions that outlive the horizon, if only as the shares that they deliver."""
        self.fixings, columns = fixings(model, portfolio, horizon)
        carrying = [index for index in self.live if items[index].state_names(horizon)]
        settled = [index for index, paid in enumerate(has_paid) if paid]
        self._passage = passage = Passage(model, portfolio, 0.0, horizon, carrying, settled, self.fixings, {}, device)

        self.names = [*model.factors, *(fixing_name(model, portfolio, fixing) for fixing in self.fixings)]
        self.states: dict[int | Fixing, list[int]] = dict(columns.items())
        for batch in passage.carrying:
            for rank in range(len(batch.contract.state_names(horizon))):
                for member in batch.members:
                    self.states.setdefault(member, []).append(len(self.names))
                    self.names.append(f"{label(portfolio, member)}.{items[member].state_names(horizon)[rank]}")
        self.settled = [member for batch in passage.paying for member in batch.members]
        self.pays_cash = bool(settled)
        self.names += ["cash_paid"] * self.pays_cash
        self._units = [batch.units[:, None].to(device) for batch in passage.paying]
        self.width = passage.world.width + len(self.settled) + len(self.names) - len(model.symbols)

    def sample(self, count: int, noise: Noise) -> Tensor:
        """Scenarios as columns [factors, scenarios], in float64."""
        return self.sample_with_payments(count, noise)[0]

    def sample_with_payments(self, count: int, noise: Noise, returns: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The same, and what each of `settled` has paid, with interest [positions, scenarios].

        `returns` are as for `RealWorld.sample`.
        """
        passed = self._passage(count, noise, None, returns)
        paid = torch.cat(
            [passed.fixings[:0], *(units * own for units, own in zip(self._units, passed.payments, strict=True))]
        )
        columns = [*passed.market, *[passed.fixings] * bool(self.fixings), *passed.states]
        columns += [paid.sum(dim=0, keepdim=True)] if self.pays_cash else []
        return torch.cat(columns) if len(columns) > 1 else columns[0], paid


def label(portfolio: Portfolio, member: int) -> str:
    """A position's name among the factors."""
    return portfolio.positions[member].id or f"position_{member + 1}"
