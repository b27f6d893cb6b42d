"""Weighted regression: Broadie, Du and Moallemi, section 6."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import InputError, flag, number
from torchrisk.estimators.base import Outcome, Request, finite_distribution
from torchrisk.estimators.proxy_risk import risk_of_linear
from torchrisk.estimators.regression import Regression
from torchrisk.formulas import normal_cdf
from torchrisk.measures import ExcessLoss, ExpectedShortfall, LossProbability, Measure, ValueAtRisk
from torchrisk.measures.expectations import MeanOf
from torchrisk.proxies import Basis, LinearProxy
from torchrisk.simulation import Sampler, SplitProblem
from torchrisk.simulation.training_targets import training_targets
from torchrisk.training.fitting import fit_context, pilot_scenarios, sample_source
from torchrisk.training.sources import Weights

_PILOT_SCENARIOS = 2**14
# Scenarios outside the tail keep this weight, so that the fit cannot stray there and make a false tail.
_LEAST_WEIGHT = 1e-3
_FIRST_SHARE = 0.2
_LEAST_ACCEPTANCE = 0.03
_MOST_KEPT = 2**28


class Weighted(Regression):
    """Regression that fits best where the measures look.

    By default it takes two passes over the same samples: the first, plain fit gives each scenario the weight
    f'(loss)^2, smoothed over `smoothing` times that fit's standard error. Your own `weights`, a function of
    scenarios [scenarios, factors], take one pass. With `importance_sampling` the weights choose the
    scenarios instead (remark 5), so that few inner samples are spent where they count little; the first
    pass then has a fifth of the budget to itself.
    """

    name = "weighted"

    def __init__(
        self,
        *,
        proxy: Basis | None = None,
        weights: Weights | None = None,
        importance_sampling: bool = False,
        smoothing: float = 1.0,
        by_part: bool = True,
        scenarios: float | None = None,
        trainer: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(proxy=proxy, by_part=by_part, scenarios=scenarios, trainer=trainer)
        if not isinstance(self.fitter.recipe, Basis):
            raise InputError("weighted needs a basis. For a network, use estimator=regression")
        if weights is not None and not callable(weights):
            raise InputError(f"estimator.weights must be a function of the scenarios, not {weights!r}")
        self.weights = weights
        self.importance_sampling = flag("estimator.importance_sampling", importance_sampling)
        self.smoothing = number("estimator.smoothing", smoothing, positive=True)

    def check_problem(self, sampler: Sampler, request: Request) -> None:
        self.unfitted(sampler, training_targets(sampler.original, sampler.stream), self._first_samples(request.budget))

    def run(self, sampler: Sampler, request: Request) -> Outcome:
        parts, context = training_targets(sampler.original, sampler.stream), fit_context(sampler)
        pilot = pilot_scenarios(sampler, _PILOT_SCENARIOS)
        source = sample_source(sampler, parts, self._first_samples(request.budget))
        proxy, weights = self.unfitted(sampler, parts, source.count), self.weights
        if weights is None:
            # A larger set of losses is drawn again from the same noise.
            is_kept = not self.importance_sampling and source.count * len(parts.parts) <= _MOST_KEPT
            source = replace(source, kept={} if is_kept else None)
            first = self.fitter.fit_linear(copy.deepcopy(proxy), source, context, "First pass")
            weights = _Sensitivity(sampler.problem, first, request.measures, pilot, self.smoothing)
            if self.importance_sampling:
                source = sample_source(sampler, parts, request.budget - source.count, "chosen")
        scaled = _Scaled(weights, pilot, _LEAST_ACCEPTANCE if self.importance_sampling else 0.0)
        source = replace(source, weights=scaled, acceptance=scaled.mean if self.importance_sampling else None)
        self.fitter.fit_linear(proxy, source, context)
        outcome = risk_of_linear(sampler, proxy, self.exact_scenarios(request), request)
        drawn = int(source.count * (1 / scaled.mean - 1)) if self.importance_sampling else 0
        details = outcome.details | {"mean_weight": scaled.mean}
        return replace(outcome, scenarios=outcome.scenarios + drawn, details=details, note="rough outside the tail")

    def _first_samples(self, budget: int) -> int:
        return int(_FIRST_SHARE * budget) if self.importance_sampling and self.weights is None else budget


class _Sensitivity:
    """How much the measures depend on a scenario's loss, by a `first` fit: their greatest scaled f'(loss)^2."""

    def __init__(
        self, problem: SplitProblem, first: LinearProxy, measures: Sequence[Measure], pilot: Tensor, smoothing: float
    ) -> None:
        self._problem, self._first, self._measures = problem, first, measures
        fits = problem.known_loss(pilot) + first(pilot, True)
        distribution, errors = finite_distribution(fits[0]), (fits[1:] - fits[0]).square().mean(dim=0)
        self._spread = max(float(fits[0].std()), 1e-12)
        self._points, self._widths = [], []
        for measure in measures:
            is_quantile = isinstance(measure, ValueAtRisk | ExpectedShortfall)
            point = distribution.quantile(measure.parameter or 0.5) if is_quantile else measure.parameter or 0.0
            nearest = (fits[0] - point).abs().topk(100, largest=False).indices
            self._points.append(point)
            self._widths.append(max(smoothing * float(errors[nearest].mean().sqrt()), 1e-6 * self._spread))
        self._peaks = [max(float(weights.max()), 1e-300) for weights in self._each(fits[0])]

    def __call__(self, scenarios: Tensor) -> Tensor:
        each = self._each(self._problem.known_loss(scenarios) + self._first(scenarios))
        return (
            torch.stack([weights / peak for weights, peak in zip(each, self._peaks, strict=True)])
            .amax(0)
            .clamp(_LEAST_WEIGHT, 1)
        )

    def _each(self, losses: Tensor) -> list[Tensor]:
        result = []
        for measure, point, width in zip(self._measures, self._points, self._widths, strict=True):
            if isinstance(measure, ExcessLoss | ExpectedShortfall):
                result.append(normal_cdf((losses - point) / width))
            elif isinstance(measure, LossProbability | ValueAtRisk):
                # f' is a spike, which a fit cannot rest on: widen it to a good share of the loss's spread.
                result.append((-0.5 * ((losses - point) / max(width, self._spread / 4)) ** 2).exp())
            else:
                assert isinstance(measure, MeanOf)
                step = self._spread / 4
                result.append((measure.integrand(losses + step) - measure.integrand(losses - step)) ** 2)
        return result


class _Scaled:
    """`weights`, checked, with 1 as their largest over `pilot`, and raised evenly to a `mean` of at least `least`."""

    def __init__(self, weights: Weights, pilot: Tensor, least: float) -> None:
        self._weights, self._scale, self._floor = weights, 1.0, 0.0
        values = self(pilot)
        if not (values >= 0).all() or not 0 < float(values.max()) < torch.inf:
            raise InputError("estimator.weights must be finite, never negative, and above zero for some scenarios")
        self._scale = 1 / float(values.max())
        self._floor = max(least - float(values.mean()) * self._scale, 0.0)
        self.mean = float(self(pilot).clamp(max=1).mean())

    def __call__(self, scenarios: Tensor) -> Tensor:
        values = torch.as_tensor(self._weights(scenarios), device=scenarios.device).double()
        if values.shape != (len(scenarios),):
            raise InputError(f"estimator.weights must give one weight a scenario, not shape {list(values.shape)}")
        return values * self._scale + self._floor
