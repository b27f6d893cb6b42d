"""How a book's problem is laid out, for the code that looks inside it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch

from torchrisk.instruments import Portfolio
from torchrisk.models import Model
from torchrisk.simulation.batches import StateColumns


@dataclass(frozen=True)
class BookLayout:
    model: Model
    portfolio: Portfolio
    time: float
    states: StateColumns
    known: Sequence[int]
    """Numbers of the positions that are valued by closed form at `time`."""
    simulated: Mapping[int, int]
    """The other live positions' numbers, and those of their parts."""
    pays_cash: bool
    """Whether a scenario's last column is the cash paid."""
    scale: float
    """The discount factor on values at `time`."""
    device: torch.device
