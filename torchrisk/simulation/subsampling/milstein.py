"""Milstein's scheme, made unbiased by a random level: section 3.3."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.models import Interval, Move, Process
from torchrisk.noise import Noise, Stream
from torchrisk.simulation.subsampling.legs import Legs

LEVEL_ODDS = 8
"""Against one more level. It has 4 times the steps and a 16th of the variance, and the best odds lie midway."""

# The last level's bias is 4^-10 of one step's, which is as small as float32's rounding.
_LAST_LEVEL, _MOST_STEPS = 10, 2**22


class Milstein(Process):
    """GBM by that scheme, in as many substeps as the normals' last axis has."""

    def step(self, interval: Interval, factor: Any, normals: Sequence[Tensor]) -> Move:
        count, variance = normals[0].shape[-1], interval.deviation**2
        shocks = normals[0] * (interval.deviation / math.sqrt(count))[..., None]
        factors = (
            torch.addcmul(shocks, shocks, shocks, value=0.5) + (1 + (interval.growth - variance / 2) / count)[..., None]
        )
        return Move(factors.prod(dim=-1).clamp(min=1e-30).log(), variance)


def add_corrections(draws: Tensor, legs: Legs, signs: Sequence[int], noise: Noise) -> Tensor:
    """Adds to some of the `draws`, which took one step between dates, a finer level's correction over its chance.

    A path from today is taken for each of `signs`. The levels are drawn on the host, so that no device is asked
    how many there are of each.
    """
    paths, tables, host = legs.paths, legs.paths.tables, np.random.default_rng(noise.seed())
    fresh = Stream(noise.seed(), (), torch.float64, tables.device).noise()
    last = min(_LAST_LEVEL, int(math.log(_MOST_STEPS / (paths.steps * paths.channels), 4)))
    places = np.flatnonzero(host.random(draws.numel(), np.float32) < 1 / LEVEL_ODDS)
    levels = host.geometric(1 - 1 / LEVEL_ODDS, len(places)).clip(max=last)
    for level in np.flatnonzero(np.bincount(levels)).tolist():
        chosen = torch.from_numpy(places[levels == level]).to(tables.device, non_blocking=True)
        chance = LEVEL_ODDS**-level * (1 if level == last else 1 - 1 / LEVEL_ODDS)
        corrections = correction(Legs(paths, legs.picks.some(chosen)), signs, level, fresh)
        draws.view(-1).index_add_(0, chosen, corrections.flatten().to(draws.dtype), alpha=1 / chance)
    return draws


def correction(legs: Legs, signs: Sequence[int], level: int, noise: Noise) -> Tensor:
    """A draw with 4^level steps between dates, less the same with a quarter as many. `noise` should be float64."""
    paths, picks, scheme = legs.paths, legs.picks, Milstein()
    split = paths.before.steps if signs else 0

    def draw(normals: Tensor) -> Tensor:
        onward, earlies = legs.onward(normals[split:], scheme), [sign * normals[:split] for sign in signs]
        today = legs.from_today(legs.today, earlies, normals[split:], onward, scheme) if signs else 0.0
        return (today - legs.from_horizon(onward)).expand(picks.shape)

    normals = picks.normals(noise, 4**level, split + paths.after.steps, paths.channels).movedim(0, -1)
    fine = paths.after.correlated(legs.later, normals)
    return draw(fine) - draw(fine.unflatten(-1, (-1, 4)).sum(dim=-1) / 2)
