"""How implied vols moved on each past day: from their own history, or by a rule from that day's return."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrisk.times import TRADING_DAYS

Doubles = NDArray[np.float64]

# benchmarks/vols.py fits these to the S&P 500 and the VIX. With z a day's return in deviations, the log of a month's
# implied vol changes by SLOPE z + BEND (|z| - its mean), and by a residual whose variance is CALM^2 + (STORMY z)^2.
SLOPE, BEND, CALM, STORMY = -0.059, 0.011, 0.033, 0.025
TAILS = 0.5
"""A day's residual is the sinh of so much of a normal."""
GROWTH = 0.4
"""Vols revert, so their change grows as this power of the days."""
DAILY = math.sqrt(SLOPE**2 + BEND**2 * (1 - 2 / math.pi) + CALM**2 + STORMY**2)
"""The deviation of the whole change."""
FEWEST_CHANGES = 60
_MOST_DEVIATIONS = 10.0


class VolDays(NamedTuple):
    """Changes of the log of a month's implied vol, rescaled to today. Arrays are [dates, symbols]."""

    changes: Doubles
    variances: Doubles
    """Of what the rule leaves to chance. They are zero for a symbol with a history."""
    is_observed: NDArray[np.bool_]
    """Whether it has one [symbols]."""

    @property
    def deviations(self) -> Doubles:
        """Of one period's change [symbols]. It is zero where vols are still."""
        return np.sqrt((self.changes**2 + self.variances).mean(axis=0))


def by_rule(shocks: Doubles, frequency: float, is_pair: NDArray[np.bool_]) -> VolDays:
    """From returns in deviations [dates, symbols], of which there are so many a year.

    One currency's fall is the other's rise, so a pair's vol moves as much, but with no slope.
    """
    scores, scale = shocks.clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS), (TRADING_DAYS / frequency) ** GROWTH
    changes = scale * (SLOPE * ~is_pair * scores + BEND * np.abs(scores))
    variances = scale**2 * (CALM**2 + (STORMY**2 + SLOPE**2 * is_pair) * scores**2)
    return VolDays(changes - changes.mean(axis=0), variances, np.zeros(shocks.shape[1], bool))


def usual_move(years: float) -> float:
    """The deviation of the log of a month's implied vol over so long, by the rule."""
    return DAILY * (years * TRADING_DAYS) ** GROWTH


def residuals(normals: Tensor, days: float) -> Tensor:
    """With a variance of 1, and tails that thin out over more days."""
    tails = TAILS / math.sqrt(max(days, 1))
    return torch.sinh(normals * tails) / math.sqrt(math.expm1(2 * tails**2) / 2)
