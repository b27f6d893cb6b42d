"""A book's state as a Markov chain, which can be stepped in the real world from any time to any later one."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.instruments import Instrument
from torchrisk.noise import Noise
from torchrisk.simulation.batches import Batch, batches
from torchrisk.simulation.past_paths import PastLayout, PastPath
from torchrisk.simulation.portfolio_problem import PortfolioProblem
from torchrisk.simulation.scenarios import FixedPrices, label, real_world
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
        if model.law is not None:
            raise InputError("a monitor needs whole paths, which only the models gbm, heston and merton give")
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
        """The factors today [factors]: every barrier that is already watched starts untouched."""
        model = self.problem.model
        started = [float(first == 0) for first, _ in self.lives[len(model.factors) :]]
        if self.paid_rows:
            started[-1] = 0.0
        return torch.cat([model.today, model.today.new_tensor(started)]).to(self.problem.device)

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


class _Move(NamedTuple):
    batch: Batch
    contract: Instrument
    layout: PastLayout
    read: Tensor
    """The rows of the batch's states before [states x positions]."""
    write: Tensor
    """Those of its states after, or of its payments."""
    interest: Tensor | None
    """For a batch that pays, what a payment grows to by the end [positions, 1]."""


class Transition:
    """Takes a chain's states at `start` to those at `end`."""

    def __init__(self, chain: Chain, start: float, end: float) -> None:
        problem, self._chain = chain.problem, chain
        model, portfolio, device = problem.model, problem.portfolio, problem.device
        kinds: dict[tuple[bool, int, int], list[int]] = {}
        for member, position in enumerate(portfolio):
            item = position.instrument
            pays = item.expiry <= end + INSTANT and member in chain.paid_rows
            if (not start or item.expiry > start + INSTANT) and (pays or item.state_names(end)):
                kinds.setdefault((pays, item.past_dates(start), len(item.state_names(start))), []).append(member)
        groups = [
            (key[0], batch) for key, members in kinds.items() for batch in batches(portfolio, members, model, end)
        ]
        fixed = {len(model.factors) + rank: fixing for rank, fixing in enumerate(problem.fixings)}
        new = {row: fixing for row, fixing in fixed.items() if start + INSTANT < fixing.time <= end + INSTANT}
        kept = [row for row, fixing in fixed.items() if fixing.time <= start + INSTANT]
        self._world = real_world(model, start, end, [batch for _, batch in groups], device, list(new.values()))
        self._fixed = FixedPrices(self._world, list(new.values()), start, device)
        self._new, self._kept = (torch.tensor(list(own), dtype=torch.long, device=device) for own in (new, kept))
        self.width = self._world.width + len(chain.factors)
        self._interest = math.exp(model.interest(start, end))

        def rows(batch: Batch, time: float) -> list[int]:
            names = batch.instruments[0].state_names(time)
            pairs = list(zip(batch.members, batch.instruments, strict=True))
            return [chain.rows[m][item.state_names(time)[rank]] for rank in range(len(names)) for m, item in pairs]

        self._moves = []
        for pays, batch in groups:
            written = [chain.paid_rows[member] for member in batch.members] if pays else rows(batch, end)
            read, write = (torch.tensor(own, dtype=torch.long, device=device) for own in (rows(batch, start), written))
            interest = model.interest(batch.expiries(), end).exp()[:, None].to(device) if pays else None
            layout = PastLayout(batch, self._world, model, device, start)
            self._moves.append(_Move(batch, batch.contract(torch.float64, device), layout, read, write, interest))

    def __call__(self, state: Tensor, noise: Noise) -> Tensor:
        """From [rows, paths] to the same."""
        count = state.shape[1]
        history = self._world.sample(count, noise, state)
        market = torch.cat([history.final, history.variances]) if len(history.variances) else history.final
        if len(market) == len(state):
            return market
        result = torch.cat([market, state.new_zeros(len(state) - len(market), count)])
        if len(self._kept):
            result.index_copy_(0, self._kept, state.index_select(0, self._kept))
        if len(self._new):
            result.index_copy_(0, self._new, self._fixed(history, state))
        if self._chain.paid_rows:
            cash = len(self._chain.factors) - 1
            result[cash:] = state[cash:] * self._interest
        for batch, contract, layout, read, write, interest in self._moves:
            before = state.index_select(0, read).view(-1, len(batch), count, 1) if len(read) else None
            path = PastPath(layout, history, 0, before, state)
            if interest is not None:
                after = batch.checked("payoff", contract.payoff(path), count, 1)[..., 0] * interest
            elif before is None or layout.carries_prices:
                after = contract.carry(path)
            else:
                after = contract.resume(before, path, layout.earlier_dates)
            result.index_copy_(0, write, after.reshape(-1, count).double())
        return result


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
