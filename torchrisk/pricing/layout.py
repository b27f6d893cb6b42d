"""How a book's problem is laid out, for the code that looks inside it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import torch

from torchrisk.instruments import Portfolio
from torchrisk.models import Model
from torchrisk.pricing.batches import StateColumns
from torchrisk.pricing.grid_values import GridValues


@dataclass(frozen=True)
class BookLayout:
    model: Model
    portfolio: Portfolio
    time: float
    states: StateColumns
    known: Sequence[int]
    """Numbers of the positions that need no paths at `time`."""
    simulated: Mapping[int, int]
    """The other live positions' numbers, and those of their parts."""
    pays_cash: bool
    """Whether a scenario's last column is the cash paid."""
    scale: float
    """The discount factor on values at `time`."""
    device: torch.device
    grid: GridValues | None = None
    tabulated: Collection[int] = ()
    """Those of the known positions that are read from the grid's tables. The rest take their closed forms."""
