"""The multilevel estimator's settings, and a run from request to outcome."""

import math
from dataclasses import replace

from torchrisk.errors import InputError, flag, number, whole_number
from torchrisk.estimators.base import Estimator, Outcome, Request
from torchrisk.estimators.multilevel.driver import Driver, State
from torchrisk.estimators.multilevel.levels import Levels
from torchrisk.estimators.multilevel.report import fitted_rates, level_tables, rates_note
from torchrisk.estimators.multilevel.survey import AT_LEVEL
from torchrisk.estimators.result import SAMPLING, SAMPLING_AND_BIAS
from torchrisk.measures import normal_multiple
from torchrisk.measures.expectations import MeanOf
from torchrisk.simulation import Sampler

# Times `initial_samples`: a survey and two levels.
_LEAST_BUDGET = 500


class Multilevel(Estimator):
    """Sums a coarse estimate from many scenarios, and corrections from ever fewer with ever more inner samples.

    Level l takes `initial_samples` 4^l inner samples. If `adaptive`, a scenario far from the measures' thresholds
    takes as few as `initial_samples` 2^l; `margin` and `exponent` are C and r of that rule. With `antithetic`, the
    coarse estimate is averaged over all sections of the fine one's samples. A level opens with
    `initial_scenarios`, and there is none beyond `max_level`.
    """

    name = "multilevel"
    takes_tolerance = True

    def __init__(
        self,
        *,
        adaptive: bool = True,
        antithetic: bool = True,
        initial_samples: int = 2,
        initial_scenarios: float = 1024,
        max_level: int = 12,
        margin: float = 3.0,
        exponent: float | None = None,
    ) -> None:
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
        least = _LEAST_BUDGET * self.initial_samples
        if request.budget < least:
            raise InputError(f"multilevel needs more than {request.budget:,} inner samples. Use budget={least} or more")

    def run(self, sampler: Sampler, request: Request) -> Outcome:
        self.check_problem(sampler, request)
        sizes = self.initial_samples, self.max_level, self.initial_scenarios
        levels = Levels(*sizes, self.adaptive, self.antithetic, self.margin, self.exponent or 1.5)
        margin = normal_multiple(request.confidence) * float(getattr(sampler.original, "value_error", 0.0))
        driver = Driver(sampler, request, levels, margin)
        try:
            driver.run()
        except KeyboardInterrupt:
            if driver.state is None:
                raise
            return replace(self._outcome(driver, driver.state, request), interrupted=True)
        assert driver.state is not None
        sampler.progress("Levels", 1.0)
        return self._outcome(driver, driver.state, request)

    def _outcome(self, driver: Driver, state: State, request: Request) -> Outcome:
        share = 1.0
        tables = level_tables(state, share)
        rates = [fitted_rates(table) for table in tables]
        finest, is_adaptive = len(state.tallies) - 1, driver.ladder.levels.focus is not None
        readings, warnings = [state.readings[measure] for measure in request.measures], []
        if not state.converges:
            limit = "estimator.max_level" if finest == self.max_level else "the budget"
            warnings.append(
                f"The levels have not converged by level {finest}, so the bias is unknown, and may be far beyond the "
                f"intervals. Raise {limit}."
            )
        elif driver.is_limited:
            warnings.append(f"The bias at level {finest} is too large for the tolerance. Raise estimator.max_level.")
        return Outcome(
            [reading.interval for reading in readings],
            state.distribution(),
            math.ceil(driver.ladder.samples * share),
            driver.ladder.scenarios,
            SAMPLING_AND_BIAS if state.converges else SAMPLING,
            {
                "start_level": state.span.start,
                "finest_level": state.span.finest,
                "adaptive": is_adaptive,
                "rates": rates,
            },
            warnings,
            [reading.test.biases[state.span.finest].estimate for reading in readings] if state.converges else None,
            note="widened by noise away from the measures" if is_adaptive else None,
            notes=list(map(rates_note, state.readings, rates)),
            tables=tables,
        )
