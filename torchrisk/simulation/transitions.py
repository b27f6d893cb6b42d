"""A book's state as a Markov chain, which can be stepped in the real world from any time to any later one."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.models.correlation import root_among
from torchrisk.models.currencies import conversion, converted, seen_in
from torchrisk.models.moving_vols import joint_correlation
from torchrisk.noise import Noise
from torchrisk.pricing.batches import by_currency
from torchrisk.simulation.portfolio_problem import PortfolioProblem
from torchrisk.simulation.scenarios import Passage, label
from torchrisk.times import INSTANT

MOMENT = 1e-6
"""Years between the two dates that stand for just before an event, and for the event."""
_MOST_FIXINGS = 32


class Chain:
    """The rows of a state: the model's factors, fixings, every state that a position holds by the horizon, cash.

    Those are the `factors`. After them come the payments of one unit of each of the problem's settled positions, with
    interest, which the cash row leaves out. A position's state is zero outside its `lives`.
    """

    def __init__(self, problem: PortfolioProblem) -> None:
        model, portfolio, horizon = problem.model, problem.portfolio, problem.horizon
        self.problem, self.factors = problem, list(problem.factor_names[: len(model.factors) + len(problem.fixings)])
        self.lives = [(0.0, horizon)] * len(model.factors) + [(time, horizon) for _, time in problem.fixings]
        """For each factor, the first and last time at which it matters."""
        self.rows: dict[int, dict[str, int]] = {}
        """For a position's number, the row of each of its states."""
        changes = {time for _, time in problem.fixings}
        fixings = {time for schedule in model.schedules for time, _ in schedule if time < horizon}
        for member, position in enumerate(portfolio):
            item, own = position.instrument, self.rows.setdefault(member, {})
            dates = [date for date in item.dates() if date <= horizon + INSTANT]
            last = item.expiry - MOMENT if member in problem.settled else horizon
            changes.update(dates[-1:] if member in problem.settled else ())
            for date in (0.0, *dates):
                for name in item.state_names(min(date + MOMENT / 2, horizon)) if date < item.expiry else ():
                    if name not in own:
                        own[name] = len(self.factors)
                        self.factors.append(f"{label(portfolio, member)}.{name}")
                        self.lives.append((date, last))
                        changes.add(date)
            fixings.update(dates if own else ())
        if problem.settled:
            self.factors.append("cash_paid")
            self.lives.append((min(portfolio.positions[m].instrument.expiry for m in problem.settled), horizon))
        if len(set(self.factors)) < len(self.factors):
            raise InputError("two positions with a state have the same id. Give each an id of its own")
        self.paid_rows = {member: len(self.factors) + rank for rank, member in enumerate(problem.settled)}
        changes |= fixings if len(fixings) <= _MOST_FIXINGS else set()
        self.events = distinct(date for date in changes if 2 * MOMENT < date < horizon - 2 * MOMENT)
        """Times at which the factors change their meaning."""
        units = [portfolio.positions[member].units for member in problem.settled]
        self._units = torch.tensor(units, dtype=torch.float64, device=problem.device)
        self._scenario = torch.tensor(list(map(self.factors.index, problem.factor_names)), device=problem.device)

    def today(self) -> Tensor:
        """The factors today [factors]. A state that is already held is as its contract's past has left it."""
        model = self.problem.model
        values = [*model.today.tolist(), *[0.0] * (len(self.factors) - len(model.factors))]
        for member, rows in self.rows.items():
            item = self.problem.portfolio.positions[member].instrument
            begun = {name: row for name, row in rows.items() if self.lives[row][0] == 0}
            known = item.state_today([float(model.spot[model.index(name)]) for name in item.symbols]) if begun else {}
            for name, row in begun.items():
                values[row] = known.get(name, 1.0)
        return model.today.new_tensor(values).to(self.problem.device)

    def state(self, factors: Tensor) -> Tensor:
        """The state [rows, paths] that has these `factors` [factors, paths], and from which nothing has been paid."""
        return torch.cat([factors, factors.new_zeros(len(self.paid_rows), factors.shape[1])])

    def observed(self, state: Tensor) -> Tensor:
        """A state's factors [factors, paths], with all payments in the cash."""
        if not self.paid_rows:
            return state
        cash = len(self.factors) - 1
        return torch.cat([state[:cash], (state[cash] + self._units @ state[cash + 1 :])[None]])

    def scenarios(self, state: Tensor) -> Tensor:
        """A state at the horizon, as the problem's scenarios [scenarios, factors]."""
        return self.observed(state).index_select(0, self._scenario).T


