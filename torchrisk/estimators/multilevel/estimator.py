"""The multilevel estimator's settings, and a run from request to outcome."""

import math
from collections.abc import Iterable
from dataclasses import replace

from torchrisk.errors import InputError, flag, number, one_of, whole_number
from torchrisk.estimators.base import Estimator, Outcome, Request
from torchrisk.estimators.integration import default_scenarios, integrate_exactly
from torchrisk.estimators.multilevel.driver import Driver
from torchrisk.estimators.multilevel.levels import Levels
from torchrisk.estimators.multilevel.report import outcome, sampling_note
from torchrisk.estimators.multilevel.survey import AT_LEVEL
from torchrisk.measures import normal_multiple
from torchrisk.measures.expectations import MeanOf
from torchrisk.simulation import Problem, Sampler, Subsampled
from torchrisk.simulation.subsampling.choice import best_method
from torchrisk.simulation.subsampling.pilot import subsampling_refusal
from torchrisk.simulation.subsampling.problem import checked_controls
from torchrisk.simulation.subsampling.schedules import METHODS, NONE

# Times `initial_samples`: a survey and two levels.
_LEAST_SAMPLES = 500
# The paper's r. Samples at a random Milstein level have no third moment, which allows only the smaller.
_EXPONENT, _HEAVY_EXPONENT = 1.5, 1.1


class Multilevel(Estimator):
    """Sums a coarse estimate from many scenarios, and corrections from ever fewer with ever more inner samples.

    A book under GBM is first made `Subsampled`, by the method `subsampling` and with `control_variates`. What is
    not given is chosen from a pilot, or kept if the problem is subsampled already.

    Level l takes `initial_samples` 4^l inner samples. If `adaptive`, a scenario far from the measures' thresholds
    takes as few as `initial_samples` 2^l; `margin` and `exponent` are C and r of that rule. With `antithetic`, the
    coarse estimate is averaged over all sections of the fine one's samples. A level opens with
    `initial_scenarios`, and there is none beyond `max_level`.
    """

    name = "multilevel"
    takes_tolerance = True
    # A very large book is worth subsampling even if every position has a closed form.
    always_runs = True

    def __init__(
        self,
        *,
        subsampling: str | None = None,
        control_variates: Iterable[str] | None = None,
        adaptive: bool = True,
        antithetic: bool = True,
        initial_samples: int = 2,
        initial_scenarios: float = 1024,
        max_level: int = 12,
        margin: float = 3.0,
        exponent: float | None = None,
    ) -> None:
        self.subsampling = None if subsampling is None else one_of("estimator.subsampling", subsampling, METHODS)
        self.control_variates = (
            None if control_variates is None else checked_controls("estimator.control_variates", control_variates)
        )
        self.adaptive = flag("estimator.adaptive", adaptive)
        self.antithetic = flag("estimator.antithetic", antithetic)
        self.initial_samples = whole_number("estimator.initial_samples", initial_samples, least=2, most=512)
        self.initial_scenarios = whole_number("estimator.initial_scenarios", initial_scenarios, least=16)
        self.max_level = whole_number("estimator.max_level", max_level, most=16)
        self.margin = number("estimator.margin", margin, positive=True)
        self.exponent = None if exponent is None else number("estimator.exponent", exponent, least=1, most=2)

    @property
    def default_cap(self) -> int:
        return 10**11

    def check(self, request: Request) -> None:
        for measure in request.measures:
            if not isinstance(measure, (MeanOf, *AT_LEVEL)):
                raise InputError(
                    f"multilevel cannot estimate {measure.name}: it serves VaR, ES and means of a function of the "
                    "loss. Leave it out, or use estimator=nested"
                )

    def check_problem(self, sampler: Sampler, request: Request) -> None:
        self._prepared(sampler, request)

    def run(self, sampler: Sampler, request: Request) -> Outcome:
        own, share = self._prepared(sampler, request)
        problem = own.original
        if not own.problem.parts:
            return integrate_exactly(own, default_scenarios(request.budget), request)
        exponent = self.exponent or (_HEAVY_EXPONENT if getattr(problem, "has_heavy_tails", False) else _EXPONENT)
        sizes = self.initial_samples, self.max_level, self.initial_scenarios
        levels = Levels(*sizes, self.adaptive, self.antithetic, self.margin, exponent)
        errors = [float(getattr(problem, name, 0.0)) for name in ("value_error", "loss_error")]
        multiple, is_interrupted = normal_multiple(request.confidence), False
        driver = Driver(
            own, replace(request, budget=int(request.budget / share)), levels, multiple * math.hypot(*errors)
        )
        try:
            driver.run()
        except KeyboardInterrupt:
            if driver.state is None:
                raise
            is_interrupted = True
        sampler.progress("Levels", 1.0)
        found = outcome(driver, request.measures)
        details, note = sampling_note(problem)
        return replace(
            found,
            inner_samples=min(math.ceil(found.inner_samples * share), request.budget),
            details=found.details | details,
            notes=[*note, *found.notes],
            # `estimate` allows for the error of the problem that it was given.
            loss_margin=multiple * errors[1] * (own is not sampler),
            interrupted=is_interrupted,
        )

    def _prepared(self, sampler: Sampler, request: Request) -> tuple[Sampler, float]:
        """The sampler to use, and what one of its samples counts against the budget."""
        given, least = sampler.original, _LEAST_SAMPLES * self.initial_samples
        problem = self._subsampled(given)
        share = getattr(problem, "sample_share", 1.0) / getattr(given, "sample_share", 1.0)
        if self.subsampling is None and self.control_variates is None and request.budget < least * share:
            problem, share = given, 1.0
        own = sampler if problem is given else Sampler(problem, sampler.stream, sampler.workers, sampler.progress)
        if own.problem.parts and request.budget < least * share:
            needed = math.ceil(least * getattr(problem, "sample_share", 1.0))
            raise InputError(f"multilevel needs more inner samples for its first levels. Use budget={needed} or more")
        return own, share

    def _subsampled(self, problem: Problem) -> Problem:
        method, controls = self.subsampling, self.control_variates
        if isinstance(problem, Subsampled):
            if method is None and controls is None:
                return problem
            controls = problem.control_variates if controls is None else controls
            return Subsampled(problem, method or problem.method, control_variates=controls, milstein=problem.milstein)
        asks_nothing = method in (None, NONE) and not controls
        if asks_nothing and (subsampling_refusal(problem) or (method == NONE and controls is not None)):
            return problem
        if method is None and not subsampling_refusal(problem):
            # Control variates that were asked for are used, even where the book's own samples would do better.
            method = best_method(problem, checked_controls("", controls))
            if method is None and asks_nothing:
                return problem
        return Subsampled(problem, method or NONE, control_variates=controls)
