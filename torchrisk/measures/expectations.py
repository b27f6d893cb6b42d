"""Measures of the form E[f(loss)]."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from torchrisk.errors import InputError, number
from torchrisk.measures.base import Measure, normal_multiple
from torchrisk.measures.distribution import LossDistribution


class MeanOf(Measure):
    """The mean of `integrand(loss)`."""

    @abstractmethod
    def integrand(self, losses: Tensor) -> Tensor:
        """f(losses) [scenarios], in float64."""

    def evaluate(self, distribution: LossDistribution) -> float:
        return distribution.mean(self.integrand(distribution.losses))

    def influence(self, losses: Tensor, distribution: LossDistribution) -> Tensor:
        return self.integrand(losses)

    def interval(self, distribution: LossDistribution, confidence: float) -> tuple[float, float]:
        values = self.integrand(distribution.losses)
        estimate = distribution.mean(values)
        margin = normal_multiple(confidence) * distribution.standard_error(values)
        return self.clip(estimate - margin), self.clip(estimate + margin)


@dataclass(frozen=True)
class _BeyondThreshold(MeanOf):
    threshold: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", number(f"the threshold of {self.name}", self.threshold))

    @property
    def parameter(self) -> float:
        return self.threshold

    def tail_size(self, distribution: LossDistribution) -> int:
        return distribution.count_above(self.threshold)


class LossProbability(_BeyondThreshold):
    """P(loss > threshold).

    >>> LossProbability(2)([1, 2, 3], weights=[1, 2, 1])
    0.25
    """

    name = "prob_loss"

    @property
    def label(self) -> str:
        return f"P(loss > {self.threshold:,.10g})"

    def integrand(self, losses: Tensor) -> Tensor:
        return (losses > self.threshold).double()

    def interval(self, distribution: LossDistribution, confidence: float) -> tuple[float, float]:
        """Clopper and Pearson's interval, which keeps a width when no scenario is beyond the threshold."""
        count, hits = len(distribution), self.tail_size(distribution)
        if distribution.weights is not None and 0 < hits < count:
            return super().interval(distribution, confidence)
        tail = (1 - confidence) / 2
        low = special.betaincinv(hits, count - hits + 1, tail) if hits else 0.0
        high = special.betaincinv(hits + 1, count - hits, 1 - tail) if hits < count else 1.0
        return float(low), float(high)

    def resolution(self, distribution: LossDistribution) -> float:
        return 1 / len(distribution)

    def clip(self, value: float) -> float:
        return min(max(value, 0.0), 1.0)


class ExcessLoss(_BeyondThreshold):
    """E[(loss - threshold)+].

    >>> ExcessLoss(1)([0, 1, 2, 4])
    1.0
    """

    name = "excess_loss"

    @property
    def label(self) -> str:
        return f"Excess loss over {self.threshold:,.10g}"

    def integrand(self, losses: Tensor) -> Tensor:
        return (losses - self.threshold).clamp_(min=0)

    def clip(self, value: float) -> float:
        return max(value, 0.0)


@dataclass(frozen=True)
class TrackingError(MeanOf):
    """The squared tracking error E[(loss - target)^2].

    >>> TrackingError(1)([0, 3])
    2.5
    """

    target: float = 0.0
    name = "tracking_error"

    def __post_init__(self) -> None:
        object.__setattr__(self, "target", number("the target of tracking_error", self.target))

    @property
    def parameter(self) -> float:
        return self.target

    @property
    def label(self) -> str:
        return f"Squared tracking error from {self.target:,.10g}"

    def integrand(self, losses: Tensor) -> Tensor:
        return (losses - self.target).square_()

    def clip(self, value: float) -> float:
        return max(value, 0.0)


@dataclass(frozen=True)
class MeanLoss(MeanOf):
    """E[loss]."""

    name = "mean_loss"

    @property
    def label(self) -> str:
        return "Mean loss"

    def integrand(self, losses: Tensor) -> Tensor:
        return losses


@dataclass(frozen=True)
class Expectation(MeanOf):
    """E[function(loss)], for a function that maps a tensor of losses element by element.

    >>> Expectation(torch.abs, name="size")([-1, 3])
    2.0
    """

    function: Callable[[Tensor], Tensor]
    name: str = "expectation"

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"measure {self.name!r} needs a function of the loss, not {self.function!r}")

    def integrand(self, losses: Tensor) -> Tensor:
        # The copy keeps a function that works in place from changing the other measures' losses.
        values = torch.as_tensor(self.function(losses.clone()), device=losses.device).double()
        if values.shape != losses.shape or not values.isfinite().all():
            raise InputError(f"the function of measure {self.name!r} must give one finite number for each loss")
        return values
