"""The vols that give plain options their prices, all rows at once."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from torchrisk.formulas import black
from torchrisk.instruments.base import MOST_VOL, GridTerms
from torchrisk.market.dupire import time_values
from torchrisk.models import Model
from torchrisk.pricing.grid import TOLERANCE, Grid, GridOption
from torchrisk.pricing.grid_kernel import Doubles

LEAST_VOL = 0.005
# Of the spot: how near a vol must bring the price, and how far a quote may be from any that a vol gives.
_AIM, _SLACK = 2e-7, TOLERANCE
_MOST_ROUNDS = 30


def implied_vols(model: Model, options: Sequence[tuple[int, GridTerms, float]], threads: int = 1) -> list[float | None]:
    """For each asset, option and price, the vol, or None if there is none."""
    assets, prices = [asset for asset, _, _ in options], np.array([price for _, _, price in options])
    vols = _european_vols(model, assets, [terms for _, terms, _ in options], prices)
    rows = [
        row
        for row, (asset, terms, _) in enumerate(options)
        if terms.is_american or terms.exercise_dates or model.cash_dividends(asset, 0.0, terms.expiry)
    ]
    if rows:
        usual = model.vol.numpy()[assets].clip(2 * LEAST_VOL, MOST_VOL / 2)
        starts = np.where(np.isnan(vols), usual, vols)
        grid = Grid(model, [GridOption(assets[row], starts[row], options[row][1]) for row in rows], threads=threads)
        vols[rows] = _on_a_grid(grid, prices[rows])
    return [None if np.isnan(vol) else vol for vol in vols.tolist()]


def spot_vols(model: Model, options: Sequence[tuple[int, GridTerms, float]]) -> list[float]:
    """For each asset, option and Black's vol of its forward, the vol of the price. They differ by cash dividends."""
    vols, europeans = [vol for _, _, vol in options], {}
    for row, (asset, (strike, _, expiry, *_), vol) in enumerate(options):
        if model.cash_dividends(asset, 0.0, expiry) and (forward := model.forward(asset, expiry)) > 0:
            value = forward * time_values(np.log([strike / forward]), np.array([vol * math.sqrt(expiry)]))[0]
            terms = GridTerms(strike, 1 if strike > forward else -1, expiry)
            europeans[row] = asset, terms, value * math.exp(-model.interest(0.0, expiry))
    for row, found in zip(europeans, implied_vols(model, list(europeans.values())) if europeans else (), strict=True):
        vols[row] = found or vols[row]
    return vols


def _european_vols(model: Model, assets: list[int], options: Sequence[GridTerms], prices: Doubles) -> Doubles:
    """By bisection, with any cash dividends taken off the forward. NaN where there is none."""
    strike, sign, expiry = torch.tensor([terms[:3] for terms in options], dtype=torch.float64).view(-1, 3).T
    growth, price = model.interest(0.0, expiry).exp(), torch.from_numpy(prices)
    paid = [
        sum(x for _, x in model.cash_dividends(at, 0.0, own.expiry)) for at, own in zip(assets, options, strict=True)
    ]
    yields = price.new_tensor([model.mean_yield(at, own.expiry) for at, own in zip(assets, options, strict=True)])
    forward = model.spot[assets] * growth * torch.exp(-yields * expiry) - price.new_tensor(paid)
    # A put is a call with the forward and the strike swapped.
    receive, pay = torch.where(sign > 0, forward, strike), torch.where(sign > 0, strike, forward)
    low, high = torch.full_like(price, LEAST_VOL), torch.full_like(price, MOST_VOL)
    for _ in range(55):
        middle = (low + high) / 2
        is_above = black(receive, pay, middle**2 * expiry, 1) >= price * growth
        low, high = torch.where(is_above, low, middle), torch.where(is_above, middle, high)
    return high.where((high > 1.001 * LEAST_VOL) & (high < 0.999 * MOST_VOL), torch.nan).numpy()


def _on_a_grid(grid: Grid, prices: Doubles) -> Doubles:
    """Secant steps from the grid's own vols, within a bracket. Each round solves only the rows that are still off.

    A price that is what exercise gives at once is met by any vol that is low enough, and takes the first one tried.
    """
    vols, first = grid.vols.copy(), grid.solve()
    gaps, low, high = first.today - prices, np.full_like(vols, LEAST_VOL), np.full_like(vols, MOST_VOL)
    deviations = vols * np.sqrt(grid.expiries) + 1e-12
    distances = np.log(grid.spots / grid.strikes) / deviations
    slopes = np.sqrt(grid.spots * grid.strikes * grid.expiries / (2 * np.pi)) * np.exp(-(distances**2) / 2)
    for _ in range(_MOST_ROUNDS):
        low, high = np.where(gaps < 0, vols, low), np.where(gaps < 0, high, vols)
        rows = np.flatnonzero((np.abs(gaps) > _AIM * grid.spots) & (high > (1 + 1e-4) * low))
        if not len(rows):
            break
        trials = (vols - gaps / slopes.clip(min=1e-12)).clip(vols / 2, vols * 2)
        # A step past an end of the whole range tries that end, which settles at once whether there is any vol.
        is_inside = ((trials > low) | (low == LEAST_VOL)) & ((trials < high) | (high == MOST_VOL))
        trials = np.where(is_inside, trials.clip(low, high), np.sqrt(low * high))[rows]
        found = grid.solve(trials, rows=rows, fineness=first.fineness[rows]).today - prices[rows]
        slopes[rows] = (found - gaps[rows]) / np.where(trials == vols[rows], 1.0, trials - vols[rows])
        vols[rows], gaps[rows] = trials, found
    return np.where(np.abs(gaps) <= _SLACK * grid.spots, vols, np.nan)
