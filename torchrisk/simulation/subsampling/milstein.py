"""Milstein's scheme, made unbiased by a random level: section 3.3."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrisk.noise import Noise, Stream
from torchrisk.simulation.subsampling.pricing import Pricing

LEVEL_ODDS = 8
"""Against one more level. It has 4 times the steps and a 16th of the variance, and the best odds lie midway."""

# The last level's bias is 4^-10 of one step's, which is as small as float32's rounding.
_LAST_LEVEL, _MOST_STEPS = 10, 2**22


def add_corrections(draws: Tensor, pricing: Pricing, signs: Sequence[int], noise: Noise) -> Tensor:
    """Adds to some of the `draws`, which took one step between dates, a finer level's correction over its chance.

    A path from today is taken for each of `signs`. The levels are drawn on the host, so that no device is asked
    how many there are of each.
    """
    tables, host = pricing.tables, np.random.default_rng(noise.seed())
    fresh = Stream(noise.seed(), (), torch.float64, tables.device).noise()
    last = min(_LAST_LEVEL, int(math.log(_MOST_STEPS / (tables.steps * len(tables.assets)), 4)))
    places = np.flatnonzero(host.random(draws.numel(), np.float32) < 1 / LEVEL_ODDS)
    levels = host.geometric(1 - 1 / LEVEL_ODDS, len(places)).clip(max=last)
    for level in np.flatnonzero(np.bincount(levels)).tolist():
        chosen = torch.from_numpy(places[levels == level]).to(tables.device, non_blocking=True)
        chance = LEVEL_ODDS**-level * (1 if level == last else 1 - 1 / LEVEL_ODDS)
        corrections = correction(Pricing(tables, pricing.picks.some(chosen)), signs, level, fresh)
        draws.view(-1).index_add_(0, chosen, corrections.flatten().to(draws.dtype), alpha=1 / chance)
    return draws


def correction(pricing: Pricing, signs: Sequence[int], level: int, noise: Noise) -> Tensor:
    """A draw with 4^level steps between dates, less the same with a quarter as many. `noise` should be float64."""
    picks, split = pricing.picks, len(pricing.before.drifts) if signs else 0

    def draw(normals: Tensor) -> Tensor:
        after = pricing.after.milstein(normals[:, split:])
        befores = [pricing.before.milstein(normals[:, :split], sign) for sign in signs]
        today = pricing.payoff_from_today(pricing.spots, befores, after) / len(signs) if signs else 0.0
        return (today - pricing.payoff_from_horizon(after)).expand(picks.shape)

    fine = pricing.correlated(picks.normals(noise, 4**level, split + len(pricing.after.drifts), len(pricing.spots)))
    return draw(fine) - draw(fine.unflatten(0, (-1, 4)).sum(dim=1) / 2)
