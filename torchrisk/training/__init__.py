"""Fits and validates proxies. Lightning takes seconds to import, so it is imported only when a fit starts."""

from torchrisk.training.sources import ScenarioTable
from torchrisk.training.validation import Validation
from torchrisk.training.value_proxies import train, validate

__all__ = ["ScenarioTable", "Validation", "train", "validate"]
