"""Exact risk-neutral steps of short rates, rates of exchange and prices together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import InputError, whole_number
from torchrisk.market.currencies import pair_of
from torchrisk.memory import require_memory
from torchrisk.models.base import Model
from torchrisk.models.correlation import square_root
from torchrisk.models.currencies import (
    conversion,
    converted,
    currency_of,
    curve_assets,
    hull_white_of,
    with_hull_white_points,
)
from torchrisk.models.hull_white import HullWhite
from torchrisk.noise import Stream

_STILL = HullWhite(mean_reversion=0, vol=0)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


@dataclass(frozen=True, eq=False, repr=False)
class MarketPaths:
    """Under the bank account of the model's currency. Tensors are [times, paths], in float64."""

    model: Model
    times: Sequence[float]
    prices: dict[str, Tensor]
    shifts: dict[str, Tensor]
    """Each currency's short rate, less its mean under that currency's own bank account."""
    banks: dict[str, Tensor]
    """What 1 of each currency has grown to."""

    def bond(self, currency: str, maturity: float) -> Tensor:
        """The price, in its own currency, of 1 that is paid at `maturity`."""
        rates, interest = hull_white_of(self.model, currency) or _STILL, self.model.curve_of(currency).interest
        times, variance = np.array(self.times)[:, None], rates.integral_variance
        logs = (
            interest(times)
            - interest(maturity)
            + (variance(maturity - times) - variance(maturity) + variance(times)) / 2
        )
        shifts = self.shifts[currency]
        return (shifts.new_tensor(logs) - shifts.new_tensor(rates.duration(maturity - times)) * shifts).exp()

    def discounted(self, values: Tensor, currency: str) -> Tensor:
        """From a currency to the model's own, over its bank account. The mean is then today's value."""
        factors = [self.prices.get(symbol) for symbol in self.model.symbols]
        return converted(values, conversion(self.model, currency), factors) / self.banks[self.model.currency or ""]


def simulate_market(
    model: Model, times: Sequence[float], paths: int, *, seed: int = 0, device: str | torch.device = "cpu"
) -> MarketPaths:
    """Paths at rising `times` of a model `with_currencies`. Each currency's rate is Hull and White's, or still."""
    if model.currency is None or not model.is_lognormal or any(model.schedules) or any(model.yield_curves):
        raise InputError("exact joint steps need a model with_currencies, of GBM assets with constant yields")
    if not len(times) or not (np.diff([0.0, *times]) > 0).all():
        raise InputError("times must rise from above zero")
    assets, count = [at for at, own in enumerate(model.tenors) if not own], whole_number("paths", paths)
    named = (own for at in assets for own in pair_of(model.symbols[at]) or [currency_of(model, at)])
    currencies = list(dict.fromkeys([model.currency, *model.curves, *named]))
    require_memory(8 * count * len(times) * (len(assets) + 2 * len(currencies)), f"{count:,} paths", "Use fewer")
    model = with_hull_white_points(model, currencies)
    rates = [hull_white_of(model, own) or _STILL for own in currencies]
    if any(len(curve_assets(model, own)[0]) > 1 for own in currencies):
        raise InputError(
            "exact joint steps are of one short rate a currency, so the model may have no history of yields"
        )

    # The rows are the prices, then the shifts, then the shifts' integrals.
    points = [(curve_assets(model, own)[0] or [0])[0] for own in currencies]
    drivers, signs = [*assets, *points, *points], np.repeat([1.0, -1.0], [len(assets), 2 * len(points)])
    correlation = model.correlation.numpy()[drivers][:, drivers] * np.outer(signs, signs)
    quantos, earns = np.zeros_like(correlation), np.zeros((len(assets), len(currencies)))
    for row, currency in enumerate([*(currency_of(model, at) for at in assets), *currencies, *currencies]):
        for asset, power in conversion(model, currency):
            quantos[row, assets.index(asset)] = power
    for row, asset in enumerate(assets):
        earns[row, currencies.index(currency_of(model, asset))] = 1
        if pair := pair_of(model.symbols[asset]):
            earns[row, currencies.index(pair[0])] = -1

    stream, vols = (
        Stream(whole_number("seed", seed, least=0), ("market",), torch.float64, torch.device(device)),
        model.vol.numpy()[assets],
    )

    def held(values: object) -> Tensor:
        return torch.as_tensor(np.array(values, float), device=stream.device)

    def mean_interest(time: float) -> np.ndarray:
        pairs = zip(currencies, rates, strict=True)
        return np.array([model.curve_of(name).interest(time) + own.integral_variance(time) / 2 for name, own in pairs])

    logs, shifts, interest, steps = held(np.log(model.spot.numpy()[assets]))[:, None], held([[0.0]]), held([[0.0]]), []
    for step, (start, end) in enumerate(zip([0.0, *times], times, strict=False)):
        length, left = end - start, (end - start) * (1 + _NODES) / 2
        kernels = [np.full_like(left, vol) for vol in vols] + [
            own.vol * np.exp(-own.mean_reversion * left) for own in rates
        ]
        kernel = np.array(kernels + [own.vol * own.duration(left) for own in rates])
        covariance = correlation * ((kernel * _WEIGHTS * length / 2) @ kernel.T)
        normals = stream.child(step).noise().normals(len(drivers), count)
        shocks = (
            square_root(torch.from_numpy(covariance)).to(stream.device) @ normals
            - held((quantos * covariance).sum(axis=1))[:, None]
        )
        moves, own_shifts, integrals = shocks.split([len(assets), len(rates), len(rates)])
        earned = integrals + held([[own.duration(length)] for own in rates]) * shifts
        earned += held(mean_interest(end) - mean_interest(start))[:, None]
        shifts = own_shifts + held([[math.exp(-own.mean_reversion * length)] for own in rates]) * shifts
        logs = (
            logs + moves + held(earns) @ earned - held((model.dividend.numpy()[assets] + vols**2 / 2) * length)[:, None]
        )
        interest = interest + earned
        steps.append((logs.exp(), shifts, interest.exp()))
    names = [model.symbols[at] for at in assets], currencies, currencies
    rows = (torch.stack(own, dim=1) for own in zip(*steps, strict=True))
    return MarketPaths(model, tuple(times), *(dict(zip(*pair, strict=True)) for pair in zip(names, rows, strict=True)))
