"""Tables as people save them, and calibration."""

from torchrisk.market.calibration import calibrate
from torchrisk.market.curve_table import read_curve
from torchrisk.market.dividend_table import read_dividends
from torchrisk.market.market_table import read_market
from torchrisk.market.positions import read_positions
from torchrisk.market.prices import read_prices
from torchrisk.market.scenario_table import read_scenarios
from torchrisk.market.stress_table import read_stresses

__all__ = [
    "calibrate",
    "read_curve",
    "read_dividends",
    "read_market",
    "read_positions",
    "read_prices",
    "read_scenarios",
    "read_stresses",
]
