"""The last step: each measure of the proxy plus its correction, with an interval."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.estimators.auto.corrected import Corrected
from torchrisk.estimators.auto.correction import Correction
from torchrisk.estimators.auto.pool import Pool
from torchrisk.estimators.auto.spikes import Spike, find_spike
from torchrisk.estimators.auto.tilting import threshold_of
from torchrisk.estimators.base import Interval
from torchrisk.estimators.result import ErrorSplit
from torchrisk.measures import ExcessLoss, ExpectedShortfall, LossProbability, Measure, TrackingError, ValueAtRisk
from torchrisk.measures.expectations import MeanOf

# Doubling the noise's variance moves a measure by a gap. The noise's bias is one gap where the density is smooth,
# and 1 / (sqrt(2) - 1) gaps at an atom. One is taken out, and the interval reaches over the rest, and a little back.
_FURTHER, _BACK = math.sqrt(2), 0.25
_NEIGHBOURS = 8
_EXACT_ROUNDING, _PATH_ROUNDING = 1e-12, 1e-6


class Figure(NamedTuple):
    interval: Interval
    errors: ErrorSplit
    correction: float
    """The estimate less the proxy's own."""


class _Evidence(NamedTuple):
    """An estimate, and all that is known of its error, in the measure's units."""

    estimate: float
    correction: float
    below: float
    above: float
    """The margins for sampling error."""
    outer: float
    inner: float
    """The sizes of its two sources, against each other."""
    gap: float
    gap_error: float
    unseen: float = 0.0
    """What may be wrong in either direction, and would not show in the gap."""

    def figure(self) -> Figure:
        down = max(_FURTHER * self.gap + self.gap_error / 2, -_BACK * self.gap) + self.unseen
        up = max(self.gap_error / 2 - _FURTHER * self.gap, _BACK * self.gap) + self.unseen
        outer, inner = (self.outer, self.inner) if self.outer or self.inner else (1.0, 0.0)
        share = (self.below + self.above) / 2 / math.hypot(outer, inner)
        interval = Interval(self.estimate, self.estimate - self.below - down, self.estimate + self.above + up)
        return Figure(interval, ErrorSplit(outer * share, inner * share, (down + up) / 2), self.correction)


def figure(measure: Measure, pool: Pool, correction: Correction | None, confidence: float) -> Figure:
    """The measure of the loss. With no `correction`, the pool's losses are exact."""
    near = _Neighbourhood(pool, correction, threshold_of(measure, pool.distribution), confidence)
    if isinstance(measure, ValueAtRisk):
        return near.value_at_risk(measure.level).figure()
    if isinstance(measure, ExpectedShortfall):
        # ES is a minimum over the threshold, so the threshold's own error drops out to first order.
        quantile = near.quantile(measure.level)
        excess = ExcessLoss(quantile).integrand
        tail = _of_a_tail(near.mean(lambda losses: excess(losses).div_(1 - measure.level)))
        return tail._replace(estimate=quantile + tail.estimate, unseen=near.rounding(quantile)).figure()
    if isinstance(measure, LossProbability):
        tail = _of_a_tail(near.probability(measure.threshold))
        return tail._replace(estimate=min(tail.estimate, 1), unseen=near.spike(measure.threshold).mass).figure()
    assert isinstance(measure, MeanOf)
    mean = near.mean(measure.integrand)
    return (_of_a_tail(mean) if isinstance(measure, ExcessLoss | TrackingError) else mean).figure()


def _of_a_tail(evidence: _Evidence) -> _Evidence:
    """A sample that finds too little of a tail also finds too little spread, so the upper margin grows, as Wilson's.

    A correction can overshoot zero. The margins then go with the estimate, so that they are not lost.
    """
    estimate = max(evidence.estimate, 0.0)
    ratio = min(evidence.above / (estimate or 1e-300), 1)
    return evidence._replace(estimate=estimate, above=evidence.above * (ratio + math.hypot(1, ratio)))


