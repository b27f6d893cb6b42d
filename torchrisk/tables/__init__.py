"""Tables as people save them, and the models that are fitted to them."""

from torchrisk.pricing.chains import fit_surfaces
from torchrisk.tables.calibration import calibrate
from torchrisk.tables.curve_table import read_curve
from torchrisk.tables.dividend_table import read_dividends
from torchrisk.tables.market_table import read_market
from torchrisk.tables.positions import read_positions
from torchrisk.tables.prices import read_prices
from torchrisk.tables.quote_table import read_quotes
from torchrisk.tables.scenario_table import read_scenarios
from torchrisk.tables.stress_table import read_stresses
from torchrisk.tables.vol_history import read_implied_vols

__all__ = [
    "calibrate",
    "fit_surfaces",
    "read_curve",
    "read_dividends",
    "read_implied_vols",
    "read_market",
    "read_positions",
    "read_prices",
    "read_quotes",
    "read_scenarios",
    "read_stresses",
]
