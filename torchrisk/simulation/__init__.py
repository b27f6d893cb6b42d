"""Problems, which turn a model, a book and a horizon into samples, and the engine that runs them."""

from torchrisk.simulation.engine import LocalEngine
from torchrisk.simulation.gaussian import GaussianProblem, GordyJunejaProblem
from torchrisk.simulation.large_book import LargeBook
from torchrisk.simulation.portfolio_problem import PortfolioProblem
from torchrisk.simulation.problem import Problem, SplitProblem
from torchrisk.simulation.quadratic import QuadraticProblem
from torchrisk.simulation.sampler import Progress, Sampler
from torchrisk.simulation.stresses import Stress, stress
from torchrisk.simulation.subsampling import Subsampled

__all__ = [
    "GaussianProblem",
    "GordyJunejaProblem",
    "LargeBook",
    "LocalEngine",
    "PortfolioProblem",
    "Problem",
    "Progress",
    "QuadraticProblem",
    "Sampler",
    "SplitProblem",
    "Stress",
    "Subsampled",
    "stress",
]
