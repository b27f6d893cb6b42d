"""The bias test: what the levels beyond a given one would still add to a measure."""

import math
from collections.abc import Sequence
from typing import NamedTuple

# From one level to the next a correction shrinks by 4 where the loss has a density, and by 2 at an atom.
_SMOOTH, _ROUGH = 4.0, 2.0
_STALLED = 1.25


class Bias(NamedTuple):
    estimate: float
    """By how much a level exceeds the truth."""
    least: float
    most: float
    """Its size, less and plus a standard error."""


class BiasTest(NamedTuple):
    biases: list[Bias]
    """Of each level from 0, and of one more than there are."""
    converges: bool
    """False if the corrections are seen not to shrink. The biases are then no bound."""

    def at_least(self, floors: Sequence[float]) -> "BiasTest":
        pairs = zip(self.biases, floors, strict=True)
        raised = [Bias(bias.estimate, max(bias.least, floor), max(bias.most, floor)) for bias, floor in pairs]
        return self._replace(biases=raised)


def bias_test(steps: Sequence[float], errors: Sequence[float]) -> BiasTest:
    """From the corrections of level 1 and up, with their standard errors. Those beyond are a geometric series.

    >>> [round(3 * bias.estimate, 9) for bias in bias_test([-16, -4, -1], [0, 0, 0]).biases]
    [64.0, 16.0, 4.0, 1.0, 0.25]
    """
    filtered = _filtered(steps, errors)
    last, error = filtered[-1]
    before, error_before = filtered[-2] if len(filtered) > 1 else (_ROUGH * last, error)
    greatest_ratio = (abs(before) + 2 * error_before) / (abs(last) - 2 * error) if abs(last) > 2 * error else math.inf
    ratio = min(max(abs(before / last) if last else _SMOOTH, min(_ROUGH, greatest_ratio), _STALLED), _SMOOTH)
    # A correction that changes sign passes through zero, and the next need not be as small.
    least = max(abs(last) - error, (abs(before) - error_before) / (2 * _SMOOTH), 0.0)
    sizes = -last, least, max(abs(last) + error, abs(before) / (2 * _SMOOTH))
    rest = Bias(*(size / (ratio - 1) for size in sizes))
    biases = []
    for level in range(len(filtered) + 1):
        known, doubt = sum(step for step, _ in filtered[level:]), math.hypot(*(each for _, each in filtered[level:]))
        least = rest.least + max(abs(known) - doubt, 0.0)
        biases.append(Bias(rest.estimate - known, least, rest.most + abs(known) + doubt))
    return BiasTest([*biases, Bias(*(size / ratio for size in rest))], greatest_ratio >= _STALLED)


def _filtered(steps: Sequence[float], errors: Sequence[float]) -> list[tuple[float, float]]:
    """Each correction and its error, weighed against the quarter of the one before that theory expects.

    The finest levels have the fewest scenarios, and their own means are often mostly noise. What theory expects
    is taken to be off by its whole size, or by as much as the level shows beyond two standard errors.
    """
    result = [(steps[0], errors[0])]
    for step, error in zip(steps[1:], errors[1:], strict=True):
        before, error_before = result[-1]
        expected = before / _SMOOTH
        doubt = max(((abs(before) + 2 * error_before) / _SMOOTH) ** 2, (step - expected) ** 2 - 4 * error**2)
        gain = doubt / (doubt + error**2) if error else 1.0
        result.append((expected + gain * (step - expected), error * math.sqrt(gain)))
    return result
