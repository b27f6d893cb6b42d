"""Numbers, rounded to the digits that their intervals support."""

import math

from torchrisk.estimators.result import Estimate


def rounded(estimate: float, low: float, high: float) -> tuple[str, str, str]:
    """The three numbers, to two digits of the interval's half-width, and at most eight digits.

    >>> rounded(123456.789, 123300.1, 123613.4)
    ('123,457', '123,300', '123,613')
    """
    size = max(abs(estimate), abs(low), abs(high))
    step = max((high - low) / 2, size * 1e-6)
    decimals = min(max(1 - math.floor(math.log10(step)), 0), 14) if step > 0 else 0
    first, second, third = (f"{value:z,.{decimals}f}" for value in (estimate, low, high))
    return first, second, third


def caption(estimate: Estimate) -> str:
    """A measure with its interval, on one line."""
    value, low, high = rounded(estimate.estimate, estimate.low, estimate.high)
    return f"{estimate.label}: {value} ({low} to {high})"
