"""Whether and how a book is best subsampled."""

from collections.abc import Sequence
from typing import Any

from torchrisk.simulation.subsampling.families import FORMULA
from torchrisk.simulation.subsampling.pilot import Pilot, pilot
from torchrisk.simulation.subsampling.schedules import METHODS, schedules, variance, whole_book
from torchrisk.simulation.subsampling.sums import costs

# A typical scenario is sampled until its noise is this share of the loss's variance, and at least so many times.
_NOISE_SHARE, _FEWEST_SAMPLES = 0.2, 4
# A book's own samples are the simpler, and where it has none, its loss is integrated over Sobol points.
_OWN_ADVANTAGE, _EXACT_ADVANTAGE = 1.5, 20.0


def best_method(problem: Any, controls: Sequence[str]) -> str | None:
    """The method that resolves a scenario's loss for the least work, or None if the book's own samples do.

    Work is counted, not timed, so that the choice is the same on every machine.
    """
    found = pilot(problem, controls)
    noise = _NOISE_SHARE * found.loss_variance

    def total(sample: float, scenario: float, spread: float) -> float:
        return scenario + sample * max(spread / max(noise, 1e-6 * spread, 1e-300), _FEWEST_SAMPLES)

    scenario = costs(found.book, found.families, whole_book(found.families)).scenario
    works: dict[str | None, float] = {None: scenario / _EXACT_ADVANTAGE}
    if problem.parts:
        works[None] = total(_own_cost(found), scenario, found.own_variance) / _OWN_ADVANTAGE
    for method in METHODS if found.families else ():
        chosen = schedules(method, found.families, found.sizes, None)
        sample, scenario, _ = costs(found.book, found.families, chosen)
        works[method] = total(sample, scenario, found.tail_factor * sum(map(variance, chosen, found.sizes)))
    return min(works, key=works.__getitem__)


def _own_cost(found: Pilot) -> float:
    """Of one of the book's own samples: a price at each date of each position, and its payoff."""
    return sum(len(family) * family.size for family in found.book.families if family.route != FORMULA)
