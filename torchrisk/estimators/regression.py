"""Risk estimation by regression: Broadie, Du and Moallemi, section 3, with each part fitted alone (remark 3)."""

import importlib
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import InputError, whole_number
from torchrisk.estimators.base import Estimator, Outcome, Request
from torchrisk.estimators.integration import default_scenarios, integrate, measure_each, replica_margin, sobol_losses
from torchrisk.measures import ExcessLoss, LossProbability, Measure
from torchrisk.noise import Sobol
from torchrisk.proxies import Basis, LinearProxy, Splines
from torchrisk.simulation import Sampler
from torchrisk.training.data import SampleStream
from torchrisk.training.settings import trainer_settings

_LEAST_BUDGET = 1000
_SAMPLES_A_FUNCTION = 20
_LEAST_TAIL = 50
_PILOT_SCENARIOS = 2**12
_MOST_ERROR_SCENARIOS = 2**18


class Regression(Estimator):
    """Fits a proxy to one inner sample a scenario, then integrates it over fresh Sobol `scenarios`.

    `proxy` is the basis, by default `Splines()`. `trainer` holds `accelerator` and Lightning `callbacks`.
    The interval covers the fit's sampling error and the integral's, but not what the basis cannot express.
    """

    name = "regression"

    def __init__(
        self, *, proxy: Basis | None = None, scenarios: float | None = None, trainer: Mapping[str, Any] | None = None
    ) -> None:
        if proxy is not None and not isinstance(proxy, Basis):
            raise InputError(f"proxy must be a basis such as Splines() or Polynomials(), not {proxy!r}")
        self.proxy = proxy or Splines()
        self.scenarios = scenarios
        if scenarios is not None:
            self.scenarios = whole_number("estimator.scenarios", scenarios, least=256, most=2**30)
        self.trainer = trainer_settings(trainer)

    def check(self, request: Request) -> None:
        if request.budget < _LEAST_BUDGET:
            raise InputError(f"regression needs a budget of at least {_LEAST_BUDGET}, not {request.budget}")

    def check_problem(self, sampler: Sampler, request: Request) -> None:
        self._unfitted(sampler, request.budget)

    def prepare(self) -> None:
        importlib.import_module("torchrisk.training.least_squares")

    def exact_scenarios(self, request: Request) -> int:
        return int(self.scenarios or default_scenarios(request.budget))

    def run(self, sampler: Sampler, request: Request) -> Outcome:
        proxy, errors = self.fit(sampler, request.budget)

        def loss(scenarios: Tensor, coefficients: list[Tensor] | None = None) -> Tensor:
            return sampler.problem.known_loss(scenarios).add(proxy(scenarios, coefficients))

        intervals, distribution = integrate(sampler, loss, self.exact_scenarios(request), request)

        # The fit's error: measure the fit itself, then fits that are off by as much as it may be.
        pairs = zip(proxy.terms, errors, strict=True)
        fits = [torch.cat([term.coefficients[None], term.coefficients + error]) for term, error in pairs]
        points = min(max(len(distribution) // 4, 2**15), _MOST_ERROR_SCENARIOS)
        losses = sobol_losses(sampler, lambda x: loss(x, fits), points, [sampler.stream.child("errors")], "Error bars")
        for index, (centre, *others) in enumerate(measure_each(sampler, losses, request.measures)):
            margins = _fit_margins(request.measures[index], centre, others, request.confidence)
            intervals[index] = intervals[index].widened(*margins)

        functions = sum(term.coefficients.numel() for term in proxy.terms)
        details = {"parts": len(sampler.problem.parts), "functions": functions, "fresh_scenarios": len(distribution)}
        warnings = [
            f"The tail is thin: about {size:.0f} of the fit's scenarios lie in that of {measure.label}, "
            "so the proxy is mostly extrapolated there. Raise the budget."
            for measure in request.measures
            if (size := measure.tail_size(distribution) * request.budget / len(distribution)) < _LEAST_TAIL
        ]
        scenarios = request.budget + len(distribution)
        return Outcome(intervals, distribution, request.budget, scenarios, details=details, warnings=warnings)

    def fit(self, sampler: Sampler, samples: int) -> tuple[LinearProxy, list[Tensor]]:
        """The fitted proxy, and draws of each term's coefficient error."""
        from torchrisk.training import least_squares, trainer

        proxy = self._unfitted(sampler, samples)
        module = least_squares.LeastSquares(proxy, sampler.workers, lambda done: sampler.progress("Fitting", done))
        device = sampler.stream.device
        trainer.fit(module, SampleStream(sampler, samples, sampler.stream.child("fit")), self.trainer, device)
        return proxy, [error.to(device) for error in module.errors]

    def _unfitted(self, sampler: Sampler, samples: int) -> LinearProxy:
        noise = Sobol(sampler.stream.child("pilot"), range(_PILOT_SCENARIOS))
        proxy = self.proxy.build(sampler.problem.parts, sampler.problem.scenarios(_PILOT_SCENARIOS, noise), samples)
        functions = max(term.coefficients.shape[1] for term in proxy.terms)
        if samples < _SAMPLES_A_FUNCTION * functions:
            raise InputError(
                f"a budget of {samples:,} is too small to fit {functions} basis functions. "
                f"Use budget={_SAMPLES_A_FUNCTION * functions} or more, a smaller basis, or estimator=nested"
            )
        return proxy


def _fit_margins(measure: Measure, centre: float, others: Sequence[float], confidence: float) -> tuple[float, float]:
    """How far below and above the estimate the truth may lie, given the measure of the fit and of its neighbours."""
    if not isinstance(measure, LossProbability | ExcessLoss):
        return (replica_margin(centre, others, confidence),) * 2
    # A tail's size moves in proportion to itself, so a low estimate has a small spread. Cube roots even that out.
    root = centre ** (1 / 3)
    margin = replica_margin(root, [value ** (1 / 3) for value in others], confidence)
    return centre - max(root - margin, 0) ** 3, (root + margin) ** 3 - centre
