"""The delta-gamma approximation, as a baseline: Broadie, Du and Moallemi, section 2.2."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.estimators.base import Outcome, Request
from torchrisk.estimators.integration import ProxyEstimator
from torchrisk.estimators.proxy_risk import risk_of
from torchrisk.estimators.sensitivities import SCRAMBLES, replicas
from torchrisk.noise import Stream
from torchrisk.pricing.greek_pricer import GreekPricer
from torchrisk.simulation import PortfolioProblem, Sampler

_LEAST_BUDGET = 1000


class _NoNoise:
    """Gives the scenario in which nothing happens but the drift."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    def normals(self, dimensions: int, *shape: int) -> Tensor:
        return torch.zeros(dimensions, *shape, dtype=self._stream.dtype, device=self._stream.device)

    def seed(self) -> int:
        return 0


class DeltaGamma(ProxyEstimator):
    """A quadratic in the prices around the median scenario at the horizon. The budget goes to its Greeks.

    States stay as in that scenario, but for the cash paid. The interval leaves out the approximation's
    error, which is often large.
    """

    name = "delta_gamma"
    always_runs = True

    def __init__(self, *, scenarios: float | None = None) -> None:
        super().__init__(scenarios)

    def check(self, request: Request) -> None:
        if request.budget < _LEAST_BUDGET:
            raise InputError(f"delta_gamma needs a budget of at least {_LEAST_BUDGET}, not {request.budget}")

    def check_problem(self, sampler: Sampler, request: Request) -> None:
        if not isinstance(sampler.original, PortfolioProblem):
            raise InputError(
                "delta_gamma needs the Greeks of a book, which this problem lacks. Use estimator=regression"
            )

    def run(self, sampler: Sampler, request: Request) -> Outcome:
        self.check_problem(sampler, request)
        problem = sampler.original
        assert isinstance(problem, PortfolioProblem)
        layout, centre = problem.layout, problem.scenarios(1, _NoNoise(sampler.stream))
        pricer = GreekPricer(layout, ("value", "delta", "gamma"), merged=True)

        # Each row multiplies two moves, of which either may be the constant 1 that follows the prices.
        assets, terms = len(layout.model.symbols), {(-1, -1): 0}
        targets, weights = [], []
        for row in pricer.rows:
            first, second, *_ = *row.assets, -1, -1
            targets.append(terms.setdefault((first, second), len(terms)))
            weights.append(0.5 if row.greek == "gamma" else 1.0)
        draws, samples = replicas(pricer, centre, request.budget, (targets, weights, len(terms)), sampler)
        mean = draws[..., 0].mean(dim=0)
        fits = torch.cat([mean[None], mean + (draws[..., 0] - mean) / math.sqrt(SCRAMBLES - 1)])
        firsts, seconds = torch.tensor(list(terms), device=centre.device).T

        def loss(scenarios: Tensor, coefficients: Tensor) -> Tensor:
            moves = torch.cat([(scenarios - centre)[:, :assets].T, torch.ones_like(scenarios[:, :1].T)])
            value = coefficients @ (moves[firsts] * moves[seconds]) + (scenarios[:, -1] if layout.pays_cash else 0)
            return problem.value - layout.scale * value

        neighbours = (lambda scenarios: loss(scenarios, fits)) if samples else None
        outcome = risk_of(
            sampler, lambda scenarios: loss(scenarios, mean), neighbours, self.exact_scenarios(request), request
        )
        still = ["delta_gamma moves only the prices, so it leaves out the risk of the model's vols."]
        warnings = pricer.warnings + still * (len(layout.model.factors) > assets)
        return replace(outcome, inner_samples=samples, warnings=warnings)
