"""Chances that a drifting Brownian motion stays above zero in a window of time and ends above a level.

The motion starts at `start`, with `drift` and `variance` a year. All follow from the reflection
principle: paths that touch zero are paths from -start, weighted by exp(-2 drift start / variance).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.formulas import bivariate_normal_cdf, normal_cdf
from torchrisk.tensors import exp, root

# Phi(-30) is far from underflow, and until then the reflection's weight is at most exp(450).
_FAR = 30.0


class Motion(NamedTuple):
    start: Tensor
    drift: Tensor
    variance: Tensor


def watched_throughout(motion: Motion, level: Tensor, end: Tensor) -> Tensor:
    """P(above zero until `end`, and above `level` then). Neither the start nor the level is negative."""
    start, shift, deviation = motion.start, motion.drift * end, root(motion.variance * end)
    direct, mirrored = (start + shift - level) / deviation, (shift - start - level) / deviation
    weight = exp((start * (-2 * shift / deviation**2)).clamp(max=_FAR**2 / 2))
    near = weight * normal_cdf(mirrored.clamp(min=-_FAR))
    # At a tiny vol the weight overflows while Phi underflows: join their exponents, and use Mills' ratio.
    x = (-mirrored).clamp(min=_FAR)
    q = 1 / (x * x)
    mills = (1 - q * (1 - 3 * q * (1 - 5 * q))) / (x * math.sqrt(2 * math.pi))
    far = mills * exp(-0.5 * direct**2 - start * (2 * level / deviation**2))
    return normal_cdf(direct) - torch.where(mirrored > -_FAR, near, far)


def paid_at_touch(motion: Motion, rate: Tensor, end: Tensor) -> Tensor:
    """The value of 1 that is paid at the first touch before `end`. Discounting is the same as another drift."""
    start, drift, variance = motion
    steeper = root(drift**2 + 2 * rate * variance)
    decay = torch.where(drift < 0, 2 * rate / (steeper + drift.abs()), (steeper + drift) / variance.clamp(min=1e-24))
    survival = watched_throughout(Motion(start, -steeper, variance), torch.zeros_like(drift), end) * (start > 0)
    return exp((-start * decay).clamp(-(_FAR**2) / 2, _FAR)) * (1 - survival)


def watched_until(motion: Motion, level: Tensor, end: Tensor, until: Tensor) -> Tensor:
    """P(above zero until `until`, and above `level` at `end`). The start is not negative."""
    return _two_dates(motion, level, end, until, sign=1)


def watched_since(motion: Motion, level: Tensor, end: Tensor, since: Tensor) -> Tensor:
    """P(above zero from `since` to `end`, and above `level` then). The level is not negative."""
    return _two_dates(motion, level, end, since, sign=-1)


def _two_dates(motion: Motion, level: Tensor, end: Tensor, middle: Tensor, sign: int) -> Tensor:
    start, drift, variance = motion
    early, late = root(variance * middle), root(variance * end)
    angle = torch.atan2(root(end - middle), root(middle))
    direct = bivariate_normal_cdf((start + drift * middle) / early, (start + drift * end - level) / late, angle, 1)
    first, second = sign * (drift * middle - start) / early, (drift * end - start - level) / late
    weight = exp((-2 * drift * start / variance).clamp(max=_FAR**2 / 2))
    return direct - (weight * bivariate_normal_cdf(first, second, angle, sign)).clamp(min=0).minimum(direct)
