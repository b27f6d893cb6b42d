"""Multilevel Monte Carlo with adaptive inner sampling: Giles and Haji-Ali."""

from torchrisk.estimators.multilevel.estimator import Multilevel

__all__ = ["Multilevel"]
