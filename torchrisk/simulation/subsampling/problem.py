"""A book whose inner samples price only some of its positions."""

from collections.abc import Iterable
from typing import Any, cast

from torch import Tensor

from torchrisk.errors import InputError, one_of, whole_number
from torchrisk.noise import Noise
from torchrisk.pricing.grid_values import GridError
from torchrisk.simulation.problem import Problem
from torchrisk.simulation.subsampling.families import MILSTEIN
from torchrisk.simulation.subsampling.pilot import pilot, subsampling_refusal
from torchrisk.simulation.subsampling.schedules import METHODS, RANDOM, schedules
from torchrisk.simulation.subsampling.sums import SummedProblem, TermSum, costs
from torchrisk.simulation.subsampling.terms import CONTROL_VARIATES


class Subsampled(SummedProblem):
    """The same loss as a book's `problem`, from cheaper or less noisy inner samples. Any estimator can run on it.

    With the `method` "random", a sample prices about `draws` positions, drawn by their size over the root of their
    cost. "stratified" prices every position, the larger ones several times, "mixed" the largest always and the
    rest at random, and "none" each once. A sample counts against a budget as its `sample_share` of the book.

    `control_variates` are any of "delta", "antithetic" and "shared_paths", by default all. The positions whose ids
    are in `milstein` are priced by Milstein's scheme, made unbiased by a random level.

    >>> from torchrisk.simulation import LargeBook
    >>> Subsampled(LargeBook(2000)).sample_share < 0.05
    True
    """

    def __init__(
        self,
        problem: Problem,
        method: str = RANDOM,
        *,
        control_variates: Iterable[str] | None = None,
        draws: int | None = None,
        milstein: Iterable[str] = (),
    ) -> None:
        self.method = one_of("subsampling", method, METHODS)
        self.control_variates = checked_controls("control_variates", control_variates)
        self.milstein = (milstein,) if isinstance(milstein, str) else tuple(map(str, milstein))
        draws = None if draws is None else whole_number("draws", draws, most=2**24)
        self.problem: Any = cast(Any, problem.problem if isinstance(problem, Subsampled) else problem)
        if reason := subsampling_refusal(self.problem):
            raise InputError(f"subsampling and control_variates do not apply to this problem: {reason}. Remove them")
        found = pilot(self.problem, self.control_variates, self.milstein)
        chosen = schedules(method, found.families, found.sizes, draws)
        self.device, self.dtype = self.problem.device, self.problem.dtype
        self._sum = TermSum(found.book, found.families, chosen, self.dtype, self.device)
        self.parts, self.width, self.draws = self._sum.parts, self._sum.width, self._sum.draws
        sample, scenario, self.sample_share = costs(found.book, found.families, chosen)
        self.scenario_cost, self.scenario_width = scenario / max(sample, 1), 4 * found.scenarios.shape[1]
        self.has_heavy_tails = any(family.route == MILSTEIN for family in found.book.families)
        self.value, self.value_error, self.loss_error = self.problem.value, self.problem.value_error, found.loss_error
        self.risk_warnings = getattr(self.problem, "risk_warnings", ())
        self.warnings, self.grid_error = self.problem.warnings, getattr(self.problem, "grid_error", GridError())

    def scenarios(self, count: int, noise: Noise) -> Tensor:
        return self.problem.scenarios(count, noise)


def checked_controls(key: str, names: Iterable[str] | None) -> tuple[str, ...]:
    """All three if there is no list."""
    if names is None:
        return CONTROL_VARIATES
    if not isinstance(names, Iterable):
        raise InputError(f"{key} must be a list such as [delta,shared_paths], or [] for none, not {names!r}")
    given = [
        one_of("control variate", name, CONTROL_VARIATES) for name in ([names] if isinstance(names, str) else names)
    ]
    return tuple(name for name in CONTROL_VARIATES if name in given)
