"""`estimate`: one estimator on one problem, from request to result."""

import math
import time
from collections.abc import Iterable
from dataclasses import replace

import torch

from torchrisk.errors import InputError, number, probability, whole_number
from torchrisk.estimators.auto import Auto
from torchrisk.estimators.base import Estimator, Interval, Outcome, Request, shared_margins, with_shift
from torchrisk.estimators.integration import integrate_exactly
from torchrisk.estimators.result import SAMPLING, Cost, Distribution, Estimate, Result
from torchrisk.estimators.shares import in_own_samples, in_whole_samples
from torchrisk.measures import ExpectedShortfall, LossDistribution, Measure, ValueAtRisk
from torchrisk.memory import within_memory
from torchrisk.noise import Sobol, Stream
from torchrisk.simulation import Engine, LocalEngine, Problem, Progress, Sampler, SplitProblem
from torchrisk.simulation.sampler import root_stream

THIN_TAIL = 30
_CURVE_POINTS = 161


@within_memory
def estimate(
    problem: Problem,
    measures: Measure | Iterable[Measure] | None = None,
    *,
    estimator: Estimator | None = None,
    budget: float | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    confidence: float = 0.95,
    engine: Engine | None = None,
    progress: Progress | None = None,
) -> Result:
    """Estimate `measures` of the problem's loss, by default 99% VaR and 97.5% ES, from one run.

    `budget` is the most inner samples to draw, by default a million. The default estimator is `Auto()`.
    With a `tolerance`, such as 0.01, the run stops once each interval's half-width is within that share of its
    estimate, and the budget, by default a billion, is only a cap.
    `progress` is called with a stage's name and the share of it that is done.

    >>> from torchrisk import GaussianProblem
    >>> round(estimate(GaussianProblem(pricing="auto"), ValueAtRisk(0.99))["var"].estimate, 2)
    2.33
    """
    estimator = Auto() if estimator is None else estimator
    request = checked_request(measures, estimator, budget, confidence, tolerance)
    risks, problem = getattr(problem, "risk_warnings", ()), estimator.problem_to_run(problem)
    warnings = [*getattr(problem, "warnings", ()), *risks]
    stream = root_stream(problem, whole_number("seed", seed, least=0))
    runs = estimator.always_runs or not is_exact(problem)
    if runs:
        estimator.prepare()
    _load_kernels(stream)

    started = time.perf_counter()
    with (engine or LocalEngine()).start(stream.device) as workers, torch.no_grad():
        sampler = Sampler(problem, stream, workers, progress)
        if runs:
            outcome = estimator.run(sampler, in_own_samples(problem, estimator, request))
            outcome = in_whole_samples(problem, request, outcome)
        else:
            outcome = integrate_exactly(sampler, estimator.exact_scenarios(request), request)
        value = getattr(problem, "value", None)
        margin, shift = shared_margins(problem, request.confidence)
        estimates = [_reported(measure, index, outcome, shift) for index, measure in enumerate(request.measures)]
        thin = _thin_tails(request, outcome.distribution)
        curve = _curve(outcome.distribution, outcome.note)
    doubts = [*_large_biases(estimates), *_unmet(request, estimates, outcome, problem)]
    return Result(
        value=None if value is None else float(value),
        value_low=None if value is None else float(value) - margin,
        value_high=None if value is None else float(value) + margin,
        estimator=estimator.name,
        seed=stream.seed,
        confidence=request.confidence,
        measures=estimates,
        cost=Cost(outcome.inner_samples, outcome.scenarios, time.perf_counter() - started),
        warnings=[*warnings, *outcome.warnings, *thin, *doubts],
        details=outcome.details,
        distribution=curve,
        tolerance=request.tolerance,
        interrupted=outcome.interrupted,
        notes=outcome.notes,
        contributions=outcome.contributions,
        tables=outcome.tables,
        proxy=outcome.proxy,
    )


def checked_request(
    measures: Measure | Iterable[Measure] | None,
    estimator: Estimator,
    budget: float | None,
    confidence: float,
    tolerance: float | None = None,
) -> Request:
    """The request, if the estimator can serve it."""
    if not isinstance(estimator, Estimator):
        raise InputError(f"estimator must be an object such as Auto() or Nested(), not {estimator!r}")
    if measures is None:
        measures = [ValueAtRisk(0.99), ExpectedShortfall(0.975)]
    wanted = list(measures) if isinstance(measures, Iterable) else [measures]
    if not wanted or not all(isinstance(measure, Measure) for measure in wanted):
        raise InputError(f"measures must be one or more objects such as ValueAtRisk(0.99), not {measures!r}")
    if tolerance is not None:
        tolerance = number("tolerance", tolerance, positive=True)
        if tolerance >= 1:
            raise InputError(f"tolerance is a share of the estimate, such as 0.01 for 1%, not {tolerance:g}")
        if not estimator.takes_tolerance:
            raise InputError(
                f"{estimator.name} cannot run to a tolerance. Give it a budget, or use estimator=auto or multilevel"
            )
    default = estimator.default_budget if tolerance is None else estimator.default_cap
    budget = whole_number("budget", default if budget is None else budget, most=1e15)
    request = Request(wanted, budget, probability("confidence", confidence), tolerance)
    estimator.check(request)
    return request


