"""How inner noise biases a measure, estimated from one nested sample: Gordy and Juneja, sections 2.1 to 2.3.

Their bias depends on the loss's density, the inner variance, and the slopes of both, at one point of the
tail. All four come from smooth fits against the normal score z of a scenario's rank: near that point the
loss is taken as u + scale (Z - z). To first order in 1 / N the biases below are the paper's. Beyond it
they are exact for a normal loss with even noise.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from torchrisk.estimators.base import Interval, finite_distribution
from torchrisk.measures import (
    ExcessLoss,
    ExpectedShortfall,
    LossDistribution,
    LossProbability,
    MeanLoss,
    Measure,
    Moments,
    ValueAtRisk,
)
from torchrisk.measures.expectations import MeanOf
from torchrisk.tensors import sorting_order

_MOST_SCORE = 5.0
_NODES = 25
# The bias is one such move where the density is smooth, and up to 2.4 at a spike, which the models miss.
_SHIFTS = 1.5
_GOLDEN = (math.sqrt(5) - 1) / 2
# Whatever the noise, this share of the observed variance is taken to be the loss's own.
_LEAST_SIGNAL = 0.1
# With more noise than this in a scenario's mean, against the loss's variance, the tail of the means
# has the shape of the noise: it may even be an atom, where every sample of an option paid nothing.
_MOST_NOISE = 0.25


def _density(score: float) -> float:
    return math.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)


def _excess(score: float) -> float:
    """E[(Z - score)+]."""
    return _density(score) - score * float(ndtr(-score))


class ErrorModel(ABC):
    """The mean squared error of a nested estimate is bias(inner samples)^2 + variance / scenarios."""

    least_scenarios: float = 30

    @property
    @abstractmethod
    def variance(self) -> float: ...

    @abstractmethod
    def bias(self, samples: float) -> float: ...

    def bias_bound(self, samples: float) -> float:
        """The size of the bias to plan for. A bias that happens to cancel is not to be relied on."""
        return abs(self.bias(samples))

    def noise_share(self, samples: float) -> float:
        """The variance of a scenario's mean over that of the loss: the size of each order of bias to the last."""
        return 0.0


@dataclass(frozen=True)
class TailModel(ErrorModel):
    """The loss near one point, for a measure that looks at the tail beyond it."""

    measure: Measure
    point: float
    score: float
    scale: float
    inner_variance: float
    decay: float
    """How fast density x inner variance falls, a unit of score: the score itself in the normal case."""

    @property
    def least_scenarios(self) -> float:  # type: ignore[override]
        is_quantile = isinstance(self.measure, ValueAtRisk | ExpectedShortfall)
        return max(3 / float(ndtr(-abs(self.score))), 30) if is_quantile else 30

    @property
    def variance(self) -> float:
        tail, excess = float(ndtr(-self.score)), _excess(self.score)
        if isinstance(self.measure, LossProbability):
            return tail * (1 - tail)
        if isinstance(self.measure, ValueAtRisk):
            return tail * (1 - tail) * (self.scale / _density(self.score)) ** 2
        spread = self.scale**2 * (tail - self.score * excess - excess**2)
        return spread if isinstance(self.measure, ExcessLoss) else spread / tail**2

    def bias(self, samples: float) -> float:
        wider = self.scale * math.sqrt(1 + self.noise_share(samples))
        growth = wider - self.scale
        if isinstance(self.measure, LossProbability):
            return float(ndtr(self.decay * growth / wider - self.score) - ndtr(-self.score))
        if isinstance(self.measure, ValueAtRisk):
            return self.decay * growth
        if isinstance(self.measure, ExcessLoss):
            return wider * _excess(self.score * self.scale / wider) - self.scale * _excess(self.score)
        return growth * _density(self.score) / float(ndtr(-self.score))

    def bias_bound(self, samples: float) -> float:
        least = max(abs(self.score) / 2, 0.5)
        return abs(
            (self if abs(self.decay) > least else replace(self, decay=math.copysign(least, self.score))).bias(samples)
        )

    def noise_share(self, samples: float) -> float:
        return self.inner_variance / samples / self.scale**2


