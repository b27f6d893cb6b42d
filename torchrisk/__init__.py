"""The risk of derivatives portfolios by nested simulation, on PyTorch.

Names are imported on first use, so that the command line can answer without loading torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchrisk.errors import InputError, SimulationError

if TYPE_CHECKING:
    from torchrisk.estimators import (
        Adaptive,
        Auto,
        DeltaGamma,
        Dynamic,
        Greeks,
        Jackknife,
        Multilevel,
        Nested,
        Regression,
        Result,
        SavedProxy,
        Sequential,
        Weighted,
        estimate,
        greeks,
    )
    from torchrisk.instruments import Instrument, Portfolio, Position
    from torchrisk.market import calibrate, read_market, read_positions, read_prices, read_scenarios, read_stresses
    from torchrisk.measures import (
        ExcessLoss,
        Expectation,
        ExpectedShortfall,
        LossProbability,
        MeanLoss,
        TrackingError,
        ValueAtRisk,
    )
    from torchrisk.models import GBM, Heston, Historical, Merton, Model, StudentT
    from torchrisk.noise import Noise
    from torchrisk.proxies import (
        ClosedFormPrices,
        Combined,
        CrossTerms,
        Functions,
        Hinges,
        Network,
        Polynomials,
        Ranked,
        Splines,
        ValueProxy,
        load,
    )
    from torchrisk.reports import (
        Backtest,
        Study,
        backtest,
        html_report,
        plot_backtest,
        plot_losses,
        plot_residuals,
        plot_study,
        study,
    )
    from torchrisk.simulation import (
        GaussianProblem,
        GordyJunejaProblem,
        LargeBook,
        LocalEngine,
        PortfolioProblem,
        Problem,
        QuadraticProblem,
        Stress,
        Subsampled,
        stress,
    )
    from torchrisk.training import ScenarioTable, Validation, train, validate

__version__ = "0.1.0"

__all__ = [
    "GBM",
    "Adaptive",
    "Auto",
    "Backtest",
    "ClosedFormPrices",
    "Combined",
    "CrossTerms",
    "DeltaGamma",
    "Dynamic",
    "ExcessLoss",
    "Expectation",
    "ExpectedShortfall",
    "Functions",
    "GaussianProblem",
    "GordyJunejaProblem",
    "Greeks",
    "Heston",
    "Hinges",
    "Historical",
    "InputError",
    "Instrument",
    "Jackknife",
    "LargeBook",
    "LocalEngine",
    "LossProbability",
    "MeanLoss",
    "Merton",
    "Model",
    "Multilevel",
    "Nested",
    "Network",
    "Noise",
    "Polynomials",
    "Portfolio",
    "PortfolioProblem",
    "Position",
    "Problem",
    "QuadraticProblem",
    "Ranked",
    "Regression",
    "Result",
    "SavedProxy",
    "ScenarioTable",
    "Sequential",
    "SimulationError",
    "Splines",
    "Stress",
    "StudentT",
    "Study",
    "Subsampled",
    "TrackingError",
    "Validation",
    "ValueAtRisk",
    "ValueProxy",
    "Weighted",
    "backtest",
    "calibrate",
    "estimate",
    "greeks",
    "html_report",
    "load",
    "plot_backtest",
    "plot_losses",
    "plot_residuals",
    "plot_study",
    "read_market",
    "read_positions",
    "read_prices",
    "read_scenarios",
    "read_stresses",
    "stress",
    "study",
    "train",
    "validate",
]

# A name is looked for in this order. Proxies come first, so that loading one imports no other layer.
_LAYERS = (
    "proxies",
    "noise",
    "measures",
    "models",
    "instruments",
    "simulation",
    "training",
    "estimators",
    "market",
    "reports",
)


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
