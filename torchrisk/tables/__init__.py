"""Tables as people save them, and the models that are fitted to them."""

from torchrisk.pricing.chains import fit_surfaces
from torchrisk.pricing.swaption_fit import fit_hull_white
from torchrisk.tables.calibration import calibrate
from torchrisk.tables.counterparties import read_counterparties
from torchrisk.tables.curve_table import read_curve
from torchrisk.tables.dividend_table import read_dividends
from torchrisk.tables.joint_history import joint_history, needed_symbols, read_fx
from torchrisk.tables.market_table import read_market
from torchrisk.tables.positions import read_positions
from torchrisk.tables.prices import read_prices
from torchrisk.tables.quote_table import read_quotes
from torchrisk.tables.rate_tables import read_overnight, read_swaption_vols, read_yields
from torchrisk.tables.scenario_table import read_scenarios
from torchrisk.tables.stress_table import read_stresses
from torchrisk.tables.vol_history import read_implied_vols

__all__ = [
    "calibrate",
    "fit_hull_white",
    "fit_surfaces",
    "joint_history",
    "needed_symbols",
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
]
