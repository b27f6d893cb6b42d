"""Teaches a monitor the loss so far and the law of the loss at the horizon, and measures its errors."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import InputError, SimulationError
from torchrisk.measures import ExpectedShortfall, Measure, ValueAtRisk
from torchrisk.monitoring.labels import PERIODS, TAILS, Labelled, Labeller, power_of_two
from torchrisk.proxies.distribution import LossFit
from torchrisk.proxies.smooth import SmoothFit
from torchrisk.simulation.marks import Marks
from torchrisk.simulation.transitions import Chain
from torchrisk.tensors import sorted_rows
from torchrisk.training.fitting import FitContext

_CONTINUATIONS, _FEWEST_IN_TAIL, _MARKED_DATES, _MARKED_SAMPLES, _FARTHEST = 1024, 8, 7, 32, 0.9995
_CLOCK_STEPS = 512


def named_levels(measures: Sequence[Measure] | None) -> list[tuple[str, float]]:
    found = [ValueAtRisk(0.99), ExpectedShortfall(0.975)] if measures is None else list(measures)
    kept = [(own.name, own.level) for own in found if isinstance(own, ValueAtRisk | ExpectedShortfall)]
    if not found or len(kept) < len(found) or not all(1 - _FARTHEST <= level <= _FARTHEST for _, level in kept):
        raise InputError(
            f"a monitor's measures are VaR and ES, at levels up to {_FARTHEST}. A probability is its threshold's"
        )
    return list(dict.fromkeys(kept))


def figures_of(losses: Tensor, levels: Sequence[float], tails: Sequence[int]) -> Tensor:
    """From losses [..., continuations] to their mean twice, their quantiles and ES [..., figures].

    Each of the Sobol continuations stands for the middle of its share of the law.
    """
    count = losses.shape[-1]
    ranked, shares = sorted_rows(losses.reshape(-1, count).contiguous()), losses.new_tensor(levels)
    places = (shares * count - 0.5).clamp(0, count - 1.001)
    quantiles = ranked[:, places.long()].lerp(ranked[:, places.long() + 1], places % 1)
    tops = torch.arange(1, count + 1, device=losses.device)[:, None] - shares[list(tails)] * count
    means, weights = ranked.mean(dim=1, keepdim=True), tops.clamp(0, 1)
    found = torch.cat([means, means, quantiles, ranked @ (weights / weights.sum(dim=0))], dim=1)
    return found.view(*losses.shape[:-1], -1)


class LossLearner:
    """`today` are precise losses from today's state [copies, scenarios], and `error` is that of the value proxy."""

    def __init__(self, chain: Chain, labeller: Labeller, today: Tensor, error: float, context: FitContext) -> None:
        self._chain, self._labeller, self._today, self._error, self._context = chain, labeller, today, error, context

    def fit(
        self,
        like: SmoothFit,
        measures: Sequence[tuple[str, float]],
        total: int,
        width: int,
        steps: int,
        trainer: Mapping[str, Any],
    ) -> LossFit:
        """On about `total` continuations. A quarter as many again, or more, measure its errors."""
        from torchrisk.training.distribution import DistributionTraining
        from torchrisk.training.trainer import fit as run

        context, today = self._context, self._chain.today()
        seed = context.stream.child("distribution").noise().seed()
        clock, horizon = self._chain.problem.model.clock or float, like.horizon
        passed = today.new_tensor([clock(horizon * at / _CLOCK_STEPS) for at in range(_CLOCK_STEPS + 1)])
        fit = LossFit(like, today, 1 - passed / passed[-1], measures, width, seed)
        summary = functools.partial(figures_of, levels=fit.levels, tails=fit.tails)
        each = max(_CONTINUATIONS, power_of_two(_FEWEST_IN_TAIL / min(min(own, 1 - own) for _, own in measures)))
        taught = self._labeller("Distributions", total // each, each, summary)
        checks = self._labeller(
            "Their checks", max(total // each // 32, min(total // each // 8, 160)), 4 * each, summary, copies=2
        )
        taught, weights, checks, marked = self._with_marks(taught, checks)
        labels = taught.shares[:, 0]
        if not labels.isfinite().all():
            raise SimulationError("some states' losses are NaN or infinite. Check the payoffs and the model")
        fit.offset = float(labels[:, 1].mean())
        fit.unit = float((labels - fit.offset).square().mean().sqrt().clamp(min=1e-100)) / 1.5
        weights[:, 1] *= 2
        weights[:, fit.places()] *= 2
        examples = fit.inputs(taught.times, taught.states), (labels - fit.offset) / fit.unit, weights
        module = DistributionTraining(fit, (examples[0].float(), examples[1].float(), weights.float()), steps, seed)
        module.report = functools.partial(context.progress, "Training the distribution")
        run(module, trainer, context.stream.device)
        fit = module.proxy.requires_grad_(False)

        copies, truth = summary(self._today), summary(self._today.flatten())
        truth[0] = 0
        fit.anchor.copy_(truth - fit(today.new_zeros(1), today[None])[0])
        fit.errors[:-1] = torch.cat([_errors(fit, marked)[:, :1], _errors(fit, checks)[:, 1:]], dim=1)
        fit.errors[-1, 1:] = copies[:, 1:].std(dim=0) / math.sqrt(len(copies))
        fit.errors[:, 1:] = (fit.errors[:, 1:] ** 2 + self._error**2).sqrt()
        return fit

    def _with_marks(self, taught: Labelled, checks: Labelled) -> tuple[Labelled, Tensor, Labelled, Labelled]:
        """The loss so far takes a valuation at each of a few dates. There it is learned from states of its own."""
        chain, stream, times = self._chain, self._context.stream.child("marks"), self._labeller.times
        problem, count = chain.problem, max(len(taught.times) // _MARKED_DATES // 2, 64)
        dates = sorted({times[round(at * (len(times) - 4) / (_MARKED_DATES - 1))] for at in range(_MARKED_DATES)})
        found = []
        for at, time in enumerate(dates):
            marks = Marks(chain, time)
            states = chain.observed(self._labeller.states(time, count + count // 8, stream.child(at)))
            values = torch.stack([marks(states, _MARKED_SAMPLES, stream.child(at, copy)) for copy in range(2)], dim=1)
            losses = problem.value - values * math.exp(-problem.model.interest(0.0, time) * problem.discount)
            figures = losses[..., None].expand(-1, -1, taught.shares.shape[2])
            found.append(Labelled(losses.new_full((len(losses),), time), states.T, figures, losses[:, 0]))
            self._context.progress("The loss so far", (at + 1) / len(dates))
        own, marked = (
            Labelled(*(torch.cat([x[rows] for x in column]) for column in zip(*found, strict=True)))
            for rows in (slice(count), slice(count, None))
        )
        weights = taught.shares.new_zeros(len(taught.times) + len(own.times), taught.shares.shape[2])
        weights[: len(taught.times), 1:], weights[len(taught.times) :, 0] = 1, 6
        own = own._replace(shares=own.shares.mean(dim=1, keepdim=True))
        return Labelled(*map(torch.cat, zip(taught, own, strict=True))), weights, checks, marked


def _errors(fit: LossFit, checks: Labelled) -> Tensor:
    """The root mean square in each period, plus its error [dates, figures]. Two copies' product has no noise."""
    squares = (checks.shares - fit(checks.times, checks.states)[:, None]).prod(dim=1)
    bounds = squares.new_tensor(PERIODS[:-1]) * fit.horizon

    def measured(rows: Tensor) -> Tensor:
        own = rows if len(rows) > 8 else squares
        return own.mean(dim=0).clamp(min=0) + own.std(dim=0) / math.sqrt(len(own))

    periods = torch.bucketize(checks.times, bounds)
    variances = torch.stack([measured(squares[periods == at]) for at in range(len(bounds) + 1)])
    return TAILS * variances.sqrt()[torch.bucketize(fit.times, bounds)]
