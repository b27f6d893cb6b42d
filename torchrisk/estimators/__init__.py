"""One file a method: a problem, measures and a budget in, a result out."""

from torchrisk.estimators.adaptive import Adaptive
from torchrisk.estimators.base import Estimator
from torchrisk.estimators.dynamic import Dynamic
from torchrisk.estimators.jackknife import Jackknife
from torchrisk.estimators.nested import Nested
from torchrisk.estimators.regression import Regression
from torchrisk.estimators.result import Result
from torchrisk.estimators.run import estimate
from torchrisk.estimators.sequential import Sequential

__all__ = ["Adaptive", "Dynamic", "Estimator", "Jackknife", "Nested", "Regression", "Result", "Sequential", "estimate"]
