"""How risk factors move, in the real world and under the risk-neutral measure."""

from torchrisk.models.base import Model
from torchrisk.models.gbm import GBM
from torchrisk.models.real_world import History, RealWorld
from torchrisk.models.risk_neutral import RiskNeutral, Strand

__all__ = ["GBM", "History", "Model", "RealWorld", "RiskNeutral", "Strand"]