@dataclass(frozen=True)
class _FirstOrder(ErrorModel):
    theta: float
    spread: float
    noise: float = 0.0

    @property
    def variance(self) -> float:
        return self.spread

    def bias(self, samples: float) -> float:
        return self.theta / samples

    def noise_share(self, samples: float) -> float:
        return self.noise / samples


class NestedSample:
    """The means and variances of two or more inner samples, equally many in each of some scenarios."""

    def __init__(self, moments: Moments) -> None:
        self.moments = moments
        self.samples = float(moments.count[0])
        self.distribution = finite_distribution(moments.mean)
        self._sorted = self.distribution.losses.cpu().numpy()
        self._last_score = float(-ndtri(min(2 / len(self._sorted), 0.2)))
        noise, spread = float(moments.variance.mean()), float(moments.mean.var())
        signal = max(spread - noise / self.samples, _LEAST_SIGNAL * spread)
        self.least_samples = noise / signal / _MOST_NOISE if signal > 0 else 0.0
        """The inner count from which the models hold."""

    def noise_warnings(self, samples: float, measures: Sequence[Measure]) -> list[str]:
        """What to say of an estimate whose scenarios have so many `samples`."""
        if samples >= 0.75 * self.least_samples or all(isinstance(measure, MeanLoss) for measure in measures):
            return []
        return [
            f"With {samples:g} inner samples the noise in a scenario is too large for its bias to be judged, and that "
            f"bias may be large. Give it room for {math.ceil(self.least_samples)} or more, or use estimator=regression."
        ]

    def error_model(self, measure: Measure) -> ErrorModel:
        if isinstance(measure, ValueAtRisk | ExpectedShortfall):
            return self._tail(measure, float(ndtri(measure.level)), None)
        if isinstance(measure, LossProbability | ExcessLoss):
            return self._tail(measure, self._score_of(measure.threshold), measure.threshold)
        assert isinstance(measure, MeanOf)
        # The same noise, added once more by three-point Gauss-Hermite quadrature, adds about the same bias.
        means, variances = self.moments.mean, self.moments.variance
        values, step = measure.integrand(means), (3 * variances / self.samples).sqrt()
        bias = float((measure.integrand(means + step) + measure.integrand(means - step) - 2 * values).mean()) / 6
        noise = float(variances.mean() / means.var().clamp(min=1e-300))
        return _FirstOrder(bias * self.samples, float(values.var()), noise)

    def _tail(self, measure: Measure, score: float, threshold: float | None) -> ErrorModel:
        point, observed, bend, window = self._quantile_curve(score)
        inner_variance, variance_slope = self._variance_curve(score, *window)
        if not observed > 1e-12 * abs(point) or inner_variance == 0:
            return _FirstOrder(0.0, 0.0)
        # Take out the noise that this sample has itself.
        signal = max(1 - inner_variance / self.samples / observed**2, _LEAST_SIGNAL)
        scale = observed * math.sqrt(signal)
        skew = float(np.clip(bend - variance_slope, -max(abs(score), 1), max(abs(score), 1)))
        shift = (score + skew) * (observed - scale)
        if threshold is not None:
            score = float(np.clip(score + shift / scale, -_MOST_SCORE, _MOST_SCORE))
        return TailModel(
            measure, point - shift if threshold is None else threshold, score, scale, inner_variance, score + skew
        )

    def _score_of(self, threshold: float) -> float:
        """The normal score at which the observed means cross `threshold`, extrapolated where few do."""
        count, above = len(self._sorted), self.distribution.count_above(threshold)
        score = float(np.clip(-ndtri((above + 0.5) / (count + 1)), -self._last_score, self._last_score))
        point, slope, _, _ = self._quantile_curve(score)
        if min(above, count - above) > 100 or not slope > 0:
            return score
        return float(np.clip(score + (threshold - point) / slope, -_MOST_SCORE, _MOST_SCORE))

    def _quantile_curve(self, score: float) -> tuple[float, float, float, tuple[float, float]]:
        """The quantile at `score`, its slope, the slope of its log slope, and the scores that were used."""
        count, centre = len(self._sorted), float(np.clip(score, -self._last_score, self._last_score))
        reach = float(np.clip(3.5 * (count * ndtr(-abs(centre))) ** -0.2, 0.2, 2.5))
        window = max(centre - reach, -self._last_score), min(centre + reach, self._last_score)
        nodes = np.linspace(*window, _NODES)
        quantiles = np.interp(ndtr(nodes) * count - 0.5, *_neighbours(self._sorted, ndtr(nodes)))
        # The fourth root of a quantile's precision: full weights would leave the tail itself no say.
        weights = (np.exp(-(nodes**2)) / (ndtr(nodes) * ndtr(-nodes))) ** 0.25
        point, slope, half_bend = np.polynomial.polynomial.polyfit(
            nodes - centre, quantiles - quantiles[0], 2, w=weights
        )
        mean_slope = (quantiles[-1] - quantiles[0]) / (window[1] - window[0])
        slope = float(np.clip(slope, mean_slope / 4, mean_slope * 4))
        bend = 2 * half_bend / slope if slope > 0 else 0.0
        return float(quantiles[0] + point + slope * (score - centre)), slope, float(bend), window

    def _variance_curve(self, score: float, low: float, high: float) -> tuple[float, float]:
        """The inner variance at `score` and its log's slope, from its means over slices of the window."""
        count = len(self._sorted)
        edges = np.unique(np.clip(np.round(ndtr(np.linspace(low, high, 9)) * count), 0, count).astype(int))
        sizes = np.diff(edges)
        if len(sizes) < 2:
            return float(self.moments.variance.mean()), 0.0
        means = np.diff(self._cumulative_variance[edges]) / sizes
        overall = float(means @ sizes / sizes.sum())
        if not overall > 0:
            return 0.0, 0.0
        places = ndtri((edges[1:] + edges[:-1]) / (2 * count)) - np.clip(score, low, high)
        level, slope = np.polynomial.polynomial.polyfit(places, np.log(means.clip(overall / 100)), 1, w=sizes**0.25)
        return math.exp(level), float(slope)

    @cached_property
    def _cumulative_variance(self) -> np.ndarray:
        ranked = self.moments.variance.cpu()[torch.from_numpy(np.argsort(self.moments.mean.cpu().numpy()))]
        return np.concatenate([[0], ranked.numpy().cumsum()])


