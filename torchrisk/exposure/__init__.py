"""What a counterparty can come to owe: profiles, collateral, initial margin and valuation adjustments."""

from torchrisk.exposure.counterparty import Counterparty
from torchrisk.exposure.results import Exposure
from torchrisk.exposure.run import simulate_exposure

__all__ = ["Counterparty", "Exposure", "simulate_exposure"]
