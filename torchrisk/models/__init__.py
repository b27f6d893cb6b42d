"""How risk factors move, in the real world and under the risk-neutral measure."""

from torchrisk.models.base import Model
from torchrisk.models.curve import ZeroCurve
from torchrisk.models.dividends import Dividends
from torchrisk.models.futures import Futures
from torchrisk.models.gbm import GBM
from torchrisk.models.heston import Heston
from torchrisk.models.historical import Historical
from torchrisk.models.merton import Merton
from torchrisk.models.real_world import History, RealWorld
from torchrisk.models.risk_neutral import RiskNeutral, Strand
from torchrisk.models.student import StudentT

__all__ = [
    "GBM",
    "Dividends",
    "Futures",
    "Heston",
    "Historical",
    "History",
    "Merton",
    "Model",
    "RealWorld",
    "RiskNeutral",
    "Strand",
    "StudentT",
    "ZeroCurve",
]
