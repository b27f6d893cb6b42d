"""Problems, which turn a model, a book and a horizon into samples, and the engine that runs them."""

from torchrisk.simulation.engine import Engine, LocalEngine
from torchrisk.simulation.gaussian import GaussianProblem, GordyJunejaProblem
from torchrisk.simulation.large_book import LargeBook
from torchrisk.simulation.portfolio_problem import PortfolioProblem
from torchrisk.simulation.problem import Problem, SplitProblem
from torchrisk.simulation.quadratic import QuadraticProblem
from torchrisk.simulation.ray_engine import RayEngine
from torchrisk.simulation.reconciliation import Reconciliation, reconcile
from torchrisk.simulation.sampler import Progress, Sampler
from torchrisk.simulation.stresses import Stress, stress
from torchrisk.simulation.subsampling import Subsampled

__all__ = [
    "Engine",
    "GaussianProblem",
    "GordyJunejaProblem",
    "LargeBook",
    "LocalEngine",
    "PortfolioProblem",
    "Problem",
    "Progress",
    "QuadraticProblem",
    "RayEngine",
    "Reconciliation",
    "Sampler",
    "SplitProblem",
    "Stress",
    "Subsampled",
    "reconcile",
    "stress",
]
