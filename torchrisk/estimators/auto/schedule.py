"""How large each round is."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torchrisk.estimators.base import Interval
from torchrisk.estimators.result import ErrorSplit

_LEAST_POOL, _MOST_POOL = 2**14, 2**23
# What a pool may cost, in the time of so many inner samples for each of the budget's.
_POOL_COST = 32
_FIRST_BUDGET = 2**17
_PREVIEW_SHARE = 64
_MOST_GROWTH = 32
_HOPELESS = 2**24


class Size(NamedTuple):
    budget: int
    scenarios: int


def pool_for(budget: int, scenario_cost: float) -> int:
    """A power of two: at least half the budget, or less where scenarios are dear."""
    wanted = budget * min(0.5, _POOL_COST / max(scenario_cost, 1))
    return min(max(1 << math.ceil(math.log2(wanted)), _LEAST_POOL), _MOST_POOL)


def budgets_within(budget: int) -> list[int]:
    """One round, after small ones if it is long, so that an interrupted run has something to show."""
    previews = [budget // _PREVIEW_SHARE]
    while previews[0] >= 2 * _FIRST_BUDGET:
        previews.insert(0, previews[0] // _PREVIEW_SHARE)
    return [*previews[1:], budget - sum(previews[1:])]


def first_budget(cap: int) -> int:
    """That of the first round of a run to a tolerance."""
    return _FIRST_BUDGET if cap >= 4 * _FIRST_BUDGET else cap


def next_size(
    last: Size, figures: Sequence[tuple[Interval, ErrorSplit]], tolerance: float, left: int, fixed_pool: int | None
) -> Size | None:
    """The round that should meet the tolerance, or None if it is met or no round within `left` samples would help."""
    outer, inner, most = 1.0, 1.0, fixed_pool or _MOST_POOL
    for interval, errors in figures:
        allowed = tolerance * abs(interval.estimate)
        if interval.half_width <= allowed:
            continue
        if interval.low <= 0 <= interval.high and last.budget >= _HOPELESS:
            continue
        # No round shrinks the error of today's value. If it leaves no room, the rest need only be well below it.
        aim = max(math.sqrt(max(allowed**2 - errors.value**2, 0)), errors.value / 2, 1e-300)
        if math.hypot(errors.outer, errors.inner) + errors.bias > aim or errors.value < allowed:
            if last.scenarios >= most:
                aim = max(aim, errors.outer)
            outer = max(outer, min(errors.outer / (0.55 * aim), _MOST_GROWTH) ** 2)
            # Sobol nets make the inner error fall faster than the root of the samples.
            inner = max(inner, min((errors.inner + errors.bias) / (0.6 * aim), _MOST_GROWTH) ** 1.7)
    scenarios = min(last.scenarios << math.ceil(math.log2(min(outer, _MOST_GROWTH))), most)
    budget = int(last.budget * min(max(inner, 1.5 if inner > 1 else 1), _MOST_GROWTH))
    size = Size(left if budget > left / 2 else budget, scenarios)
    is_needed = scenarios > last.scenarios or budget > last.budget
    return size if is_needed and size.budget >= last.budget else None
