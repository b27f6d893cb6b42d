"""Studies of estimators over many seeds, and backtests of models on history."""

from torchrisk.validation.backtest_results import Backtest
from torchrisk.validation.backtests import backtest
from torchrisk.validation.past_stresses import replayed, stressed_model
from torchrisk.validation.studies import Study, study

__all__ = ["Backtest", "Study", "backtest", "replayed", "stressed_model", "study"]