def over_noise(
    intervals: Sequence[Interval],
    biases: Sequence[float],
    means: Tensor,
    variances: Tensor,
    measures: Sequence[Measure],
) -> list[Interval]:
    """The `intervals`, extended over the `biases` that the models give, or over a bound that needs no model.

    That comes from how far a measure moves when the noise of the `means`, with these `variances`, is added once more.
    """
    # Evenly spaced scores, given out in turn by rank, stand for the noise with little error of their own.
    order, ranks = sorting_order(means), torch.arange(len(means), device=means.device)
    scores = torch.special.ndtri((ranks.double() * _GOLDEN + 0.5) % 1).clamp(-_MOST_SCORE, _MOST_SCORE)
    ranked, noise = means[order], variances[order].sqrt() * scores
    plain, noisy = LossDistribution(ranked), LossDistribution(torch.cat([ranked + noise, ranked - noise]))
    shifts = (_SHIFTS * (measure.evaluate(noisy) - measure.evaluate(plain)) for measure in measures)
    return [own.reaching_over(*pair) for own, *pair in zip(intervals, biases, shifts, strict=True)]


def _neighbours(values: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ranks on both sides of each level, and the sorted `values` there."""
    below = np.floor(levels * len(values) - 0.5).astype(int)
    ranks = np.unique(np.clip(np.concatenate([below, below + 1]), 0, len(values) - 1))
    return ranks, values[ranks]
