"""One file a method: a problem, measures and a budget in, a result out."""

from torchrisk.estimators.base import Estimator
from torchrisk.estimators.nested import Nested
from torchrisk.estimators.regression import Regression
from torchrisk.estimators.result import Result
from torchrisk.estimators.run import estimate

__all__ = ["Estimator", "Nested", "Regression", "Result", "estimate"]
