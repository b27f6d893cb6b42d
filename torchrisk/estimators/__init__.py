"""One file a method: a problem, measures and a budget in, a result out."""

from torchrisk.estimators.adaptive import Adaptive
from torchrisk.estimators.auto import Auto
from torchrisk.estimators.base import Estimator, Outcome, independent_intervals
from torchrisk.estimators.causes import risk_by_cause
from torchrisk.estimators.delta_gamma import DeltaGamma
from torchrisk.estimators.dynamic import Dynamic
from torchrisk.estimators.greek_results import Greeks
from torchrisk.estimators.jackknife import Jackknife
from torchrisk.estimators.multilevel import Multilevel
from torchrisk.estimators.nested import Nested
from torchrisk.estimators.regression import Regression
from torchrisk.estimators.result import Result
from torchrisk.estimators.run import estimate
from torchrisk.estimators.saved import SavedProxy
from torchrisk.estimators.sensitivities import greeks
from torchrisk.estimators.sequential import Sequential
from torchrisk.estimators.weighted import Weighted

__all__ = [
    "Adaptive",
    "Auto",
    "DeltaGamma",
    "Dynamic",
    "Estimator",
    "Greeks",
    "Jackknife",
    "Multilevel",
    "Nested",
    "Outcome",
    "Regression",
    "Result",
    "SavedProxy",
    "Sequential",
    "Weighted",
    "estimate",
    "greeks",
    "independent_intervals",
    "risk_by_cause",
]
