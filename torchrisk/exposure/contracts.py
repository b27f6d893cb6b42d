"""Contracts on prices along paths. The core's steps take their states from date to date, and its valuers value them."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.exposure.cash_flows import Valued
from torchrisk.exposure.timeline import Paths, Timeline
from torchrisk.instruments.stepped import PROCEEDS
from torchrisk.market.schedules import Doubles
from torchrisk.models.currencies import conversion, converted, seen_by
from torchrisk.pricing.known_pricer import KnownPricer
from torchrisk.simulation import PortfolioProblem
from torchrisk.simulation.marks import layout_at
from torchrisk.simulation.transitions import Chain, Transition
from torchrisk.training.fitting import FitContext
from torchrisk.training.regressed import Nesting, Regressed


class _Valuation(NamedTuple):
    step: Transition
    before: int
    """The number of the valuation that it steps from, or 0 for today."""
    rows: Tensor
    """Of the chain, that make one of its scenarios."""
    known: KnownPricer
    """With a row for each position."""
    regressed: Regressed | None
    paid: list[tuple[int, int, float]]
    """On a branch: a position, the row of what one unit has paid, and what that is worth."""


class Contracts:
    """The book of a `problem` whose horizon is the last valuation. `members` number its positions in the whole."""

    def __init__(
        self, timeline: Timeline, problem: PortfolioProblem, members: Sequence[int], sets: np.ndarray, nesting: Nesting
    ) -> None:
        self._timeline, self._problem, self._nesting = timeline, problem, nesting
        self._members, self._sets, self._count = list(members), timeline.index(sets[list(members)]), int(sets.max()) + 1
        self._positions, self._chain, model = len(sets), Chain(problem), problem.model
        joint, chain = timeline.joint, self._chain
        self._assets = timeline.index([joint.assets.index(joint.model.index(symbol)) for symbol in model.symbols])
        self._spots = joint.terms.spots.index_select(0, self._assets)
        rows = [own[PROCEEDS] for own in chain.rows.values() if PROCEEDS in own]
        self._cash = timeline.index(
            [*rows, *range(len(chain.factors) - bool(chain.paid_rows), len(chain.factors) + len(chain.paid_rows))]
        )
        self._valuations = list(map(self._valuation, range(len(timeline.nows))))
        self.width = len(chain.factors) + len(chain.paid_rows)
        self.is_regressed = any(own.regressed for own in self._valuations)

    def fit(self, blocks: Sequence[Paths], context: FitContext) -> list[str]:
        """Train each valuation's proxy on the paths of these blocks. Gives warnings."""
        states, warnings = [[state for state, _ in self._states(paths)] for paths in blocks], list[str]()
        for at, own in enumerate(self._valuations):
            if own.regressed is not None:
                scenarios = torch.cat([block[at].index_select(0, own.rows) for block in states], dim=1).T
                warnings += own.regressed.fit(
                    scenarios, replace(context, stream=context.stream.child(at), progress=lambda *_: None)
                )
            context.progress("Proxies", (at + 1) / len(self._valuations))
        return list(dict.fromkeys(warnings))

    def __call__(self, paths: Paths, *, is_corrected: bool = True) -> Valued:
        states, count = list(self._states(paths)), paths.at.logs.shape[2]
        values, nested = paths.at.logs.new_zeros(len(states), self._count, count), self._nesting.paths(count)
        errors = values.new_zeros(2, len(states), self._count, nested) if self.is_regressed and is_corrected else None
        for at, (own, (state, paid)) in enumerate(zip(self._valuations, states, strict=True)):
            values[at].index_add_(0, self._sets, self._values(own, state) + paid)
            if errors is not None and own.regressed is not None and at < self._timeline.main:
                gaps = own.regressed.errors(state.index_select(0, own.rows).T[:nested], paths.stream.child("inner", at))
                errors[:, at].index_add_(1, self._sets.index_select(0, own.regressed.members), gaps)

        def tally(weights: Tensor) -> Tensor:
            pairs = list(zip(self._valuations, states, weights, strict=True))[: self._timeline.main]
            return torch.stack(
                [(self._values(own, x[0]) * w.index_select(0, self._sets)).sum(dim=1) for own, x, w in pairs]
            ).sum(dim=0)

        return Valued(values, tally, errors)

    def shares(self, tallies: Doubles) -> Doubles:
        found = np.zeros((len(tallies), self._positions))
        found[:, self._members] = tallies
        return found

    def _values(self, valuation: _Valuation, state: Tensor) -> Tensor:
        """[positions, paths]"""
        factors = state.index_select(0, valuation.rows)
        values = valuation.known(factors)
        if valuation.regressed is None:
            return values
        return values.index_add_(0, valuation.regressed.members, valuation.regressed(factors.T))

    def _states(self, paths: Paths) -> Iterator[tuple[Tensor, Tensor | float]]:
        """At each valuation, the state after its payments. On a branch, each position's payments come with it."""
        model, count = self._problem.model, paths.at.logs.shape[2]
        today, spots = self._chain.today().clone(), paths.terms.spots.index_select(0, self._assets)
        today[: len(spots)] = spots
        states = [self._chain.state(today[:, None].repeat(1, count))]
        logs = [spots.log()[:, None], *paths.at.logs.index_select(1, self._assets)]
        for at, own in enumerate(self._valuations):
            returns = logs[at + 1] - logs[own.before] if model.is_lognormal else None
            state, paid = (
                own.step(states[own.before], paths.noise, returns),
                states[0].new_zeros(len(self._members), count) if own.paid else 0.0,
            )
            for member, row, worth in own.paid:
                pairs = (
                    ()
                    if row >= len(self._chain.factors)
                    else conversion(model, self._problem.portfolio.positions[member].instrument.paid_in)
                )
                paid[member] += converted(worth * state[row], pairs, state)  # type: ignore[index]
            states.append(state.index_fill_(0, self._cash, 0.0))
            yield state, paid

    def _valuation(self, at: int) -> _Valuation:
        timeline, problem, chain = self._timeline, self._problem, self._chain
        model, book, now, is_branch = problem.model, problem.portfolio, float(timeline.nows[at]), at >= timeline.main
        before = (
            int(np.searchsorted(timeline.nows[: timeline.main], timeline.cutoffs[at] - 2e-7)) + 1 if is_branch else at
        )
        start = float(timeline.nows[before - 1]) if before else 0.0
        layout, rows = layout_at(chain, now)
        paid = [(member, row, book.positions[member].units) for member, row in chain.paid_rows.items() if is_branch]
        for member in (
            member for member in (*layout.known, *layout.simulated) if is_branch and PROCEEDS in chain.rows[member]
        ):
            item = book.positions[member].instrument
            discount = float(seen_by(model, item).interest(item.expiry, now).exp())
            paid.append((member, chain.rows[member][PROCEEDS], book.positions[member].units * discount))
        return _Valuation(
            Transition(_risk_neutral(chain, start, now), start, now),
            before,
            rows,
            KnownPricer(layout, {member: member for member in layout.known}, len(book)),
            Regressed(layout, problem, self._nesting) if layout.simulated else None,
            paid,
        )


def _risk_neutral(chain: Chain, start: float, end: float) -> Chain:
    """With the drifts of one step, for the assets that take their own."""
    result: Any = copy.copy(chain)
    result.problem = copy.copy(chain.problem)
    model = result.problem.model = copy.copy(chain.problem.model)
    times = torch.tensor([start, end], dtype=torch.float64, device="cpu")
    paid = torch.stack([model.paid_yield(asset, *times) for asset in range(len(model.symbols))])
    model.drift = (model.interest(start, end) - paid) / (end - start)
    return result
