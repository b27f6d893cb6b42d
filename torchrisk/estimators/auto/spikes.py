"""Spikes of the loss's density so near a threshold that noisy means cannot tell on which side of it they are."""

import math
from typing import NamedTuple

import torch

from torchrisk.estimators.auto.correction import Correction
from torchrisk.estimators.auto.pool import Pool

_CELLS = 64
_NEIGHBOURS = 8


class Spike(NamedTuple):
    mass: float
    """The probability that may be on the wrong side."""
    shift: float
    """By how much a quantile within the spike may be out of place."""


def find_spike(pool: Pool, correction: Correction, threshold: float, reach: float) -> Spike:
    """The proxy has no noise, so a spike within `reach` shows as a step by which its tail departs from a cubic."""
    places = torch.linspace(-2, 2, _CELLS + 1, dtype=torch.float64)
    tails = pool.distribution.exceedance(threshold + reach * places)
    cubic, inner = torch.vander(places, 4), slice(_CELLS // 4, -_CELLS // 4)
    departures = (tails - cubic @ (torch.linalg.pinv(cubic) @ tails))[inner]
    chance = math.sqrt(float(tails[0] - tails[-1]) * pool.weight_near(threshold))
    mass = float(departures.max() - departures.min()) - chance
    if mass <= 0:
        return Spike(0.0, 0.0)
    cell = 4 * reach / _CELLS
    offset = reach * float(places[int(tails.diff().argmin())]) + cell / 2
    # The spike's own scenarios may be far less noisy than their neighbours, as where every option is dead.
    error = math.hypot(*correction.near(threshold + offset, _NEIGHBOURS))
    distance = max(abs(offset) - cell / 2, 0) / (2 * error + 1e-300)
    mass *= math.exp(-(min(distance, 30) ** 2) / 2)
    nearby = max(float(tails[inner][0] - tails[inner][-1]), mass, 1e-300)
    return Spike(mass, min(3 * mass / nearby, 1) * min(error, reach))
