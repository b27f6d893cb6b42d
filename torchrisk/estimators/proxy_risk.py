"""The risk of a fitted proxy, with the fit's own error in the intervals."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from torch import Tensor

from torchrisk.estimators.base import Outcome, Request
from torchrisk.estimators.integration import integrate, measure_each, replica_margin, sobol_losses
from torchrisk.measures import ExcessLoss, LossProbability, Measure
from torchrisk.proxies import LinearProxy
from torchrisk.simulation import Sampler

_MOST_ERROR_SCENARIOS = 2**18
_LEAST_TAIL = 50


def risk_of(
    sampler: Sampler,
    loss: Callable[[Tensor], Tensor],
    neighbours: Callable[[Tensor], Tensor] | None,
    scenarios: int,
    request: Request,
) -> Outcome:
    """The measures of `loss` over fresh Sobol scenarios.

    `neighbours` gives [1 + draws, scenarios]: the loss itself, then losses that are off by as much as it may be.
    """
    intervals, distribution = integrate(sampler, loss, scenarios, request)
    if neighbours is not None:
        points = min(max(len(distribution) // 4, 2**15), _MOST_ERROR_SCENARIOS)
        losses = sobol_losses(sampler, neighbours, points, [sampler.stream.child("errors")], "Error bars")
        for index, (centre, *others) in enumerate(measure_each(sampler, losses, request.measures)):
            margins = _fit_margins(request.measures[index], centre, others, request.confidence)
            intervals[index] = intervals[index].widened(*margins)
    return Outcome(intervals, distribution, 0, len(distribution), details={"fresh_scenarios": len(distribution)})


def risk_of_linear(sampler: Sampler, proxy: LinearProxy, scenarios: int, request: Request) -> Outcome:
    """The outcome for a proxy of the simulated parts that was fitted on the whole budget."""
    known = sampler.problem.known_loss
    outcome = risk_of(sampler, lambda x: known(x) + proxy(x), lambda x: known(x) + proxy(x, True), scenarios, request)
    details = {"parts": len(sampler.problem.parts), "functions": sum(term.coefficients.numel() for term in proxy.terms)}
    return with_fit(replace(outcome, details=details | outcome.details), request.budget, request)


def with_fit(outcome: Outcome, samples: int, request: Request) -> Outcome:
    """The outcome, with the cost of a fit on so many `samples`, and a warning if few of them are in a tail."""
    share = samples / len(outcome.distribution)
    warnings = [
        f"The tail is thin: about {size:.0f} of the fit's scenarios lie in that of {measure.label}, "
        "so the proxy is mostly extrapolated there. Raise the budget."
        for measure in request.measures
        if (size := measure.tail_size(outcome.distribution) * share) < _LEAST_TAIL
    ]
    cost = {"inner_samples": outcome.inner_samples + samples, "scenarios": outcome.scenarios + samples}
    return replace(outcome, warnings=outcome.warnings + warnings, **cost)  # type: ignore[arg-type]


def _fit_margins(measure: Measure, centre: float, others: Sequence[float], confidence: float) -> tuple[float, float]:
    """How far below and above the estimate the truth may lie, given the measure of the fit and of its neighbours."""
    if not isinstance(measure, LossProbability | ExcessLoss):
        return (replica_margin(centre, others, confidence),) * 2
    # A tail's size moves in proportion to itself, so a low estimate has a small spread. Cube roots even that out.
    root = centre ** (1 / 3)
    margin = replica_margin(root, [value ** (1 / 3) for value in others], confidence)
    return centre - max(root - margin, 0) ** 3, (root + margin) ** 3 - centre