class Transition:
    """Takes a chain's states at `start` to those at `end`."""

    def __init__(self, chain: Chain, start: float, end: float) -> None:
        problem, self._chain = chain.problem, chain
        model, portfolio, device = problem.model, problem.portfolio, problem.device
        items = dict(enumerate(position.instrument for position in portfolio))
        live = [member for member, item in items.items() if not start or item.expiry > start + INSTANT]
        paying = [member for member in live if items[member].expiry <= end + INSTANT and member in chain.paid_rows]
        carrying = [member for member in live if member not in chain.paid_rows or items[member].expiry > end + INSTANT]
        carrying = [member for member in carrying if items[member].state_names(end)]
        fixed = {len(model.factors) + rank: fixing for rank, fixing in enumerate(problem.fixings)}
        new = {row: fixing for row, fixing in fixed.items() if start + INSTANT < fixing.time <= end + INSTANT}
        kept = [row for row, fixing in fixed.items() if fixing.time <= start + INSTANT]

        def rows(member: int, time: float) -> list[int]:
            return [chain.rows[member][name] for name in items[member].state_names(time)]

        columns: Any = {member: rows(member, start) for member in (*carrying, *paying)}
        self._passage = passage = Passage(
            model, portfolio, start, end, carrying, paying, list(new.values()), columns, device
        )
        by_state = (zip(*(rows(member, end) for member in batch.members), strict=True) for batch in passage.carrying)
        written = [*new, *(row for batch in by_state for state in batch for row in state)]
        written += [chain.paid_rows[member] for batch in passage.paying for member in batch.members]
        self._written, self._kept = (torch.tensor(own, dtype=torch.long, device=device) for own in (written, kept))
        self.width, self.duration = passage.world.width + len(chain.factors), passage.world.duration
        self._interest = math.exp(model.interest(start, end))
        self._foreign = [
            (
                [chain.paid_rows[at] for at in own],
                math.exp(seen_in(model, name).interest(start, end)),
                conversion(model, name),
            )
            for name, own in by_currency(portfolio, chain.paid_rows).items()
            if name is not None
        ]
        """Payments stay in their own currency: their rows, its interest, and its pairs."""

    def __call__(self, state: Tensor, noise: Noise, returns: Tensor | None = None) -> Tensor:
        """From [rows, paths] to the same. Log `returns` [assets, paths] take the place of a law's own."""
        passed = self._passage(state.shape[1], noise, state, returns)
        rest = len(state) - sum(map(len, passed.market))
        result = torch.cat([*passed.market, state.new_zeros(rest, state.shape[1])])
        if not rest:
            return result
        result.index_copy_(0, self._kept, state.index_select(0, self._kept))
        if self._chain.paid_rows:
            cash = len(self._chain.factors) - 1
            result[cash:] = state[cash:] * self._interest
        for rows, interest, pairs in self._foreign:
            assets = len(passed.market[0])
            result[rows] = converted(state[rows] * interest, pairs, passed.market[0] / state[:assets])
        return result.index_copy_(0, self._written, torch.cat([passed.fixings, *passed.states, *passed.payments]))


def law_returns(chain: Chain, steps: Sequence[Transition], count: int, noise: Noise) -> Iterator[Tensor | None]:
    """Under a law of the scenarios, each step's share of its rows [rows, paths], on a bridge to its draw at the end.

    A draw from the law for each step would add up to thinner tails than it has.
    """
    model, device, left = chain.problem.model, chain.problem.device, sum(step.duration for step in steps)
    if model.law is None or not steps:
        yield from [None] * len(steps)
        return
    rest, scaled = model.law.sampler(model, left, device)(count, noise), list(model.vol_columns) * model.law_moves_vols
    vols = torch.cat([model.vol, model.vol_of_vol[scaled]])[:, None].to(device)
    root = root_among(joint_correlation(model, scaled), range(len(vols)), device)
    for step in steps:
        share, normals = min(step.duration / left, 1.0), noise.normals(len(vols), count).double()
        own = rest * share + vols * math.sqrt(step.duration * (1 - share)) * (
            normals if root is None else root @ normals
        )
        rest, left = rest - own, max(left - step.duration, 1e-300)
        yield own


def distinct(times: Iterable[float], gap: float = 4 * MOMENT) -> list[float]:
    """`times` in order, without those that follow another within `gap`."""
    kept: list[float] = []
    for time in sorted(times):
        if not kept or time > kept[-1] + gap:
            kept.append(time)
    return kept


def grid(horizon: float, steps: int, events: Sequence[float] = (), more: Iterable[float] = ()) -> list[float]:
    """Even steps from today to the horizon, `more` dates, and each event together with the moment before it.

    >>> len(grid(29 / 365, 29)), grid(1.0, 2, [0.5])
    (30, [0.0, 0.499999, 0.5, 1.0])
    """
    plain = distinct([*(horizon * step / steps for step in range(steps)), *more])
    plain = [time for time in plain if all(abs(time - event) > 4 * MOMENT for event in (*events, horizon)) or not time]
    return sorted([*plain, *events, *(event - MOMENT for event in events), horizon])