def check_problem(problem: Problem, estimator: Estimator, request: Request, engine: Engine) -> None:
    """Refuse now what `estimate` would refuse, for callers with many runs ahead."""
    problem = estimator.problem_to_run(problem)
    stream = root_stream(problem, 0)
    if estimator.always_runs or not is_exact(problem):
        with engine.start(stream.device) as workers, torch.no_grad():
            estimator.check_problem(Sampler(problem, stream, workers), in_own_samples(problem, estimator, request))


def is_exact(problem: Problem) -> bool:
    """Whether the loss needs no inner samples."""
    return isinstance(problem, SplitProblem) and not problem.parts


def _load_kernels(stream: Stream) -> None:
    """Compile the noise kernels or load them from their cache, which is part of importing."""
    stream.noise().normals(1, 1)
    Sobol(stream, range(1)).normals(1, 1)


def _reported(measure: Measure, index: int, outcome: Outcome, value_margin: float) -> Estimate:
    """The estimate, its interval widened for the errors of today's value and the grid, which shift every loss."""
    interval, bias = outcome.intervals[index], None if outcome.biases is None else outcome.biases[index]
    interval, value = with_shift(interval, measure, outcome.distribution, math.hypot(value_margin, outcome.loss_margin))
    errors = None if outcome.errors is None else replace(outcome.errors[index], value=value)
    estimate, low, high = map(measure.clip, interval)
    return Estimate(measure.name, measure.parameter, estimate, low, high, outcome.covers, measure.label, bias, errors)


def _thin_tails(request: Request, distribution: LossDistribution) -> list[str]:
    return [
        f"The tail is thin: {measure.label} rests on {size} of {len(distribution):,} scenarios, "
        "so neither it nor its interval is reliable. Raise the budget or the number of scenarios."
        for measure in request.measures
        if (size := measure.tail_size(distribution)) < THIN_TAIL
    ]


def _large_biases(estimates: list[Estimate]) -> list[str]:
    return [
        f"{item.label} has an estimated bias of {item.bias:.3g}, which its interval does not cover. "
        "Use fewer scenarios with more inner samples each, or let nested or adaptive choose."
        for item in estimates
        if item.bias and item.covers == SAMPLING and abs(item.bias) > (item.high - item.low) / 2
    ]


def _unmet(request: Request, estimates: list[Estimate], outcome: Outcome, problem: Problem) -> list[str]:
    if outcome.interrupted:
        return ["The run was interrupted. These are the figures that it had reached."]
    return [
        f"The tolerance of {100 * request.tolerance:g}% was not met: {item.label} is {item.estimate:.4g} "
        f"with a half-width of {(item.high - item.low) / 2:.2g}. {_remedy(item, outcome, request, problem)}"
        for item in estimates
        if request.tolerance is not None and not request.is_met(Interval(item.estimate, item.low, item.high))
    ]


def _remedy(item: Estimate, outcome: Outcome, request: Request, problem: Problem) -> str:
    if item.errors is not None and item.errors.value > (item.high - item.low) / 3:
        if getattr(problem, "grid_error", (0.0, 0.0))[1] > 2 * getattr(problem, "value_error", 0.0):
            return "Most of that is the grid's error, which no sampling lowers."
        return "Most of that is the error of today's value: raise valuation_samples."
    if item.low <= 0 <= item.high:
        return "A figure that may be zero cannot meet a relative tolerance."
    has_room = outcome.inner_samples < request.budget / 2
    if has_room and item.errors is not None and item.errors.outer > item.errors.inner + item.errors.bias:
        return "Most of that is the error of the scenarios: raise estimator.scenarios."
    return "Raise the budget, which caps the run." if outcome.inner_samples else "No more scenarios can be held."


def _curve(distribution: LossDistribution, note: str | None) -> Distribution:
    low, high = distribution.quantile(1e-4), distribution.quantile(1 - 2e-5)
    pad = max((high - low) / 100, 1e-9 * max(abs(high), 1))
    losses = torch.linspace(
        low - pad, high + pad, _CURVE_POINTS, dtype=torch.float64, device=distribution.losses.device
    )
    return Distribution(losses.tolist(), distribution.exceedance(losses).tolist(), note)
