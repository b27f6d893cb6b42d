"""The risk of derivatives portfolios by nested simulation, on PyTorch.

Names are imported on first use, so that the command line can answer without loading torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchrisk.errors import InputError, SimulationError

if TYPE_CHECKING:
    from torchrisk.estimators import Adaptive, Dynamic, Jackknife, Nested, Regression, Result, Sequential, estimate
    from torchrisk.instruments import Instrument, Portfolio, Position
    from torchrisk.market import calibrate, read_market, read_positions, read_prices
    from torchrisk.measures import (
        ExcessLoss,
        Expectation,
        ExpectedShortfall,
        LossProbability,
        MeanLoss,
        TrackingError,
        ValueAtRisk,
    )
    from torchrisk.models import GBM
    from torchrisk.noise import Noise
    from torchrisk.proxies import Polynomials, Splines
    from torchrisk.reports import Study, plot_losses, plot_study, study
    from torchrisk.simulation import GaussianProblem, GordyJunejaProblem, LocalEngine, PortfolioProblem, Problem

__version__ = "0.1.0"

__all__ = [
    "GBM",
    "Adaptive",
    "Dynamic",
    "ExcessLoss",
    "Expectation",
    "ExpectedShortfall",
    "GaussianProblem",
    "GordyJunejaProblem",
    "InputError",
    "Instrument",
    "Jackknife",
    "LocalEngine",
    "LossProbability",
    "MeanLoss",
    "Nested",
    "Noise",
    "Polynomials",
    "Portfolio",
    "PortfolioProblem",
    "Position",
    "Problem",
    "Regression",
    "Result",
    "Sequential",
    "SimulationError",
    "Splines",
    "Study",
    "TrackingError",
    "ValueAtRisk",
    "calibrate",
    "estimate",
    "plot_losses",
    "plot_study",
    "read_market",
    "read_positions",
    "read_prices",
    "study",
]

_LAYERS = ("noise", "measures", "proxies", "models", "instruments", "simulation", "estimators", "market", "reports")


def __getattr__(name: str) -> Any:
    if name in _LAYERS:
        return importlib.import_module(f"{__name__}.{name}")
    if name in __all__:
        for layer in _LAYERS:
            module = importlib.import_module(f"{__name__}.{layer}")
            if name in module.__all__:
                globals()[name] = getattr(module, name)
                return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
