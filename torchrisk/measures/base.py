"""What every risk measure offers."""

from abc import ABC, abstractmethod
from statistics import NormalDist
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike
from torch import Tensor

from torchrisk.measures.distribution import LossDistribution


def normal_multiple(confidence: float) -> float:
    """Standard errors in the half-width of a two-sided interval: 1.96 at 0.95."""
    return NormalDist().inv_cdf((1 + confidence) / 2)


class Measure(ABC):
    """A pure function of weighted losses. Positive losses are bad."""

    if TYPE_CHECKING:  # A subclass may supply `name` as a class attribute or as a field.

        @property
        def name(self) -> str: ...

    @property
    def parameter(self) -> float | None:
        """The level, threshold or target, if the measure has one."""
        return None

    @property
    def label(self) -> str:
        """The measure's name for people."""
        return self.name

    def __call__(self, losses: Tensor | ArrayLike, weights: Tensor | ArrayLike | None = None) -> float:
        """The measure of `losses` [scenarios]. `weights` [scenarios] need not sum to one."""
        return self.evaluate(LossDistribution(losses, weights))

    @abstractmethod
    def evaluate(self, distribution: LossDistribution) -> float:
        """The measure of a distribution."""

    @abstractmethod
    def interval(self, distribution: LossDistribution, confidence: float) -> tuple[float, float]:
        """A confidence interval, if the scenarios were drawn independently."""

    @abstractmethod
    def influence(self, losses: Tensor, distribution: LossDistribution) -> Tensor:
        """What each of `losses` [scenarios] adds to the estimate's error, up to a constant and a factor."""

    def tail_size(self, distribution: LossDistribution) -> int:
        """How many scenarios the estimate rests on."""
        return len(distribution)

    def resolution(self, distribution: LossDistribution) -> float:
        """The step by which the estimate moves, if it takes only some values."""
        return 0.0

    def clip(self, value: float) -> float:
        """The nearest value that the measure can take."""
        return value
