"""Path stores, the training of monitors, and the server."""

from torchrisk.monitoring.calibration import Calibration
from torchrisk.monitoring.logit import Lasso, Logit
from torchrisk.monitoring.paths import simulate_paths
from torchrisk.monitoring.perturbation import perturb
from torchrisk.monitoring.smooth import Smooth
from torchrisk.monitoring.store import PathStore
from torchrisk.monitoring.train import Best, train_monitor
from torchrisk.monitoring.update import update_monitor
from torchrisk.monitoring.whatif import WhatIf

__all__ = [
    "Best",
    "Calibration",
    "Lasso",
    "Logit",
    "PathStore",
    "Smooth",
    "WhatIf",
    "perturb",
    "simulate_paths",
    "train_monitor",
    "update_monitor",
]
