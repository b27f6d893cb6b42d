"""Cheap labels: real-world continuations of a state, valued at the horizon by a proxy that the store has taught."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, special

from torchrisk.memory import block_size
from torchrisk.monitoring.starts import spread_state
from torchrisk.monitoring.store import PathStore
from torchrisk.noise import Sobol, Stream
from torchrisk.proxies import Network
from torchrisk.proxies.linear import FOLDS
from torchrisk.simulation import PortfolioProblem
from torchrisk.simulation.transitions import Chain, Transition
from torchrisk.tensors import spans
from torchrisk.training.fitting import FitContext, Fitter
from torchrisk.training.sources import Block

_NETWORK_FUNCTIONS = 100
# A state's errors have heavier tails than a normal's.
TAILS = 1.15
PERIODS = (0.3, 0.6, 0.85, 0.97)
"""Shares of the horizon, between which errors are measured."""

Loss = Callable[[Tensor], Tensor]
"""From scenarios at the horizon [scenarios, factors] to their losses [scenarios]."""


@dataclass(frozen=True)
class StoredSamples:
    scenarios: Tensor
    losses: Tensor
    blocks: int = FOLDS

    @property
    def count(self) -> int:
        return len(self.scenarios)

    def block(self, number: int) -> Block:
        return Block(self.scenarios[number::FOLDS], self.losses[:, number::FOLDS])


def value_proxy(
    store: PathStore, held_out: PathStore, chain: Chain, threshold: float, fitter: Fitter, context: FitContext
) -> tuple[Loss, float]:
    """The book's loss, and the root mean square of its error near the threshold.

    It takes closed forms where the problem does, and elsewhere the store's values, fitted by part.
    """
    problem = chain.problem
    if not problem.parts:
        return problem.known_loss, problem.value_error + problem.grid_error.loss / 2
    members, parts = map(list, zip(*problem.layout.simulated.items(), strict=True))
    shares = store.values.mean(dim=0)[members] * (-problem.layout.scale * store.units[members, None])
    losses = shares.new_zeros(len(problem.parts), len(store)).index_add_(0, store.first_dates.new_tensor(parts), shares)
    source = StoredSamples(chain.scenarios(store.states[-1].double()), losses)
    body: torch.nn.Module
    if isinstance(fitter.recipe, Network):
        body, functions = fitter.fit_network(problem.parts, source.scenarios, source, context)[0], _NETWORK_FUNCTIONS
    else:
        # A path's value is worth many single samples, so it can carry a finer basis than their number suggests.
        worth = min(max(len(store) // 100, 1), store.info["inner_samples_a_path"])
        unfitted = fitter.unfitted(problem.parts, source.scenarios, source.count * worth, None)
        body = fitter.fit_linear(unfitted, source, context, "Value proxy")
        functions = max(term.block.size for term in unfitted.terms)

    def loss(scenarios: Tensor) -> Tensor:
        return problem.known_loss(scenarios) + body(scenarios)

    noise = float(store.losses().diff(dim=0).square().mean()) / 4 * functions / len(store)
    misfit = _misfit(loss(chain.scenarios(held_out.states[-1].double())), held_out.losses(), threshold)
    return loss, math.sqrt(noise + misfit + (problem.value_error + problem.grid_error.loss / 2) ** 2)


def _misfit(fitted: Tensor, halves: Tensor, threshold: float) -> float:
    """The mean square error near the threshold, if held-out paths can tell it from zero.

    The two halves of a path's inner samples have independent noise, so the product of their residuals is free of it.
    """
    products, distances = (halves - fitted).prod(dim=0), (fitted - threshold).abs()
    weights = torch.exp(-((distances / distances.quantile(0.3).clamp(min=1e-300)) ** 2) / 2)
    mean = float((weights * products).sum() / weights.sum())
    return mean if mean > 2 * (weights * (products - mean)).norm() / weights.sum() else 0.0


def power_of_two(count: float) -> int:
    return 2 ** max(round(math.log2(count)), 1)


def reaching(*levels: float) -> Loss:
    """The summary that is the share of losses that reach each level."""
    return lambda losses: torch.stack([(losses >= level).double().mean(dim=-1) for level in levels], dim=-1)


def losses_today(problem: PortfolioProblem, loss: Loss, count: int, context: FitContext) -> Tensor:
    """About so many, on the problem's own scenarios [scrambles, scenarios]."""
    size = max(block_size(2**21 // problem.scenario_width, problem.device), 64)

    def work(scramble: int) -> Tensor:
        stream, blocks = context.stream.child("today", scramble), spans(power_of_two(count / 16), size)
        return torch.cat([loss(problem.scenarios(len(own), Sobol(stream, own))) for own in blocks])

    return torch.stack(list(context.workers.map(work, range(16))))


class Labelled(NamedTuple):
    times: Tensor
    """[states]"""
    states: Tensor
    """[states, factors]"""
    shares: Tensor
    """A summary of the continuations, such as the shares that reach some levels [states, copies, figures]."""
    means: Tensor
    """Their mean loss [states]."""


class Labeller:
    """Draws states at `times` from the places where the store's paths begin, and continues each to the horizon."""

    def __init__(self, store: PathStore, chain: Chain, loss: Loss, times: Sequence[float], context: FitContext) -> None:
        self._chain, self._loss, self.times, self._context = chain, loss, times, context
        self._starts = [(start["time"], store.today.new_tensor(start["state"])) for start in store.info["starts"]]
        self._spread = store.info["spread"] or None
        self._onward = [Transition(chain, time, store.horizon) for time in times]

    def __call__(self, purpose: str, states: int, continuations: int, summary: Loss, copies: int = 1) -> Labelled:
        """About so many `states`, each with `copies` independent sets of Sobol `continuations`."""
        count, stream = max(states // len(self.times), 2), self._context.stream.child(purpose)
        size = max(block_size(2**21 // max(self._onward[0].width, 64), stream.device) // continuations, 1)

        def work(date: int) -> Labelled:
            state = self.states(self.times[date], count, stream.child("states", date))
            shares, means = [], []
            for own in spans(count, size):
                first = state[:, own.start : own.stop].repeat_interleave(continuations, dim=1)
                points = range(own.start * continuations, own.stop * continuations)
                ends = (self._onward[date](first, Sobol(stream.child(date, copy), points)) for copy in range(copies))
                losses = torch.stack([self._loss(self._chain.scenarios(end)).view(len(own), -1) for end in ends], dim=1)
                shares.append(summary(losses))
                means.append(losses.mean(dim=(1, 2)))
            times = state.new_full((count,), self.times[date])
            return Labelled(times, self._chain.observed(state).T, torch.cat(shares), torch.cat(means))

        blocks = []
        for block in self._context.workers.map(work, range(len(self.times))):
            blocks.append(block)
            self._context.progress(purpose, len(blocks) / len(self.times))
        return Labelled(*map(torch.cat, zip(*blocks, strict=True)))

    def states(self, time: float, count: int, stream: Stream) -> Tensor:
        """Half come from today and half from the latest start, if paths have been added by `time`."""
        begun = [start for start in self._starts[1:] if start[0] <= time]
        starts, pieces = [self._starts[0], *begun[-1:]], []
        for number, (first, centre) in enumerate(starts):
            own, noise = (count + number) // len(starts), stream.child(number).noise()
            state = spread_state(self._chain, first, centre, None if number else self._spread, own, noise)
            # A monitor is used most near the start, where with many factors no spread-out state would fall.
            radii = (1.6 * special.ndtr(noise.normals(1, own).double())).clamp(max=1)
            state[: len(centre)] = centre[:, None].lerp(state[: len(centre)], radii)
            pieces.append(Transition(self._chain, first, time)(state, noise) if time > first + 1e-12 else state)
        return torch.cat(pieces, dim=1)
