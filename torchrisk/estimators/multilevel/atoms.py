"""The bias that an atom of the loss can leave, which the corrections need not show.

A capped payoff or a knocked-out barrier gives many scenarios one loss. Inner noise blurs that atom into a bump. Beside
a threshold the bump can stand still for a level or two, and adaptive counts even hold it there.
"""

import math
from collections.abc import Sequence

import numpy as np

from torchrisk.estimators.multilevel.bias import bias_test
from torchrisk.estimators.multilevel.tallies import Curve, Floats, Grid, Tally

# Noise over the scale of the tail that it makes is the normal law's hazard: 0.9 near the median, and 5 at 1 - 1e-6.
_WIDE_TAIL, _NARROW_TAIL = 0.9, 5.0
# The scale is read over a range of levels, which overstates it at the far end.
_ALLOWANCE = 1.25
# Of a normal bump: the weight within one deviation, less a third of that within three.
_PEAK = 0.35


def quantile_shifts(curve: Curve, grid: Grid, tallies: Sequence[Tally], level: float, variance: float) -> Floats:
    """How far each level's noise, and one more's, may have moved the quantile of `level` [levels + 1].

    Noise alone puts a tail about noise^2 / scale from its atom. A tail whose scale is much wider than the noise, or
    much narrower, is not made by it. `variance` is that of one inner sample.
    """
    tail = min(level, 1 - level)
    ends = np.array([tail / 2, min(2 * tail, 0.75)])
    low, high = sorted(curve.quantiles(ends if level < 0.5 else 1 - ends).tolist())
    scale = max((high - low) / math.log(ends[1] / ends[0]), 1e-300)
    noises = np.sqrt([variance * tally.noise_between(grid.nearest(low), grid.nearest(high)) for tally in tallies])
    noises = np.append(noises, noises[-1] / 2)
    return _ALLOWANCE * (noises * (_WIDE_TAIL * scale < noises) * (noises < _NARROW_TAIL * scale)) ** 2 / scale


def fading(
    curve: Curve, steps: Sequence[tuple[Curve, Curve]], counts: Floats, level: float, root: float, resolution: float
) -> list[bool]:
    """For each level and one more, whether the quantile sits in an atom that finer levels wear away.

    Scenarios whose samples have all paid nothing make such an atom, and the quantile need not move until it is gone.
    `steps` are the curves without and with each correction from level 1, and `counts` each level's scenarios.
    """

    def weight(own: Curve) -> float:
        return own.exceedance(root - 2 * resolution) - own.exceedance(root + 2 * resolution)

    if weight(curve) < min(level, 1 - level) / 4:
        return [False] * (len(counts) + 1)
    changes = np.array([weight(fine) - weight(coarse) for coarse, fine in steps])
    errors = np.sqrt((abs(changes) + 1 / counts[1:]) / counts[1:])
    biases = bias_test(changes.tolist(), errors.tolist()).biases
    return [bias.estimate > 0 and bias.least > weight(curve) / 4 for bias in biases]


def hidden_weight(curve: Curve, threshold: float, noise: float, error: float) -> float:
    """Half the weight of a bump at the threshold that is as narrow as the `noise`, and so may lie on either side.

    `error` is the standard error of the probability beyond the threshold.
    """
    near, wide = (curve.exceedance(threshold - n * noise) - curve.exceedance(threshold + n * noise) for n in (1, 3))
    return max(near - wide / 3 - 2 * error, 0.0) / _PEAK / 2