class _Neighbourhood:
    """The corrected loss, set to suit the noise and the proxy's error around a `threshold`."""

    def __init__(self, pool: Pool, correction: Correction | None, threshold: float | None, confidence: float) -> None:
        self._pool, self._correction = pool, correction
        self._multiple = pool.multiple(confidence)
        self._corrected, self._trust, self._reach = None, 0.0, 0.0
        if correction is not None:
            blur = 0.0
            if threshold is not None:
                noise, misfit = correction.near(threshold, max(len(correction.proxies) // 16, 4 * _NEIGHBOURS))
                self._trust = min(noise / (misfit or 1e-300), correction.noise / (correction.misfit or 1e-300), 1)
                blur = self._trust * noise
                self._reach = math.hypot(noise, blur) + min(misfit, math.hypot(noise, blur))
            self._corrected = Corrected(pool, correction, self._trust, blur)

    def quantile(self, level: float, noise: int = 0) -> float:
        if self._corrected is None:
            return self._pool.distribution.quantile(level)
        return self._corrected.quantile(level, noise)

    def mean(self, function: Callable[[Tensor], Tensor]) -> _Evidence:
        own = self._pool.means(function)
        fine, coarse = (torch.zeros_like(own),) * 2 if self._corrected is None else self._corrected.changes(function)
        own = own.to(fine.device)
        change, gap = 2 * fine - coarse, coarse - fine
        scrambles = torch.stack([own + change, own, change, gap])
        estimate, _, correction, mean_gap = scrambles.mean(dim=1).tolist()
        error, outer, inner, gap_error = (scrambles.std(dim=1) / math.sqrt(len(own))).tolist()
        margin = self._multiple * error
        return _Evidence(estimate, correction, margin, margin, outer, inner, mean_gap, gap_error)

    def probability(self, threshold: float) -> _Evidence:
        """With room for one scenario more or less, for scrambles can all count alike and still be off."""
        evidence, step = self.mean(LossProbability(threshold).integrand), 3 * self._pool.weight_near(threshold)
        if self._correction is not None:
            nearest = (self._correction.proxies - threshold).abs().topk(_NEIGHBOURS, largest=False).indices
            step = max(step, float(self._correction.selection.weights[nearest].mean()) / len(self._pool.losses) / 2)
        margin = math.hypot(evidence.below, step)
        return evidence._replace(below=margin, above=margin)

    def value_at_risk(self, level: float) -> _Evidence:
        """The interval of the tail's probability at the estimate, carried through the quantile function."""
        estimate = self.quantile(level)
        tail = self.probability(estimate)
        below = max(estimate - self.quantile(level - tail.below), 0)
        above = max(self.quantile(level + tail.above) - estimate, 0)
        return tail._replace(
            estimate=estimate,
            correction=estimate - self._pool.distribution.quantile(level),
            below=below,
            above=above,
            gap=self.quantile(level, noise=2) - self.quantile(level, noise=1),
            gap_error=tail.gap_error * (below + above) / (tail.below + tail.above),
            unseen=self.spike(estimate).shift + self.lattice(estimate) + self.rounding(estimate),
        )

    def lattice(self, loss: float) -> float:
        """A net's mean of a payoff that jumps takes few values, and a quantile sticks to one however they are drawn."""
        if self._correction is None:
            return 0.0
        halves = self._correction.halves
        is_at = ((halves - loss).abs() <= 10 * self.rounding(loss)).any(dim=0)
        # At a true atom both halves are there together.
        steps = (halves[0] - halves[1])[is_at].abs()
        steps = steps[steps > 20 * self.rounding(loss)]
        return float(steps.median()) / 4 if len(steps) >= _NEIGHBOURS else 0.0

    def rounding(self, loss: float) -> float:
        """At an atom there is no other error to hide it."""
        return (_EXACT_ROUNDING if self._correction is None else _PATH_ROUNDING) * abs(loss)

    def spike(self, threshold: float) -> Spike:
        if self._correction is None or not self._reach:
            return Spike(0.0, 0.0)
        spike = find_spike(self._pool, self._correction, threshold, self._reach)
        # The spikes of a proxy that is far off are its own, and the correction removes them.
        return spike._replace(mass=spike.mass * min(2 * self._trust, 1) ** 3)
