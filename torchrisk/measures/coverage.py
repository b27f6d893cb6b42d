"""Tests of forecasts: Kupiec's, Christoffersen's and Basel's for VaR, and Acerbi and Szekely's for ES."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

BASEL_DAYS = 250
_TAIL_PARTS, _DRAWS = 50, 20_000

Doubles = NDArray[np.float64]


class Ratio(NamedTuple):
    """A statistic, and the chance of one so far off if the forecasts are right."""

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


def exact_p_values(exceptions: ArrayLike, level: float) -> dict[str, float]:
    """Those of the three tests, by name, with no approximation.

    Each ratio rests on a series' exceptions, their runs and its two ends, and the series of each kind can be counted.
    """
    hits, chance = np.asarray(exceptions, dtype=bool), 1 - level
    days, mean = len(hits), len(hits) * chance
    spread = 40 + 12 * math.sqrt(mean)
    counts = np.unique([*range(max(int(mean - spread), 0), min(int(mean + spread), days) + 1), hits.sum()])
    observed = kupiec(hits, level).statistic, independence(hits).statistic
    ones, runs, first, last = np.meshgrid(counts, np.arange(counts.max() + 1), (0, 1), (0, 1), sparse=True)
    zeros, gaps = days - ones, runs + 1 - first - last
    logs = _log_splits(ones, runs) + _log_splits(zeros, gaps) + ones * math.log(chance) + zeros * math.log(level)
    is_possible = np.isfinite(logs) & (runs >= np.maximum(first, last))
    ones, zeros, runs, gaps, first, last = (
        np.broadcast_to(own, logs.shape)[is_possible] for own in (ones, zeros, runs, gaps, first, last)
    )

    def fit(count: Doubles, other: Doubles) -> Doubles:
        return special.xlogy(count, count) + special.xlogy(other, other) - special.xlogy(count + other, count + other)

    rate = 2 * (fit(ones, zeros) - ones * math.log(chance) - zeros * math.log(level))
    pairs = zeros - gaps, runs - first, runs - last, ones - runs
    ties = 2 * (fit(*pairs[:2]) + fit(*pairs[2:]) - fit(pairs[0] + pairs[2], pairs[1] + pairs[3]))
    tests = {"kupiec": (rate, observed[0]), "independence": (ties, observed[1])}
    tests["conditional_coverage"] = rate + ties, sum(observed)
    chances = np.exp(logs[is_possible])
    return {name: min(float(chances[ratios >= own - 1e-7].sum()), 1.0) for name, (ratios, own) in tests.items()}


def tails_of(losses: Doubles, levels: Sequence[float]) -> list[Doubles]:
    """For each level the VaR of equally likely `losses`, and then their means in equal parts of the tail beyond it."""
    sizes = [round((1 - level) * len(losses), 9) for level in levels]
    first = max(len(losses) - int(max(sizes)) - 1, 0)
    worst = np.sort(np.partition(losses, first)[first:])[::-1]
    totals, tails = np.concatenate([[0.0], worst.cumsum()]), []
    for size in sizes:
        # Where the level falls between two losses, either is a quantile.
        var = (worst[min(int(size), len(worst) - 1)] + worst[math.ceil(size) - 1]) / 2
        parts = np.interp(np.arange(_TAIL_PARTS + 1) * (size / _TAIL_PARTS), np.arange(len(totals)), totals)
        tails.append(np.concatenate([[var], (parts[1:] - parts[:-1]) * (_TAIL_PARTS / size)]))
    return tails


def acerbi_szekely(losses: Doubles, var: Doubles, tails: Doubles, level: float) -> Ratio:
    """Their second statistic, which is 0 on average and below that where ES is too low, and the chance of one so low.

    That chance is simulated from each date's forecast of its tail, in equally likely parts [dates, parts].
    """
    shares, generator = tails / tails.mean(axis=1, keepdims=True), np.random.default_rng(0)
    observed = float((losses * (losses > var) / tails.mean(axis=1)).sum())
    counts = generator.binomial(len(losses), 1 - level, _DRAWS)
    drawn = np.concatenate([[0.0], generator.choice(shares.ravel(), counts.sum()).cumsum()])
    totals = np.diff(drawn[np.concatenate([[0], counts.cumsum()])])
    return Ratio(1 - observed / (len(losses) * (1 - level)), (1 + int((totals >= observed).sum())) / (1 + _DRAWS))


def _log_splits(count: NDArray[np.int64], runs: NDArray[np.int64]) -> Doubles:
    """The log of the number of ways to cut so many days into so many runs."""
    is_possible = (runs >= 1) & (runs <= count)
    terms = [special.gammaln(np.where(is_possible, own, 1)) for own in (count, runs, count - runs + 1)]
    return np.where(is_possible | ((count == 0) & (runs == 0)), terms[0] - terms[1] - terms[2], -np.inf)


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
