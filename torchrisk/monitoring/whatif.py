"""What other quantities or new trades would do to VaR and ES, from a proxy of each position.

That is Remark 3 of Broadie, Du and Moallemi. The rest of the book is never simulated again.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from scipy import special
from torch import Tensor

from torchrisk.errors import InputError, listing, number, suggest, whole_number
from torchrisk.instruments import Portfolio
from torchrisk.monitoring.distribution import figures_of, named_levels
from torchrisk.monitoring.labels import StoredSamples, power_of_two
from torchrisk.monitoring.matching import with_its_problem
from torchrisk.monitoring.store import PathStore
from torchrisk.noise import Sobol, Stream
from torchrisk.pricing.known_pricer import KnownPricer
from torchrisk.proxies import Monitor
from torchrisk.proxies.monitor import Figure
from torchrisk.simulation import LocalEngine, PortfolioProblem
from torchrisk.simulation.marks import Marks, resized
from torchrisk.simulation.partition import partition
from torchrisk.simulation.transitions import Chain, Transition
from torchrisk.training.fitting import FitContext, Fitter
from torchrisk.training.regressed import Nesting, Regressed

_SCRAMBLES, _NUMBERS, _MOST_POINTS, _MARK_SAMPLES, _LAST_SHARE = 16, 2**23, 2**13, 2**14, 1e-4
_NEAREST, _CHECKED = 0.015, 2**9
"""A proxy's error is measured on this share of the stored paths, or so many scenarios, nearest to each figure."""


class WhatIfResult(NamedTuple):
    """Each list has the monitor's measures. `cost` is that of the trades, at the model's prices in that state."""

    time: float
    cost: float
    before: list[Figure]
    after: list[Figure]
    change: list[Figure]
    warnings: list[str]

    def summary(self) -> dict[str, Any]:
        lists = {name: [own._asdict() for own in getattr(self, name)] for name in ("before", "after", "change")}
        return self._asdict() | lists


