"""From the levels' tallies to a measure, its interval, and what each level adds to its error."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from torchrisk.estimators.base import Interval
from torchrisk.estimators.multilevel.atoms import fading, hidden_weight, quantile_shifts
from torchrisk.estimators.multilevel.bias import BiasTest, bias_test
from torchrisk.estimators.multilevel.survey import AT_LEVEL
from torchrisk.estimators.multilevel.tallies import DIFFERENCE, FINE, Curve, Floats, Grid, Tally
from torchrisk.measures import ExcessLoss, ExpectedShortfall, LossProbability, Measure, ValueAtRisk

# A variance counts this many scenarios more than were seen to matter. A level where none did is then bounded by
# the rule of three, not taken as exact.
_UNSEEN = 2
_FEWEST_IN_TAIL = 8


class Span(NamedTuple):
    """The levels that are summed. Finer ones serve only the bias test."""

    start: int
    finest: int


class Statistics(NamedTuple):
    """Of an integrand in one scenario. Each is [2, levels]: of the fine estimate, then of the difference."""

    means: Floats
    variances: Floats
    fourth_moments: Floats

    @classmethod
    def of(cls, moments: Sequence[Floats]) -> "Statistics":
        """From each level's moments about zero [2, 4]."""
        first, second, third, fourth = np.transpose(moments, (2, 1, 0))
        central = fourth - 4 * third * first + 6 * second * first**2 - 3 * first**4
        # What is left of a variance that is zero, after the subtraction, is rounding.
        variances = np.where(second - first**2 > 1e-12 * second, second - first**2, 0)
        return cls(first, variances, np.maximum(central, 0) * (variances > 0))


class Spread(NamedTuple):
    variances: Floats
    """To plan with [2, levels]."""
    error: float
    """The standard error of the multilevel sum."""

    def scaled(self, factor: float) -> "Spread":
        return Spread(self.variances * factor**2, self.error * factor)


@dataclass(frozen=True)
class Reading:
    """A measure so far. Its interval, bias and spread are in its own units."""

    interval: Interval
    test: BiasTest
    spread: Spread
    statistics: Statistics
    root: float | None = None
    """For VaR and ES: the quantile."""
    tail: Spread | None = None
    """For VaR and ES: of the probability beyond the root, as a share of it."""
    resolution: float = 0.0
    """The part of the half-width that comes from the grid."""


