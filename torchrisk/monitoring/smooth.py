"""A monitor that is smooth in time, learns from cheap labels, and measures its own error."""

import copy
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.errors import SimulationError, whole_number
from torchrisk.monitoring.distribution import LossLearner
from torchrisk.monitoring.labels import (
    PERIODS,
    TAILS,
    Labelled,
    Labeller,
    losses_today,
    power_of_two,
    reaching,
    value_proxy,
)
from torchrisk.monitoring.store import PathStore
from torchrisk.proxies import Basis, Network
from torchrisk.proxies.chances import ChanceFit
from torchrisk.proxies.distribution import LossFit
from torchrisk.proxies.smooth import SmoothFit
from torchrisk.simulation.transitions import Chain, grid
from torchrisk.training.fitting import FitContext, Fitter

_STATES, _CHECKED_STATES = 2**17, 2**11
_DECAYS, _GOOD_ENOUGH = (0.0, 1.0, 10.0), 0.003
_FARTHEST = 30.0
_WORK = 1.5e9
_TODAYS_SHARE, _MORE_FOR_DISTRIBUTION = 0.01, 20


class Checks(NamedTuple):
    """Unseen states, whose labels are precise enough to measure a fit's error."""

    labelled: Labelled
    """With two copies of three levels: the threshold, and that less and plus the value proxy's error."""
    distribution: Callable[[Sequence[tuple[str, float]]], LossFit] | None = None
    """Learns the law of the loss with these measures, from the same value proxy."""

    def squared_errors(self, fit: ChanceFit) -> Tensor:
        """Unbiased for the square of each state's error against the value proxy [states]."""
        found = fit(self.labelled.times, self.labelled.states, 0.0).probability
        return (self.labelled.shares[..., 0] - found[:, None]).prod(dim=1)

    def squared_shifts(self) -> Tensor:
        """Likewise, for what the value proxy's error would do if it all lay on one side."""
        return ((self.labelled.shares[..., 1] - self.labelled.shares[..., 2]) / 2).prod(dim=1)


