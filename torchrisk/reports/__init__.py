"""Terminal tables, plots and the HTML report."""

from torchrisk.reports.backtest_views import plot_backtest
from torchrisk.reports.exposure_views import exposure_report, plot_exposure
from torchrisk.reports.groups import grouped_contributions
from torchrisk.reports.plots import plot_losses, plot_residuals, plot_study
from torchrisk.reports.report import html_report
from torchrisk.reports.smiles import plot_smiles
from torchrisk.validation.backtest_results import Backtest
from torchrisk.validation.backtests import backtest
from torchrisk.validation.studies import Study, study

__all__ = [
    "Backtest",
    "Study",
    "backtest",
    "exposure_report",
    "grouped_contributions",
    "html_report",
    "plot_backtest",
    "plot_exposure",
    "plot_losses",
    "plot_residuals",
    "plot_smiles",
    "plot_study",
    "study",
]
