"""When to exercise a call or put, by Longstaff and Schwartz's least squares.

A policy is in terms of depth, sign x log(price / strike). Where the asset is GBM with no cash dividends, the European
value is taken off both sides of each comparison, which leaves a small premium with little noise.
"""

import bisect
import copy
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrisk.formulas import black
from torchrisk.instruments.events import Event, State
from torchrisk.models import Model, RiskNeutralPaths, Strand
from torchrisk.noise import Sobol, Stream
from torchrisk.noise.streams import CPU
from torchrisk.proxies.polynomials import Monomials
from torchrisk.proxies.splines import AdditiveSplines, Knots
from torchrisk.tensors import exp
from torchrisk.times import INSTANT

MOST_DATES = 512
VOL_SCALES = (0.5, 1.0, 2.0)

_PATHS, _PATHS_WITH_NO_FORMULA, _LEAST_PATHS = 2**12, 2**15, 32
_NEVER = 50.0
_NO_BOUNDS = torch.full((1, 2, 1), _NEVER, dtype=torch.float64)
_KNOTS = (-0.8, -0.6, -0.4, -0.15, 0.2)


@dataclass(frozen=True, eq=False)
class Policy:
    """Exercise on the first of `dates` at which the depth is within `bounds` [scales, 2, dates].

    There are bounds for today's vol alone, or for each of `VOL_SCALES` times it.
    """

    dates: tuple[float, ...]
    bounds: Tensor
    is_regressed: bool = False
    """Whether it was fitted on paths. If not, it has only the dates up to a horizon, and expiry, and gives no value."""

    gap = None

    def __repr__(self) -> str:
        return f"Policy({len(self.dates)} dates)"

    @classmethod
    def at_expiry(cls, expiry: float) -> "Policy":
        return cls((expiry,), _NO_BOUNDS)

    @classmethod
    def of_prices(cls, dates: Sequence[float], prices: Tensor, expiry: float, strike: float, sign: int) -> "Policy":
        """From the lowest and highest `prices` [dates, 2] at which to exercise on `dates` before expiry."""
        depths = (sign * (prices / strike).log()).clamp(-_NEVER, _NEVER).sort().values
        depths[prices[:, 0].isinf()] = _NEVER
        return cls((*dates, expiry), torch.cat([depths.T[None], _NO_BOUNDS], dim=2))

    def prices(self, date: float, strike: float, sign: int) -> tuple[float, float]:
        """The lowest and highest price at which to exercise on one of the dates, at today's vol."""
        depths = self.bounds[len(self.bounds) // 2, :, bisect.bisect_left(self.dates, date - INSTANT)].tolist()
        low, high = sorted(strike * math.exp(sign * depth) for depth in depths)
        return low, high

    @property
    def kind(self) -> Hashable:
        return len(self.bounds)

    @property
    def table(self) -> Tensor:
        """What `exercises` reads on each date [dates, scales x 2]."""
        return self.bounds.flatten(0, 1).T

    def exercises(self, contract: Any, event: Event, state: State, value: Tensor) -> Tensor:
        """The bounds follow the vol on a risk-neutral path, and keep to today's on any other."""

        def level(side: int) -> Tensor:
            depths = [event.term("policy", 2 * scale + side) for scale in range(len(self.bounds))]
            depth = depths[len(depths) // 2]
            if len(depths) > 1 and event.is_priced:
                steps = event.now("scale", 0).clamp(0.5, 2).log2()
                depth = depth + (depths[2] - depth) * steps.relu() + (depths[0] - depth) * (-steps).relu()
            return contract.strike * exp(contract.sign * depth)

        low, high = (level(0), level(1))[:: contract.sign]
        return (event.price >= low) & (event.price <= high)


def fit_policy(
    model: Model, asset: int, vol: float, sign: int, dates: tuple[float, ...], strike: float = 1.0
) -> Policy:
    """The policy of a call (`sign` 1) or put on one of the model's assets, priced at `vol`."""
    own = copy.copy(model.subset([model.symbols[asset]]))
    own.vol_of_vol = own.vol_levels = torch.zeros_like(own.vol)
    own.dividend = torch.full_like(own.vol, model.mean_yield(asset, dates[-1]))
    own.surfaces = own.yield_curves = (None,)
    own.schedules = (tuple((time, amount / strike) for time, amount in own.cash_dividends(0, 0.0, dates[-1])),)
    bounds = []
    for scale in VOL_SCALES if asset in model.vol_columns else (1.0,):
        own.vol = torch.full_like(own.vol, vol * scale)
        bounds.append(_fit(own, sign, dates))
    return Policy(dates, torch.stack(bounds), is_regressed=True)


def exercise_moneyness_range(model: Model, asset: int, sign: int, expiry: float) -> tuple[float, float] | None:
    """The depths at which to exercise earns more interest or yield than it gives up, if there are any."""
    rates = [model.rate]
    if model.curve is not None:
        times = [0.0, *(time for time in model.curve.rates if time < expiry - 1e-6), expiry]
        rates = model.forward_rates(times[:-1], times[1:]).tolist()
    rate, dividend = min(rates) if sign > 0 else max(rates), model.mean_yield(asset, expiry)
    # A call gains dividend x price and gives up rate x strike. A put is a call with the two swapped.
    gain, cost = (dividend, rate) if sign > 0 else (rate, dividend)
    if gain > 0:
        return math.log(max(cost / gain, 1)), _NEVER
    if cost < gain:
        return 0.0, math.log(cost / gain) if gain else _NEVER
    return None


def _fit(model: Model, sign: int, dates: tuple[float, ...]) -> Tensor:
    """Bounds [2, dates] for a model of one asset, and a strike of 1."""
    bounds = torch.full((2, len(dates)), _NEVER, dtype=torch.float64)
    vol, dividend, expiry = float(model.vol[0]), float(model.dividend[0]), dates[-1]
    usual, has_formula = exercise_moneyness_range(model, 0, sign, expiry), model.is_lognormal and not model.schedules[0]
    prices = _paths(model, sign, dates, usual[0] if usual and not model.schedules[0] else 0.0, has_formula)
    left = expiry - torch.tensor(dates, dtype=torch.float64)[:, None]
    growth = model.interest(dates, expiry).exp()[:, None]
    worth = (sign * (prices - 1)).relu_() * growth
    if has_formula:
        worth -= black(prices * growth * torch.exp(-dividend * left), 1.0, vol**2 * left, sign)
    depths, realised = prices.log().mul_(sign), worth[-1].clone()
    knots = torch.tensor([[_KNOTS]], dtype=torch.float64)
    splines = AdditiveSplines(Monomials(1, 2, 1, CPU), Knots(knots, knots[:, :, :0]))
    for date in reversed(range(len(dates) - 1)):
        gaining = (0.0, _NEVER) if sign > 0 and model.cash_dividends(0, dates[date], dates[date + 1]) else usual
        if gaining is None:
            continue
        # Under GBM the boundary is within a few deviations of where exercise begins to gain.
        reach = 5 * max(vol, 0.01) * math.sqrt(expiry - dates[date]) if has_formula else _NEVER
        depth, deepest = depths[date], min(gaining[0] + reach, gaining[1])
        near = ((depth > gaining[0]) & (depth < deepest)).nonzero()[:, 0]
        if len(near) < _LEAST_PATHS:
            continue
        ordered, order = depth[near].sort()
        features = 2 * (ordered - ordered[0]) / (ordered[-1] - ordered[0]).clamp(min=1e-12) - 1
        functions = splines(features[None, None])[0]
        gram = functions @ functions.T + 1e-9 * torch.eye(len(functions), dtype=torch.float64)
        gains = torch.linalg.solve(gram, functions @ (worth[date] - realised)[near[order]]) @ functions
        # The region is the one stretch that gains most, so that no wiggle of the fit makes an island.
        totals = torch.cat([gains.new_zeros(1), gains.cumsum(0)])
        lows = totals.cummin(0)
        stop = int((totals - lows.values).argmax())
        if stop:
            bounds[0, date] = ordered[lows.indices[stop]]
            bounds[1, date] = gaining[1] if gaining[1] == _NEVER else ordered[stop - 1]
            taken = (depth >= bounds[0, date]) & (depth <= bounds[1, date]) & (worth[date] > 0)
            realised = torch.where(taken, worth[date], realised)
    return bounds


def _paths(model: Model, sign: int, dates: tuple[float, ...], shallowest: float, has_formula: bool) -> Tensor:
    """Prices [dates, paths] from starts that are spread over the depths where the boundary can be."""
    count = _PATHS if has_formula else _PATHS_WITH_NO_FORMULA
    noise = Sobol(Stream(0, ("exercise",), torch.float64), range(count))
    spread = max(float(model.vol[0]), 0.01 if model.is_lognormal else 0.2) * math.sqrt(dates[-1])
    starts = model.today[:, None, None].repeat(1, count, 1)
    starts[0] = torch.exp(sign * (shallowest + spread * (1 + noise.normals(1, count, 1)[0])))
    paths = RiskNeutralPaths(model, 0.0, [Strand((0,), dates)], torch.float64, CPU, smooth_first=True)
    rows = [paths.rows(0, 0)[paths.step(0, date)] for date in dates]
    return paths.sample(starts[..., 0], 1, noise)["price"][rows, :, 0]