class Estimates:
    """The multilevel sums over a `span` of levels, with intervals of `multiple` standard errors plus the bias.

    Level 0 has `first` inner samples.
    """

    def __init__(self, tallies: Sequence[Tally], span: Span, grid: Grid, multiple: float, first: int) -> None:
        self._first = first
        self._tallies, self._span, self._grid, self._multiple = tallies, span, grid, multiple
        self._counts = np.array([tally.scenarios for tally in tallies], dtype=np.float64)
        self._used = np.zeros((2, len(tallies)))
        self._used[FINE, span.start] = self._used[DIFFERENCE, span.start + 1 : span.finest + 1] = 1
        self._histograms = [tally.histograms for tally in tallies]
        corrections = (both[DIFFERENCE] for both in self._histograms[span.start + 1 :])
        sums = accumulate(corrections, initial=self._histograms[span.start][FINE])
        self._curves = [Curve(grid, histogram) for histogram in sums]
        self.curve = self._curves[span.finest - span.start]

    def read(self, measure: Measure, number: int, variance: float) -> Reading:
        """`number` is the measure's place among those tallied, and `variance` an inner sample's at its threshold."""
        if isinstance(measure, AT_LEVEL):
            return self._at_level(measure, variance)
        statistics = Statistics.of([tally.own(number) for tally in self._tallies])
        spread = self._spread(statistics, is_indicator=isinstance(measure, LossProbability))
        test = self._test(statistics.means[DIFFERENCE, 1:].tolist(), spread)
        if isinstance(measure, LossProbability):
            noises = np.sqrt(variance / self._first / 4.0 ** np.arange(len(self._tallies) + 1))
            test = test.at_least([hidden_weight(self.curve, measure.threshold, each, spread.error) for each in noises])
        elif isinstance(measure, ExcessLoss):
            beyond = self.curve.exceedance(measure.threshold)
            test = test.at_least((min(beyond, 1 - beyond) * self._atom_shifts(1 - beyond, variance)).tolist())
        margin = self._multiple * spread.error + test.biases[self._span.finest].most
        estimate = measure.clip(float((statistics.means * self._used).sum()))
        return Reading(Interval(estimate, estimate - margin, estimate + margin), test, spread, statistics)

    def _at_level(self, measure: ValueAtRisk | ExpectedShortfall, variance: float) -> Reading:
        """The root's interval is that of the probability beyond it, carried through the curve."""
        level, root = measure.level, self.curve.quantile(measure.level)
        edge, resolution = self._grid.nearest(root), self._grid.width(root)
        # At an atom, the edge beyond it would show no variance at all.
        sides = [Statistics.of([tally.indicator(at) for tally in self._tallies]) for at in (edge, max(edge - 1, 0))]
        statistics, beyond = max(
            ((side, self._spread(side, is_indicator=True, least=level * (1 - level))) for side in sides),
            key=lambda pair: pair[1].error,
        )
        shift = self._multiple * beyond.error
        low, high = self.curve.quantile(level - shift), self.curve.quantile(level + shift)
        # An end beyond every scenario has only the other end to go by.
        reach = 2 * max(root - low, high - root)
        low, high = root - reach if shift > level else low, root + reach if shift > 1 - level else high
        spread, value, slack = beyond.scaled((high - low) / (2 * shift)), Curve.quantile, resolution
        if isinstance(measure, ExpectedShortfall):
            # The formula is least at the true root, so the root's error enters only as its square.
            value, slack = Curve.shortfall, slack + beyond.error * spread.error / (1 - level)
            statistics = Statistics.of([tally.excess(edge, self._grid) for tally in self._tallies])
            spread = self._spread(statistics, is_indicator=False).scaled(1 / (1 - level))
            low, high = (value(self.curve, level) + sign * self._multiple * spread.error for sign in (-1, 1))
        steps = [value(fine, level) - value(coarse, level) for coarse, fine in self._steps]
        test = self._test(steps, spread).at_least(self._atom_shifts(level, variance).tolist())
        # Where the quantile lies once a false atom is gone is unknown, so it may be off by the whole spread.
        is_false = fading(self.curve, self._steps, self._counts, level, root, resolution)
        test = test.at_least([self._grid.scale * each for each in is_false])
        test = test._replace(converges=test.converges and not is_false[-2])
        slack += test.biases[self._span.finest].most
        interval = Interval(value(self.curve, level), low - slack, high + slack)
        return Reading(interval, test, spread, statistics, root, beyond.scaled(1 / min(level, 1 - level)), resolution)

    @functools.cached_property
    def _steps(self) -> list[tuple[Curve, Curve]]:
        """The distribution without and with each correction, from level 1 on."""
        own = [
            (Curve(self._grid, both[FINE] - both[DIFFERENCE]), Curve(self._grid, both[FINE]))
            for both in self._histograms[1 : self._span.start + 1]
        ]
        return [*own, *pairwise(self._curves)]

    def _test(self, steps: Sequence[float], spread: Spread) -> BiasTest:
        return bias_test(steps, np.sqrt(spread.variances[DIFFERENCE] / self._counts)[1:].tolist())

    def _atom_shifts(self, level: float, variance: float) -> Floats:
        if min(level, 1 - level) * self._counts[self._span.start] < _FEWEST_IN_TAIL:
            return np.zeros(len(self._tallies) + 1)
        return quantile_shifts(self.curve, self._grid, self._tallies, level, variance)

    def _spread(self, statistics: Statistics, *, is_indicator: bool, least: float = 0.0) -> Spread:
        """`least` is known to bound the variance of a fine estimate."""
        _, seen, fourth = statistics
        # The square of a typical term among those that are not zero.
        sizes = np.array([[1.0], [0.25]]) if is_indicator else fourth / np.maximum(seen, 1e-300)
        for level in range(1, sizes.shape[1]):
            sizes[:, level] = np.maximum(sizes[:, level], sizes[:, level - 1] / 8)
        variances = seen + _UNSEEN * sizes / self._counts
        variances[FINE] = np.maximum(variances[FINE], least)
        return Spread(variances, math.sqrt((variances * self._used / self._counts).sum()))
