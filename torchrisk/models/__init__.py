"""How risk factors move, in the real world and under the risk-neutral measure."""

from torchrisk.market.bootstrap import QuotedCurve
from torchrisk.market.curve import ZeroCurve
from torchrisk.market.dividends import Dividends
from torchrisk.models.base import Model
from torchrisk.models.currencies import rates_model
from torchrisk.models.gbm import GBM
from torchrisk.models.heston import Heston
from torchrisk.models.historical import Desk, Historical
from torchrisk.models.hull_white import HullWhite
from torchrisk.models.implied import fit_dynamics, model_of
from torchrisk.models.joint import simulate_market
from torchrisk.models.local_vol import LocalVol
from torchrisk.models.merton import Merton
from torchrisk.models.paths import RiskNeutralPaths, Strand
from torchrisk.models.process import Interval, Move, Process
from torchrisk.models.real_world import History, RealWorld
from torchrisk.models.released import Futures, RiskNeutral
from torchrisk.models.student import StudentT

__all__ = [
    "GBM",
    "Desk",
    "Dividends",
    "Futures",
    "Heston",
    "Historical",
    "History",
    "HullWhite",
    "Interval",
    "LocalVol",
    "Merton",
    "Model",
    "Move",
    "Process",
    "QuotedCurve",
    "RealWorld",
    "RiskNeutral",
    "RiskNeutralPaths",
    "Strand",
    "StudentT",
    "ZeroCurve",
    "fit_dynamics",
    "model_of",
    "rates_model",
    "simulate_market",
]
