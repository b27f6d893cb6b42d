"""Terminal tables and plots."""

from torchrisk.reports.plots import plot_losses

__all__ = ["plot_losses"]
