"""Risk estimation by regression: Broadie, Du and Moallemi, section 3."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.estimators.base import Outcome, Request
from torchrisk.estimators.integration import ProxyEstimator
from torchrisk.estimators.proxy_risk import risk_of, risk_of_linear, with_fit
from torchrisk.proxies import Basis, LinearProxy, Network
from torchrisk.simulation import Sampler
from torchrisk.simulation.training_targets import TrainingTargets, training_targets
from torchrisk.training.fitting import Fitter, fit_context, pilot_scenarios, sample_source
from torchrisk.training.validation import validate_on

_LEAST_BUDGET = 1000
_VALIDATION = 0.2


class Regression(ProxyEstimator):
    """Fits a proxy to one inner sample a scenario, then integrates it over fresh Sobol `scenarios`.

    `proxy` is a basis, by default `Splines()`, or a `Network()`. With `by_part` each part of the book is fitted
    to its own samples (remark 3); without, the same functions are fitted together to their sum. The interval
    covers the fit's sampling error and the integral's, but not what the basis cannot express.
    """

    name = "regression"

    def __init__(
        self,
        *,
        proxy: Basis | Network | None = None,
        by_part: bool = True,
        scenarios: float | None = None,
        trainer: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(scenarios)
        self.fitter = Fitter(proxy, by_part, trainer)

    def check(self, request: Request) -> None:
        if request.budget < _LEAST_BUDGET:
            raise InputError(f"{self.name} needs a budget of at least {_LEAST_BUDGET}, not {request.budget}")

    def check_problem(self, sampler: Sampler, request: Request) -> None:
        if isinstance(self.fitter.recipe, Basis):
            self.unfitted(sampler, training_targets(sampler.original, sampler.stream), request.budget)

    def prepare(self) -> None:
        self.fitter.prepare()

    def run(self, sampler: Sampler, request: Request) -> Outcome:
        parts = training_targets(sampler.original, sampler.stream)
        if isinstance(self.fitter.recipe, Network):
            return self._run_network(sampler, parts, request)
        proxy = self.unfitted(sampler, parts, request.budget)
        self.fitter.fit_linear(proxy, sample_source(sampler, parts, request.budget), fit_context(sampler))
        return risk_of_linear(sampler, proxy, self.exact_scenarios(request), request)

    def unfitted(self, sampler: Sampler, parts: TrainingTargets, samples: int) -> LinearProxy:
        return self.fitter.unfitted(parts.parts, pilot_scenarios(sampler), samples, parts.prices)

    def _run_network(self, sampler: Sampler, parts: TrainingTargets, request: Request) -> Outcome:
        """A network has no formula for its error, so a fifth of the budget measures it in the tail."""
        source = sample_source(sampler, parts, int((1 - _VALIDATION) * request.budget))
        proxy, warnings = self.fitter.fit_network(parts.parts, pilot_scenarios(sampler), source, fit_context(sampler))

        def loss(scenarios: Tensor) -> Tensor:
            return sampler.problem.known_loss(scenarios) + proxy(scenarios)

        report = validate_on(sampler, lambda scenarios: -loss(scenarios), 0.0, request.budget - source.count)
        outcome = risk_of(sampler, loss, None, self.exact_scenarios(request), request)
        outcome = replace(
            outcome,
            inner_samples=report.inner_samples,
            details=outcome.details | {"validation": report.summary()},
            warnings=warnings,
            loss_margin=report.loss_margin(request.confidence),
        )
        return with_fit(outcome, source.count, request)
