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
    most = fixed_pool or _MOST_POOL
    growths = [
        _growths(interval, errors, tolerance, is_full=last.scenarios >= most)
        for interval, errors in figures
        if interval.half_width > tolerance * abs(interval.estimate)
        and not (interval.low <= 0 <= interval.high and last.budget >= _HOPELESS)
    ]
    outer, inner = (min(max(column), _MOST_GROWTH) for column in zip((1.0, 1.0), *growths, strict=True))
    scenarios = min(last.scenarios << math.ceil(math.log2(outer)), most)
    budget = int(last.budget * (max(inner, 1.5) if inner > 1 else 1))
    size = Size(left if budget > left / 2 else budget, scenarios)
    is_needed = scenarios > last.scenarios or budget > last.budget
    return size if is_needed and size.budget >= last.budget else None


def _growths(interval: Interval, errors: ErrorSplit, tolerance: float, *, is_full: bool) -> tuple[float, float]:
    """By how much the pool and the budget should grow for an interval that is too wide."""
    # No round shrinks the error of today's value, or that of a full pool.
    fixed, allowed = math.hypot(errors.value, errors.outer * is_full), tolerance * abs(interval.estimate)
    outer, inner = errors.outer * (not is_full), errors.inner + errors.bias
    if fixed >= allowed and outer + inner <= fixed / 2:
        return 1.0, 1.0
    aim = max(math.sqrt(max(allowed**2 - fixed**2, 0)), fixed / 4, 1e-300)
    outer, inner = (min(error / aim / 0.55, _MOST_GROWTH) for error in (outer, inner))
    # Sobol nets make the inner error fall faster than the root of the samples.
    return (outer**2, inner**1.7) if max(outer, inner) > 1 else (2.0, 2.0)
