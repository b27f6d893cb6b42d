"""`Auto`: runs rounds until the budget is spent, the tolerance is met or the user stops it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from torchrisk.errors import InputError, whole_number
from torchrisk.estimators.auto import schedule
from torchrisk.estimators.auto.fitting import DenseSplines, design
from torchrisk.estimators.auto.intervals import figure
from torchrisk.estimators.auto.outcome import loss_distribution, outcome_of
from torchrisk.estimators.auto.rounds import RoundResult, Rounds, fit_budget
from torchrisk.estimators.auto.schedule import Size
from torchrisk.estimators.base import Estimator, Outcome, Request, require_measures, shared_margins, with_shift
from torchrisk.measures import ExpectedShortfall, ValueAtRisk
from torchrisk.measures.expectations import MeanOf
from torchrisk.proxies import Basis, Network, Splines
from torchrisk.simulation import Sampler
from torchrisk.training.fitting import Fitter

_LEAST_BUDGET = 1000


class Auto(Estimator):
    """Fits a proxy, integrates it, and corrects it by nested sampling where its errors could change a measure.

    The intervals hold however poor the `proxy` is, which is a basis or a `Network()` and by default splines: a poor
    one only widens them. `scenarios` fixes how many the proxy is integrated over.

    >>> from torchrisk import GaussianProblem, estimate
    >>> round(estimate(GaussianProblem(), ValueAtRisk(0.99), estimator=Auto(), budget=1e5)["var"].estimate, 1)
    2.3
    """

    name = "auto"
    always_runs = True
    takes_tolerance = True

    def __init__(
        self,
        *,
        proxy: Basis | Network | None = None,
        scenarios: float | None = None,
        trainer: Mapping[str, Any] | None = None,
    ) -> None:
        is_default = proxy is None or (type(proxy) is Splines and proxy.knots is None)
        self.fitter = Fitter(DenseSplines() if is_default else proxy, True, trainer)
        self.scenarios = None
        if scenarios is not None:
            count = whole_number("estimator.scenarios", scenarios, least=4096, most=2**26)
            self.scenarios = 1 << (count - 1).bit_length()

    def check(self, request: Request) -> None:
        require_measures(self.name, request, (ValueAtRisk, ExpectedShortfall, MeanOf), "it cannot correct it")
        if request.budget < _LEAST_BUDGET:
            raise InputError(f"{self.name} needs a budget of at least {_LEAST_BUDGET}, not {request.budget}")

    def check_problem(self, sampler: Sampler, request: Request) -> None:
        if sampler.problem.parts and isinstance(self.fitter.recipe, Basis):
            design(sampler, self.fitter.recipe, None, fit_budget(request.budget))

    def prepare(self) -> None:
        if isinstance(self.fitter.recipe, Network):
            self.fitter.prepare()

    def run(self, sampler: Sampler, request: Request) -> Outcome:
        rounds, best, interrupted = Rounds(sampler, request, self.fitter), None, False
        try:
            for reached in self._course(sampler, request, rounds):
                # A round that has only begun is worth less than the whole one before it.
                if best is None or _corrected_by(reached) >= 0.9 * _corrected_by(best):
                    best = reached
        except KeyboardInterrupt:
            if best is None:
                raise
            interrupted = True
        assert best is not None
        return replace(outcome_of(best, rounds, sampler, request, self.fitter), interrupted=interrupted)

    def _course(self, sampler: Sampler, request: Request, rounds: Rounds) -> Iterator[RoundResult]:
        """Everything that is reached on the way."""
        is_exact = not sampler.problem.parts

        def size_of(budget: int) -> Size:
            pool = schedule.pool_for(2 * budget, 1) if is_exact else schedule.pool_for(budget, sampler.scenario_cost)
            return Size(0 if is_exact else budget, self.scenarios or pool)

        if request.tolerance is None:
            for budget in schedule.budgets_within(request.budget)[-1 if is_exact else 0 :]:
                yield from rounds.run(*size_of(request.budget if is_exact else budget))
            return
        size: Size | None = size_of(schedule.first_budget(request.budget) // (4 if is_exact else 1))
        margin = shared_margins(sampler.original, request.confidence)[1]
        while size is not None:
            for reached in rounds.run(*size):
                yield reached
            distribution, figures = loss_distribution(reached), []
            for measure in request.measures:
                own = figure(measure, reached.pool, reached.correction, request.confidence)
                interval, value = with_shift(own.interval, measure, distribution, margin)
                figures.append((interval, replace(own.errors, value=value)))
            left = request.budget - rounds.inner_samples
            size = schedule.next_size(size, figures, request.tolerance, left, self.scenarios)


def _corrected_by(reached: RoundResult) -> int:
    return 0 if reached.correction is None else reached.correction.inner_samples
