"""The risk of derivatives portfolios by nested simulation, on PyTorch.

Names are imported on first use, so that the command line can answer without loading torch.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from torchrisk.errors import InputError, SimulationError
from torchrisk.moved import Finder
from torchrisk.version import __version__ as __version__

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
        risk_by_cause,
    )
    from torchrisk.exposure import Counterparty, Exposure, simulate_exposure
    from torchrisk.instruments import Contract, Instrument, Portfolio, Position, Step
    from torchrisk.market import Surfaces
    from torchrisk.measures import (
        ExcessLoss,
        Expectation,
        ExpectedShortfall,
        LossProbability,
        MeanLoss,
        TrackingError,
        ValueAtRisk,
    )
    from torchrisk.models import (
        GBM,
        Desk,
        Heston,
        Historical,
        HullWhite,
        LocalVol,
        Merton,
        Model,
        QuotedCurve,
        StudentT,
        ZeroCurve,
        fit_dynamics,
        model_of,
        rates_model,
        simulate_market,
    )
    from torchrisk.monitoring import (
        Best,
        Calibration,
        Lasso,
        Logit,
        PathStore,
        Smooth,
        perturb,
        simulate_paths,
        train_monitor,
        update_monitor,
    )
    from torchrisk.noise import Noise
    from torchrisk.proxies import (
        Assessment,
        ClosedFormPrices,
        Combined,
        CrossTerms,
        Functions,
        Hinges,
        Monitor,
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
        exposure_report,
        grouped_contributions,
        html_report,
        plot_backtest,
        plot_exposure,
        plot_losses,
        plot_residuals,
        plot_smiles,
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
        RayEngine,
        Reconciliation,
        Stress,
        Subsampled,
        reconcile,
        stress,
    )
    from torchrisk.tables import (
        calibrate,
        fit_hull_white,
        fit_surfaces,
        joint_history,
        needed_symbols,
        read_counterparties,
        read_curve,
        read_dividends,
        read_fx,
        read_implied_vols,
        read_market,
        read_overnight,
        read_positions,
        read_prices,
        read_quotes,
        read_scenarios,
        read_stresses,
        read_swaption_vols,
        read_yields,
    )
    from torchrisk.training import ScenarioTable, Validation, train, validate
    from torchrisk.validation import replayed, stressed_model

__all__ = [
    "GBM",
    "Adaptive",
    "Assessment",
    "Auto",
    "Backtest",
    "Best",
    "Calibration",
    "ClosedFormPrices",
    "Combined",
    "Contract",
    "Counterparty",
    "CrossTerms",
    "DeltaGamma",
    "Desk",
    "Dynamic",
    "ExcessLoss",
    "Expectation",
    "ExpectedShortfall",
    "Exposure",
    "Functions",
    "GaussianProblem",
    "GordyJunejaProblem",
    "Greeks",
    "Heston",
    "Hinges",
    "Historical",
    "HullWhite",
    "InputError",
    "Instrument",
    "Jackknife",
    "LargeBook",
    "Lasso",
    "LocalEngine",
    "LocalVol",
    "Logit",
    "LossProbability",
    "MeanLoss",
    "Merton",
    "Model",
    "Monitor",
    "Multilevel",
    "Nested",
    "Network",
    "Noise",
    "PathStore",
    "Polynomials",
    "Portfolio",
    "PortfolioProblem",
    "Position",
    "Problem",
    "QuadraticProblem",
    "QuotedCurve",
    "Ranked",
    "RayEngine",
    "Reconciliation",
    "Regression",
    "Result",
    "SavedProxy",
    "ScenarioTable",
    "Sequential",
    "SimulationError",
    "Smooth",
    "Splines",
    "Step",
    "Stress",
    "StudentT",
    "Study",
    "Subsampled",
    "Surfaces",
    "TrackingError",
    "Validation",
    "ValueAtRisk",
    "ValueProxy",
    "Weighted",
    "ZeroCurve",
    "backtest",
    "calibrate",
    "estimate",
    "exposure_report",
    "fit_dynamics",
    "fit_hull_white",
    "fit_surfaces",
    "greeks",
    "grouped_contributions",
    "html_report",
    "joint_history",
    "load",
    "model_of",
    "needed_symbols",
    "perturb",
    "plot_backtest",
    "plot_exposure",
    "plot_losses",
    "plot_residuals",
    "plot_smiles",
    "plot_study",
    "rates_model",
    "read_counterparties",
    "read_curve",
    "read_dividends",
    "read_fx",
    "read_implied_vols",
    "read_market",
    "read_overnight",
    "read_positions",
    "read_prices",
    "read_quotes",
    "read_scenarios",
    "read_stresses",
    "read_swaption_vols",
    "read_yields",
    "reconcile",
    "replayed",
    "risk_by_cause",
    "simulate_exposure",
    "simulate_market",
    "simulate_paths",
    "stress",
    "stressed_model",
    "study",
    "train",
    "train_monitor",
    "update_monitor",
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
    "monitoring",
    "exposure",
    "tables",
    "market",
    "validation",
    "reports",
)
sys.meta_path.append(Finder())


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
