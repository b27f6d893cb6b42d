"""Which levels to sum, and how many scenarios each should have: section 4.2."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchrisk.estimators.multilevel.readings import Span
from torchrisk.estimators.multilevel.tallies import DIFFERENCE, FINE, Floats

# By these factors every half-width may miss its aim, when the budget allows no better.
_SHORTFALLS = np.concatenate([np.geomspace(1, 4, 100, endpoint=False), np.geomspace(4, 1e6, 150)])[:, None]
# A level further than this below the finest is left out of the choice.
_MOST_SPARE_LEVELS = 2


class Demand(NamedTuple):
    """A half-width: the finest level's bias, plus the root of the sum of the levels' variances over their scenarios."""

    variances: Floats
    """[2, levels]"""
    biases: Floats
    """[levels + 1]"""
    aim: float | None
    """None for as narrow as the budget allows."""


class Plan(NamedTuple):
    span: Span
    """It may end one level beyond those that there are."""
    counts: Floats
    """Scenarios in all [levels], with zeros outside the span."""


def plan(demands: Sequence[Demand], held: Floats, costs: Floats, overhead: float, budget: float, deeper: bool) -> Plan:
    """The cheapest way to meet the demands, or the nearest that `budget` more samples can come.

    A level has `held` scenarios, each of which `costs` samples [levels], and as much work again as `overhead`
    samples. It is given scenarios as sqrt(variance / work), so the total work goes as the square of the sum of
    sqrt(variance x work). The start that makes this least is the paper's criterion (4.5), here less what is held.
    """
    top = len(held) - 1
    variances, biases = np.stack([_extended(d.variances) for d in demands]), np.stack([d.biases for d in demands])
    costs = np.append(costs, costs[-1] * np.clip(costs[-1] / costs[-2], 2, 4))
    held, work = np.append(held, 0), costs + overhead
    ends = range(max(top - _MOST_SPARE_LEVELS, 0), top + 1 + deeper)
    options = {
        (span := Span(start, finest)): _shares(variances, work, span) for finest in ends for start in range(finest + 1)
    }
    total = budget + held @ costs
    best = np.min([np.sqrt(shares @ costs / total) + biases[:, span.finest] for span, shares in options.items()], 0)
    aims = np.array([demand.aim or own for demand, own in zip(demands, best, strict=True)])

    ranked = []
    for span, shares in options.items():
        room = _SHORTFALLS * aims - biases[:, span.finest]
        counts = (shares / np.maximum(room, 1e-100)[..., None] ** 2).max(axis=1)
        extra = np.maximum(counts - held, 0)
        first = min(int(((extra @ costs > budget) | (room < 0).any(axis=1)).sum()), len(counts) - 1)
        ranked.append((first, extra[first] @ work, Plan(span, counts[first, :-1])))
    return min(ranked, key=lambda option: option[:2])[2]


def _shares(variances: Floats, work: Floats, span: Span) -> Floats:
    """The scenarios [demands, levels] that give a standard error of one for the least work."""
    used = np.zeros_like(variances[:, FINE])
    used[:, span.start : span.finest + 1] = variances[:, DIFFERENCE, span.start : span.finest + 1]
    used[:, span.start] = variances[:, FINE, span.start]
    return np.sqrt(used / work) * np.sqrt(used * work).sum(axis=1, keepdims=True)


def _extended(variances: Floats) -> Floats:
    """With a guess for the next level, where a correction's variance is half as large or less."""
    before, last = variances[DIFFERENCE, -2:]
    following = last * np.clip(last / max(before, 1e-300), 1 / 8, 1 / 2)
    return np.column_stack([variances, [variances[FINE, -1], following]])