class WhatIf:
    """For a `monitor`, with the `store` and the `problem` that it was trained on."""

    def __init__(self, monitor: Monitor, store: PathStore, problem: PortfolioProblem, *, seed: int = 0) -> None:
        store, self.problem = with_its_problem(store, problem)
        if monitor.info["book"] != store.digest():
            raise InputError(
                "the monitor is of another book, market or sizes than these. Give the same, or train afresh"
            )
        self._monitor, self._chain, layout = monitor, Chain(self.problem), self.problem.layout
        self._stream = Stream(whole_number("seed", seed, least=0), ("what if",), device=self.problem.device)
        self._measures = monitor.loss_fit.measures if monitor.loss_fit else named_levels(None)
        self._ids, self._members = [own["id"] for own in store.positions], list(layout.simulated)
        self._proxy: Any = None
        self._latest: tuple[Any, Tensor, Tensor] | None = None
        if self._members:
            parts = [
                partition(layout.model, layout.portfolio, [at], layout.time, layout.states)[0][0]
                for at in self._members
            ]
            source = StoredSamples(
                self._chain.scenarios(store.states[-1].double()), store.values.mean(dim=0)[self._members]
            )
            fitter = Fitter(None, True, None)
            worth = min(max(len(store) // 100, 1), store.info["inner_samples_a_path"])
            with LocalEngine().start(self.problem.device) as workers, torch.no_grad():
                unfitted = fitter.unfitted(parts, source.scenarios, source.count * worth, None)
                self._proxy = fitter.fit_linear(unfitted, source, FitContext(self._stream, workers, lambda *_: None))
                self._stored, self._residuals = store.losses().mean(dim=0), source.losses.clone()
                for own, values in self._proxy.by_part(source.scenarios):
                    self._residuals[own] -= values

    @torch.no_grad()
    def __call__(
        self, time: Any, state: Any, *, quantities: Mapping[str, float] | None = None, trades: Portfolio | None = None
    ) -> WhatIfResult:
        """`quantities` are new ones by id. They and the `trades` are dealt in that state, with no spread."""
        if not quantities and not trades:
            raise InputError("a what-if needs quantities by id, or new trades")
        problem, changes = self.problem, self._changes(quantities or {})
        years, values = self._monitor.checked(time, state)
        now, factors = min(max(years, 0), problem.horizon * (1 - _LAST_SHARE)), self._chain.today().new_tensor(values)
        dealt = self._traded(trades) if trades else None
        ends, before = self._continued(now, factors)
        cost, worth, warnings, proxies = 0.0, torch.zeros_like(before), list[str](), None
        if changes:
            cost += float(Marks(self._chain, now, changes)(factors[:, None], _MARK_SAMPLES, self._stream))
            worth += self._worth(ends, changes)
        if dealt is not None:
            rows = list(map(self._chain.factors.index, dealt.factors))
            cost += float(Marks(dealt, now)(factors[rows, None], _MARK_SAMPLES, self._stream))
            own, proxies = self._new_worth(dealt, ends[rows])
            worth += own
            warnings += [text for text in dealt.problem.warnings if text not in problem.warnings]
        paid = cost * math.exp(-problem.model.interest(0.0, now) * problem.discount)
        after = before + paid - problem.layout.scale * worth
        if not after.isfinite().all():
            raise InputError("the state or the sizes are too far out of range to have an answer. Check their units")
        first, second = self._figures(before), self._figures(after)
        errors = self._errors(changes, first[0])
        if dealt is not None and proxies is not None:
            for at, level in enumerate(second[0]):
                nearest = (after - level).abs().topk(_CHECKED, largest=False).indices
                gaps = proxies.errors(dealt.scenarios(ends[rows][:, nearest]), self._stream.child(at)).sum(dim=1)
                errors[1:, at] += gaps.mean().abs() / 2 + gaps.std() / math.sqrt(gaps.numel())
        errors[:2] += problem.value_error + problem.grid_error.loss / 2
        found = map(list, map(self._intervals, (first, second, second - first), errors))
        return WhatIfResult(years, cost, next(found), next(found), next(found), list(dict.fromkeys(warnings)))

    def _errors(self, changes: Mapping[int, float], before: Tensor) -> Tensor:
        """The standard errors from the book's proxies: before, after, and of the change [3, measures]."""
        errors = before.new_zeros(3, len(before))
        if not self._members:
            return errors
        positions, count = self.problem.portfolio.positions, max(int(_NEAREST * len(self._stored)), 20)
        held = before.new_tensor([positions[at].units for at in self._members])
        added = before.new_tensor([changes.get(at, 0.0) * positions[at].multiplier for at in self._members])
        for at, level in enumerate(before):
            residuals = self._residuals[:, (self._stored - level).abs().topk(count, largest=False).indices]
            errors[:, at] = (torch.stack([held, held + added, added]) @ residuals).norm(dim=1) / count
        return errors

    def _changes(self, quantities: Mapping[str, float]) -> dict[int, float]:
        found = {}
        for name, quantity in quantities.items():
            if (count := self._ids.count(str(name))) != 1:
                fault = "several positions have" if count else "no position has"
                raise InputError(f"{fault} the id {str(name)!r}. {'' if count else suggest(str(name), self._ids)}")
            at = self._ids.index(str(name))
            found[at] = number(f"the quantity of {name!r}", quantity) - self.problem.portfolio.positions[at].quantity
        return found

    def _traded(self, trades: Portfolio) -> Chain:
        problem, (model, _, horizon, _) = self.problem, self.problem.given
        settings: dict[str, Any] = {"valuation_samples": 2**10, "device": problem.device}
        own = PortfolioProblem(model, trades, horizon, **settings)
        if not math.isclose(own.horizon, problem.horizon):
            own = PortfolioProblem(model, trades, problem.horizon, calendar=None, **settings)
        chain = Chain(own)
        unknown = [name for name in chain.factors if name not in self._chain.factors]
        if unknown or chain.paid_rows or any(chain.rows.values()):
            names = listing(unknown or chain.factors[len(own.model.factors) :])
            raise InputError(
                f"the new trades need the factors {names}, which this monitor does not follow. Those are for other "
                "symbols, or a barrier, fixing or expiry before the horizon. Train with them at a quantity of 0"
            )
        return chain

    def _continued(self, now: float, factors: Tensor) -> tuple[Tensor, Tensor]:
        """States at the horizon [rows, scenarios], and the book's losses. Those of the last state are kept."""
        if self._latest is None or self._latest[0] != (key := (now, factors.tolist())):
            chain, key, step = self._chain, (now, factors.tolist()), Transition(self._chain, now, self.problem.horizon)
            points = min(
                max(power_of_two(_NUMBERS / _SCRAMBLES / (step.width + self.problem.known_terms)), 512), _MOST_POINTS
            )
            start = chain.state(factors[:, None].repeat(1, points))
            ends = [step(start, Sobol(self._stream.child(at), range(points))) for at in range(_SCRAMBLES)]
            units = {at: self.problem.portfolio.positions[at].units for at in self._members}
            scenarios = map(chain.scenarios, ends)
            losses = [
                self.problem.known_loss(x) - self.problem.layout.scale * self._proxied(x, units) for x in scenarios
            ]
            self._latest = key, torch.cat(ends, dim=1), torch.cat(losses)
        return self._latest[1:]

    def _proxied(self, scenarios: Tensor, units: Mapping[int, float]) -> Tensor:
        weights, total = scenarios.new_tensor([units.get(at, 0.0) for at in self._members]), 0 * scenarios[:, 0]
        for parts, values in self._proxy.by_part(scenarios) if any(map(units.get, self._members)) else ():
            total += weights[parts] @ values
        return total

    def _worth(self, ends: Tensor, changes: Mapping[int, float]) -> Tensor:
        """That of the changes at the horizon, with what they have paid since the state [scenarios]."""
        layout, book, scenarios = (
            self.problem.layout,
            resized(self.problem.portfolio, changes),
            self._chain.scenarios(ends),
        )
        units = {at: book.positions[at].units for at in changes}
        known = KnownPricer(layout, {at: 0 for at in layout.known if at in changes}, 1, book).value(scenarios.T)
        paid = (units[at] * ends[row] for at, row in self._chain.paid_rows.items() if at in units)
        return sum(paid, known + self._proxied(scenarios, units))

    def _new_worth(self, dealt: Chain, ends: Tensor) -> tuple[Tensor, Regressed | None]:
        problem, scenarios = dealt.problem, dealt.scenarios(ends)
        worth = problem.value - problem.known_loss(scenarios)
        if not problem.parts:
            return worth, None
        proxies = Regressed(problem.layout, problem, Nesting(Fitter(None, True, None), 64))
        with LocalEngine().start(problem.device) as workers:
            proxies.fit(scenarios[: 2**15], FitContext(self._stream.child("new"), workers, lambda *_: None))
        return worth + proxies(scenarios).sum(dim=0), proxies

    def _figures(self, losses: Tensor) -> Tensor:
        """Of all the losses, and then of each scramble's [1 + scrambles, measures]."""
        levels, count = [level for _, level in self._measures], len(self._measures)
        rows = (figures_of(own, levels, range(count)) for own in (losses[None], losses.view(_SCRAMBLES, -1)))
        return torch.cat(list(rows))[:, [2 + at + count * (own[0] == "es") for at, own in enumerate(self._measures)]]

    def _intervals(self, figures: Tensor, error: Tensor) -> Iterator[Figure]:
        multiple = float(special.stdtrit(_SCRAMBLES - 1, (1 + self._monitor.confidence) / 2))
        margins: Sequence[float] = (multiple * (figures[1:].var(dim=0) / _SCRAMBLES + error**2).sqrt()).tolist()
        for (name, level), value, margin in zip(self._measures, figures[0].tolist(), margins, strict=True):
            yield Figure(name, level, value, value - margin, value + margin)
