"""Gives each position the cheapest valuer that is accurate: a formula, else a grid, else paths."""

from torchrisk.instruments import Instrument
from torchrisk.models import Model
from torchrisk.times import INSTANT

FORMULA, GRID, PATHS = "formula", "grid", "paths"


def valuer(item: Instrument, model: Model, time: float, pricing: str = "auto") -> str:
    """What values a contract at `time`. With the `pricing` "simulate", that is paths for every option still running.

    The grid's tables also hold the shares that an option has turned into.
    """
    if len(item.dates()) == 0:
        return FORMULA
    may_be_shares = time > 0 and bool(item.delivery_dates(model, time))
    if may_be_shares and item.expiry <= time + INSTANT:
        return GRID
    if pricing == "simulate":
        return PATHS
    if not may_be_shares and item.has_closed_form(model, time):
        return FORMULA
    return PATHS if item.grid_terms(model) is None else GRID