class Smooth:
    """One network of `width` for all times, trained for `steps` on the outcomes of about so many `continuations`.

    They take no inner samples: a `proxy` of the value at the horizon, by default `Splines()`, is fitted to the store.
    By default there are from 2^19 to 2^23 continuations, by their cost. Half as many again measure the error.
    """

    name = "smooth"

    def __init__(
        self,
        *,
        proxy: Basis | Network | None = None,
        continuations: float | None = None,
        width: int = 48,
        steps: float = 3000,
    ) -> None:
        self.proxy = Fitter(proxy, True, None).recipe
        self.continuations = continuations and whole_number(
            "monitor.continuations", continuations, least=2**12, most=2**36
        )
        self.width = whole_number("monitor.width", width, most=1024)
        self.steps = whole_number("monitor.steps", steps, least=10)

    def fit(
        self,
        store: PathStore,
        held_out: PathStore,
        chain: Chain,
        threshold: float,
        trainer: Mapping[str, Any],
        shop: FitContext,
    ) -> tuple[SmoothFit, Checks, list[str]]:
        from torchrisk.training import smooth
        from torchrisk.training.trainer import fit as run

        context = shop  # Release 0.1 named the argument.
        loss, error = value_proxy(store, held_out, chain, threshold, Fitter(self.proxy, True, trainer), context)
        horizon, total = store.horizon, int(self.continuations or _affordable(chain))
        times = grid(horizon, 32, chain.events, [horizon * (1 - share) for share in (0.02, 0.01, 0.004, 0.001)])[:-1]
        labeller, states = Labeller(store, chain, loss, times, context), min(_STATES, total // 4)
        taught = labeller("Labels", states, power_of_two(total / states), reaching(threshold))
        if not taught.means.isfinite().all():
            raise SimulationError("some continuations' losses are NaN or infinite. Check the payoffs and the model")

        states, levels = min(_CHECKED_STATES, total // 256), [threshold, threshold - error, threshold + error]
        checks = Checks(labeller("Checks", states, power_of_two(total / states / 4), reaching(*levels), copies=2))

        seed = context.stream.child("network").noise().seed()
        by_date = taught.states.unflatten(0, (len(times), -1))
        fit = untrained = SmoothFit(by_date.new_tensor(times), horizon, by_date, chain.events, self.width, seed)
        excesses = ((taught.means - threshold) / taught.means.std().clamp(min=1e-300)).clamp(-_FARTHEST, _FARTHEST)
        fit.direct.data[-3, 0] = excesses.mean()
        inputs = fit.inputs(taught.times, taught.states).float()
        today, repeats = losses_today(chain.problem, loss, total // 4, context), int(_TODAYS_SHARE * len(inputs))
        known: tuple[Tensor, ...] = (
            fit.inputs(today.new_zeros(1), chain.today()[None])[0],
            (today >= threshold).double().mean(),
        )
        known += (((today.mean() - threshold) / taught.means.std().clamp(min=1e-300)).clamp(-_FARTHEST, _FARTHEST),)
        pairs = zip((inputs, taught.shares[:, 0, 0], excesses), known, strict=True)
        examples = smooth.Examples(*(torch.cat([rows, own.expand(repeats, *own.shape)]).float() for rows, own in pairs))
        least = math.inf
        # With many factors and few labels a network learns their noise, and does better with its weights held back.
        for decay in _DECAYS:
            module = smooth.SmoothTraining(copy.deepcopy(untrained), examples, self.steps, decay, seed)
            module.report = functools.partial(context.progress, f"Training, decay {decay:g}")
            run(module, trainer, context.stream.device)
            if not (square := float(checks.squared_errors(module.proxy).mean())) < least:
                break
            fit, least = module.proxy.requires_grad_(False), square
            if least < _GOOD_ENOUGH**2:
                break
        if least == math.inf:
            raise SimulationError("the monitor's network did not train. Try monitor=logit")
        fit.errors.copy_(_errors(fit, checks, total))
        warnings = []
        if taught.shares.min() == taught.shares.max():
            share = "Every" if taught.shares.max() else "No"
            warnings.append(
                f"{share} path's loss reaches the threshold, so the monitor is constant. Check the threshold."
            )
        # A law with steps of its own costs more than its count of work says.
        multiple = _MORE_FOR_DISTRIBUTION if chain.problem.model.is_lognormal else _MORE_FOR_DISTRIBUTION // 5
        many = min(multiple * total, max(total, 2**26))
        learner = LossLearner(chain, labeller, today, error, context)
        settings = many, self.width, self.steps, trainer
        return fit, checks._replace(distribution=lambda measures: learner.fit(fit, measures, *settings)), warnings


def _affordable(chain: Chain) -> float:
    """Continuations that take some ten seconds of one core, by counts of work that are the same on every machine."""
    problem, model = chain.problem, chain.problem.model
    steps = 1 if model.is_lognormal else 1 + model.steps_per_year * problem.horizon / 2
    cost = 6 * steps * len(model.factors) + 20 * (len(chain.factors) - len(model.factors))
    cost += 15 * (len(problem.portfolio) - len(problem.layout.known) + problem.known_terms)
    return min(max(_WORK / cost, 2**19), 2**23)


def _errors(fit: SmoothFit, checks: Checks, continuations: int) -> Tensor:
    """The error of arcsin sqrt p at each date [dates]: its mean square in each period, plus that mean's error."""
    times, shares = checks.labelled.times, checks.labelled.shares[..., 0].mean(dim=1)
    squares = checks.squared_errors(fit) + checks.squared_shifts()
    chances = (shares + fit(times, checks.labelled.states, 0.0).probability) / 2
    weights, bounds = 4 * chances * (1 - chances), times.new_tensor(PERIODS) * fit.horizon

    def measured(rows: Tensor) -> tuple[Tensor, Tensor]:
        weight = weights[rows].sum().clamp(min=1e-3)
        mean = squares[rows].sum().clamp(min=0) / weight
        return mean + (squares[rows] - mean * weights[rows]).norm() / weight, weight

    # A period in which few states are in doubt leans on the others.
    overall = measured(torch.ones_like(times, dtype=torch.bool))[0]
    periods = (measured(torch.bucketize(times, bounds) == period) for period in range(len(bounds) + 1))
    variances = torch.stack([(weight * own + 3 * overall) / (weight + 3) for own, weight in periods])
    return TAILS * (variances + 1 / continuations).sqrt()[torch.bucketize(fit.times, bounds)]
