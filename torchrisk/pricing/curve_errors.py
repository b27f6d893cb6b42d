"""How far tables and the grid may put off a book's options on rates."""

from torch import Tensor

from torchrisk.instruments import Portfolio
from torchrisk.models import Model
from torchrisk.pricing.curve_pricer import CurvePricer, curve_values
from torchrisk.pricing.grid_values import GridError
from torchrisk.pricing.rate_options import NODES


def curve_errors(model: Model, portfolio: Portfolio, horizon: float, factors: Tensor, values: Tensor) -> GridError:
    """Their `values` today against a grid half as fine, and their tables against solving afresh at some `factors`."""
    members = [at for at in portfolio.on_curves if portfolio.positions[at].instrument.flows.options]
    today = curve_values(model, portfolio, members, 0.0, model.today, NODES // 2) - values[members]
    read = CurvePricer(model, portfolio, dict.fromkeys(members, 0), 1, horizon)(factors)[0]
    gaps = (
        float(curve_values(model, portfolio, members, horizon, own).sum() - x)
        for own, x in zip(factors.T, read, strict=True)
    )
    error = float(today.sum().abs() + today.norm())
    return GridError(error, error + max(map(abs, gaps)))
