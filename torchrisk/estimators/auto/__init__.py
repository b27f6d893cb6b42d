"""The default estimator: a proxy, corrected by nested sampling. docs/estimators.md derives it."""

from torchrisk.estimators.auto.estimator import Auto

__all__ = ["Auto"]
