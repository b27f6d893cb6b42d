"""Risk from a proxy that was trained earlier."""

import copy
from dataclasses import replace

from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.estimators.base import Outcome, Request
from torchrisk.estimators.integration import ProxyEstimator
from torchrisk.estimators.proxy_risk import risk_of
from torchrisk.proxies import ValueProxy
from torchrisk.simulation import Problem, Sampler
from torchrisk.training import Validation
from torchrisk.training.fitting import pilot_scenarios
from torchrisk.training.value_proxies import changes, matching_columns, problem_of, value_today

_MOST_OUTSIDE = 0.01
_CHANGES = {
    "book": "other positions or expiries",
    "market": "other vols, correlations, dividends or rate",
    "levels": "contracts with other initial levels",
}


class SavedProxy(ProxyEstimator):
    """Integrates a trained `proxy` over the problem's scenarios, with no inner samples.

    The interval adds the error that the proxy's validation found in the tail.
    """

    name = "saved_proxy"
    always_runs = True

    def __init__(self, proxy: ValueProxy, *, scenarios: float | None = None) -> None:
        super().__init__(scenarios)
        if not isinstance(proxy, ValueProxy):
            raise InputError(f"SavedProxy needs a proxy from torchrisk.train or torchrisk.load, not {proxy!r}")
        self.proxy = proxy

    def problem_to_run(self, problem: Problem) -> Problem:
        return problem_of(self.proxy, problem)

    def check_problem(self, sampler: Sampler, request: Request) -> None:
        matching_columns(self.proxy, sampler)

    def run(self, sampler: Sampler, request: Request) -> Outcome:
        columns, today = matching_columns(self.proxy, sampler), value_today(sampler.original)
        proxy = copy.deepcopy(self.proxy).to(sampler.stream.device)

        def loss(scenarios: Tensor) -> Tensor:
            return today - proxy(scenarios[:, columns])

        pilot = pilot_scenarios(sampler)[:, columns]
        warnings = [
            f"{proxy.name} was trained on {_CHANGES[name]}, and values the book as it was then."
            for name in changes(self.proxy, sampler.original)
        ]
        outside = ((pilot < proxy.low) | (pilot > proxy.high)).double().mean(dim=0)
        if (share := float(outside.max())) > _MOST_OUTSIDE:
            factor = proxy.factors[int(outside.argmax())]
            warnings.append(
                f"In {share:.0%} of the scenarios {factor!r} is outside the range that {proxy.name} was trained on."
            )
        report = Validation(**proxy.info["validation"], values=[], residuals=[])
        outcome = risk_of(sampler, loss, None, self.exact_scenarios(request), request)
        details = outcome.details | {"validation": report.summary()}
        return replace(outcome, details=details, warnings=warnings, loss_margin=report.loss_margin(request.confidence))
