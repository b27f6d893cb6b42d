"""A book in the real world: prices at a later time, and what its contracts remember of the way there."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.instruments import Portfolio
from torchrisk.models import History, Model, RealWorld
from torchrisk.models.currencies import converted
from torchrisk.noise import Noise
from torchrisk.pricing.advance import payments, states
from torchrisk.pricing.batches import Batch, Fixing, StateColumns, batches
from torchrisk.pricing.deliveries import fixing_name, fixings
from torchrisk.pricing.positions import BatchTables, Everything, Positions
from torchrisk.pricing.timeline import Timeline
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
        self._courses = [_Course(batch, model, world, end, columns, device) for batch in (*self.carrying, *self.paying)]

    def __call__(self, count: int, noise: Noise, before: Tensor | None = None, returns: Tensor | None = None) -> Passed:
        """From today, or from the state `before` [rows, scenarios]. `returns` are as for `RealWorld.sample`."""
        history = self.world.sample(count, noise, before, returns)
        before = self._today.expand(-1, count) if before is None else before
        fixed = exp(self._fixed(history.returns.flatten(0, 1))) * self._fixed_assets(before)
        rows = [course(history, before) for course in self._courses]
        market = [history.final, *([history.variances] if len(history.variances) else [])]
        return Passed(market, fixed, rows[: len(self.carrying)], rows[len(self.carrying) :])


class _Course:
    """One batch on a world's paths."""

    def __init__(
        self, batch: Batch, model: Model, world: RealWorld, end: float, columns: StateColumns, device: torch.device
    ) -> None:
        tables, first, grid = (
            BatchTables(batch, model, columns, torch.float64, device),
            batch.contract,
            [batch.time + x for x in world.times],
        )
        self._timeline, steps = Timeline.on_grids(
            tables, batch.time, end, [grid] * len(batch), every_step=bool(first.watched_sides())
        )
        place = {asset: row for row, asset in enumerate(world.traced)}
        traced = torch.tensor([[place[asset] for asset in leg] for leg in batch.assets.tolist()])
        self._places = [(steps.to(device), leg.to(device)) for leg in traced]
        self._count, self._accrual = len(first.state_names(end)), None
        if first.expiry <= end + INSTANT:
            self._accrual = tables.model.interest(tables.expiries, end).exp()[:, None].to(device)

    def __call__(self, history: History, before: Tensor) -> Tensor:
        positions = Positions(self._timeline.batch, Everything(before))

        @functools.cache
        def since_start(name: str) -> Tensor:
            """With a first row for the start itself, which a window's first instant sees."""
            own = getattr(history, {"low": "lows", "high": "highs", "factor": "factors"}[name])
            return torch.cat([own[:1] * (name == "factor"), own])

        def observed(name: str, leg: int) -> Tensor:
            values = (history.returns if name == "price" else since_start(name))[self._places[leg]].unsqueeze(-1)
            if name == "price":
                return exp(values) * positions.start("price", leg)
            return values if name == "factor" else values + positions.start("log", leg)

        events = self._timeline.events(positions, observed, is_priced=False)
        if self._accrual is None:
            return states(positions, events, self._count).reshape(-1, before.shape[1]).double()
        paid = payments(positions, events).expand(len(self._accrual), before.shape[1], 1)[..., 0] * self._accrual
        return converted(paid, self._timeline.batch.pairs, history.final)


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
