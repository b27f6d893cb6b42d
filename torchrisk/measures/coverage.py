"""Tests of a series of VaR exceptions: Kupiec's, Christoffersen's and the Basel traffic light."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

BASEL_DAYS = 250


class Ratio(NamedTuple):
    """A likelihood ratio, and the chance of one so large if the forecasts are right."""

    statistic: float
    p_value: float


def kupiec(exceptions: ArrayLike, level: float) -> Ratio:
    """Whether the share of exceptions is 1 - `level`."""
    hits = np.asarray(exceptions, dtype=bool)
    counts = np.array([hits.sum(), (~hits).sum()])
    return _ratio(_best_fit(counts) - special.xlogy(counts, [1 - level, level]).sum(), 1)


def independence(exceptions: ArrayLike) -> Ratio:
    """Christoffersen's: whether an exception is as likely after another as after none."""
    hits = np.asarray(exceptions, dtype=int)
    pairs = np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2)
    return _ratio(_best_fit(pairs[0]) + _best_fit(pairs[1]) - _best_fit(pairs.sum(axis=0)), 1)


def conditional_coverage(exceptions: ArrayLike, level: float) -> Ratio:
    """Christoffersen's test of both at once."""
    return _ratio((kupiec(exceptions, level).statistic + independence(exceptions).statistic) / 2, 2)


def traffic_light(exceptions: int, days: int, level: float) -> str:
    """Yellow from a 95% chance of no more exceptions than these, and red from 99.99%.

    >>> [traffic_light(count, 250, 0.99) for count in (4, 5, 9, 10)]
    ['green', 'yellow', 'yellow', 'red']
    """
    chance = special.bdtr(exceptions, days, 1 - level) if exceptions else 0.0
    return "green" if chance < 0.95 else "yellow" if chance < 0.9999 else "red"


def _best_fit(counts: ArrayLike) -> float:
    """The greatest log likelihood of these counts of two outcomes."""
    counts = np.asarray(counts)
    return float(special.xlogy(counts, counts / max(counts.sum(), 1)).sum())


def _ratio(gain: float, degrees: int) -> Ratio:
    statistic = max(2 * float(gain), 0.0)
    return Ratio(statistic, float(special.chdtrc(degrees, statistic)))
