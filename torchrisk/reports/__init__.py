"""Terminal tables, plots and studies."""

from torchrisk.reports.plots import plot_losses, plot_residuals, plot_study
from torchrisk.reports.studies import Study, study

__all__ = ["Study", "plot_losses", "plot_residuals", "plot_study", "study"]
