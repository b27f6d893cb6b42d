"""Pure functions of weighted losses, and mergeable accumulators."""

from torchrisk.measures.base import Measure, normal_multiple
from torchrisk.measures.distribution import LossDistribution
from torchrisk.measures.expectations import ExcessLoss, Expectation, LossProbability, MeanLoss, TrackingError
from torchrisk.measures.moments import Moments
from torchrisk.measures.quantiles import ExpectedShortfall, ValueAtRisk

__all__ = [
    "ExcessLoss",
    "Expectation",
    "ExpectedShortfall",
    "LossDistribution",
    "LossProbability",
    "MeanLoss",
    "Measure",
    "Moments",
    "TrackingError",
    "ValueAtRisk",
    "normal_multiple",
]
