"""What a book needs from its model before it can be valued: implied vols from prices, and exercise policies."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import torch
from scipy import optimize

from torchrisk.errors import InputError, listing
from torchrisk.instruments import Call, Instrument, Portfolio, Position, Put
from torchrisk.instruments.american import EarlyExercise
from torchrisk.instruments.european import MOST_VOL, Option
from torchrisk.instruments.formulas import black
from torchrisk.models import Model
from torchrisk.noise import Sobol, Stream
from torchrisk.noise.streams import CPU
from torchrisk.simulation.path_pricer import PathPricer

_LEAST_VOL, _HIGH_VOL = 0.005, 3.0
_PATHS = 2**12


def prepared(model: Model, portfolio: Portfolio) -> Portfolio:
    """The book with each contract `prepared` for the model. Its warnings tell of prices that gave no vol."""
    positions, warnings = _with_implied_vols(model, portfolio)
    fitted: dict[Hashable, Any] = {}
    for index, position in enumerate(positions):
        try:
            if position.instrument.implied_vol is not None and any(model.dynamics_of(position.instrument.symbols)):
                raise InputError("a Heston or Merton asset sets its own implied vols. Leave implied_vol out")
            ready = position.instrument.prepared(model, fitted)
        except InputError as error:
            raise InputError(f"{portfolio.describe(index)}: {error}") from None
        if ready is not position.instrument:
            positions[index] = replace(position, instrument=ready)
    if high := [
        portfolio.describe(at) for at, item in enumerate(positions) if (item.instrument.implied_vol or 0) > _HIGH_VOL
    ]:
        warnings.append(
            f"The implied vol is above 300% in: {listing(high)}. Write 25% as 0.25, and a price for one share."
        )
    if not warnings and all(new is old for new, old in zip(positions, portfolio, strict=True)):
        return portfolio
    return Portfolio(positions, asof=portfolio.asof, warnings=[*portfolio.warnings, *warnings])


def _with_implied_vols(model: Model, portfolio: Portfolio) -> tuple[list[Position], list[str]]:
    positions = list(portfolio)
    quoted = [
        (index, item.instrument, item.price)
        for index, item in enumerate(positions)
        if item.price is not None and item.instrument.implied_vol is None and len(item.instrument.dates())
    ]
    if not quoted:
        return positions, []
    usable = [
        (index, item, price)
        for index, item, price in quoted
        if isinstance(item, Call | Put | EarlyExercise) and not any(model.dynamics_of(item.symbols))
    ]
    vols = _european_vols(model, [item for _, item, _ in usable], [price for _, _, price in usable])
    failed = []
    for (index, item, price), european in zip(usable, vols, strict=True):
        vol = _early_vol(model, item, price, european) if isinstance(item, EarlyExercise) else european
        if vol is None:
            failed.append(portfolio.describe(index))
        else:
            positions[index] = replace(positions[index], instrument=replace(item, implied_vol=vol))
    others = {index for index, _, _ in quoted} - {index for index, _, _ in usable}
    reasons = {
        "No vol gives the price at today's spot, so the model's vol is used, in": failed,
        "A price gives a vol only for a plain option on a GBM asset, and was not used in": [
            portfolio.describe(index) for index in sorted(others)
        ],
    }
    for index, _, _ in quoted:
        positions[index] = replace(positions[index], price=None)
    return positions, [f"{reason}: {listing(rows, 50)}." for reason, rows in reasons.items() if rows]


def _european_vols(model: Model, options: Sequence[Option], prices: Sequence[float]) -> list[float | None]:
    """By bisection, all at once."""
    terms = [(item.strike, item.expiry, item.sign, price) for item, price in zip(options, prices, strict=True)]
    strike, expiry, sign, price = torch.tensor(terms, dtype=torch.float64).view(-1, 4).T
    assets, growth = [model.index(item.symbols[0]) for item in options], model.interest(0.0, expiry).exp()
    forward = model.spot[assets] * growth * torch.exp(-model.dividend[assets] * expiry)
    # A put is a call with the forward and the strike swapped.
    receive, pay = torch.where(sign > 0, forward, strike), torch.where(sign > 0, strike, forward)
    low, high = torch.full_like(price, _LEAST_VOL), torch.full_like(price, MOST_VOL)
    for _ in range(55):
        middle = (low + high) / 2
        is_above = black(receive, pay, middle**2 * expiry, 1) >= price * growth
        low, high = torch.where(is_above, low, middle), torch.where(is_above, middle, high)
    return [vol if 1.001 * _LEAST_VOL < vol < 0.999 * MOST_VOL else None for vol in high.tolist()]


def _early_vol(model: Model, option: EarlyExercise, price: float, european: float | None) -> float | None:
    """The root on fixed paths under a fixed policy, which is then fitted again at that root."""
    vol = european or float(model.vol[model.index(option.symbols[0])])

    def excess(trial: float, ready: Instrument) -> float:
        ready._set("implied_vol", trial)
        pricer = PathPricer(model, Portfolio([Position(ready)]), [[0]], 0.0, {}, torch.float64, CPU, smooth_first=True)
        noise = Sobol(Stream(0, ("implied",), torch.float64), range(_PATHS))
        return -float(pricer.losses(model.today[None], _PATHS, noise).mean()) - price

    for _ in range(6):
        ready = replace(option, implied_vol=vol).prepared(model, {})
        if ready.has_closed_form(model, 0.0):
            return european
        low, high = max(vol / 1.5, _LEAST_VOL), min(vol * 1.5, MOST_VOL)
        if excess(low, ready) >= -1e-9 * price:
            vol = low
        elif excess(high, ready) < 0:
            vol = high
        else:
            before, vol = vol, float(optimize.brentq(excess, low, high, (ready,), rtol=1e-5))
            if math.isclose(before, vol, rel_tol=0.05):
                return vol
    return None
