"""Whether a book's figures leave out a risk that matters, because its implied vols are held still."""

import math
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchrisk.errors import listing
from torchrisk.instruments import Portfolio
from torchrisk.market.dupire import vegas
from torchrisk.models import Model
from torchrisk.models.base import VOL_DECAY
from torchrisk.models.currencies import exchange_rate
from torchrisk.models.moving_vols import term_power
from torchrisk.models.vol_days import usual_move
from torchrisk.noise import Stream
from torchrisk.simulation.engine import LocalEngine
from torchrisk.simulation.valuation import value_today

if TYPE_CHECKING:
    from torchrisk.simulation.portfolio_problem import PortfolioProblem

# Vols move against prices, so a move of this share of the loss's deviation changes a VaR by nearly as much.
_MATERIAL = 0.05
_POINT, _PATHS, _SCENARIOS, _SAMPLES = 0.01, 2**11, 256, 8


def still_vol_warnings(problem: "PortfolioProblem") -> list[str]:
    model = problem.model
    moving = {*model.vol_columns, *model.variance_columns}
    if (model.has_chosen_vols and not moving) or len(moving) == len(model.symbols):
        return []
    move = usual_move(problem.duration)
    effects = move * _exposures(model, problem.portfolio, problem.horizon)
    effects[list(moving)] = 0
    size = math.sqrt(max(float(effects @ model.correlation @ effects), 0))
    if size <= 1e-9 * float(problem.position_values.abs().sum()) or size <= _MATERIAL * _loss_deviation(problem):
        return []
    names = [repr(model.symbols[at]) for at in effects.abs().argsort(descending=True, stable=True) if effects[at]]
    usual, rare = (f"{float(f'{own:.2g}'):,.12g}" for own in (size, 2.33 * size))
    return [
        f"Implied vols are held still, and no figure has their risk. A usual move by the horizon, {move:.0%} of a "
        f"month's vol, would change the book's value by about {usual}, and one in a hundred by {rare}, through "
        f"{listing(names)}. model=desk moves them, or with no prices model.vol_of_vol."
    ]


def _exposures(model: Model, book: Portfolio, horizon: float) -> torch.Tensor:
    """About what the book gains for a rise of 1 in the log of each asset's vol for a month [assets].

    A plain option counts by Black's vega. Any other is valued again, and its symbols share its change.
    """
    exposures, plain, others = torch.zeros_like(model.vol), [], []
    spots = model.spot.tolist()
    for position in book:
        item = position.instrument
        if not position.units or not len(item.dates()) or item.is_linear or item.expiry <= horizon:
            continue
        if terms := item.may_deliver and item.grid_terms(model):
            asset = model.index(item.symbols[0])
            deviation = model.pricing_vol(asset, item.implied_vol) * math.sqrt(item.expiry - horizon)
            weight = (
                position.units * spots[asset] * exchange_rate(model, item.paid_in) * term_power(item.expiry, VOL_DECAY)
            )
            plain.append((asset, math.log(terms.strike / spots[asset]), max(deviation, 1e-9), weight))
        else:
            others.append(position)
    if plain:
        assets, logs, deviations, weights = np.array(plain).T
        exposures += torch.from_numpy(
            np.bincount(assets.astype(int), vegas(logs, deviations) * deviations * weights, len(spots))
        )
    if others:
        part, engine = Portfolio(others), LocalEngine(1)
        down, up = (
            value_today(own, part, _PATHS, engine, dtype=torch.float32) for own in (model, model.shifted(vol=_POINT))
        )
        for position, change in zip(others, (up.positions - down.positions).tolist(), strict=True):
            item = position.instrument
            weight = change / _POINT * term_power(item.expiry, VOL_DECAY) * (1 - horizon / item.expiry) ** 0.5
            for asset in map(model.index, item.symbols):
                exposures[asset] += weight * model.pricing_vol(asset, item.implied_vol) / len(item.symbols)
    return exposures


def _loss_deviation(problem: "PortfolioProblem") -> float:
    """Two independent means of each scenario's loss have its variance for their covariance."""
    stream = Stream(0, ("still vols",), problem.dtype, problem.device)
    with torch.no_grad():
        scenarios = problem.scenarios(_SCENARIOS, stream.child("outer").noise())
        known = problem.known_loss(scenarios)
        if not problem.parts:
            return float(known.std())
        halves = [problem.inner_losses(scenarios, _SAMPLES, stream.child(at).noise()).mean(dim=1) for at in range(2)]
    return math.sqrt(max(float(torch.stack(halves).cov()[0, 1]), 0.0))
