"""A model in several currencies: as each of them sees it, and the pairs and curves that a book adds to it.

A point of a curve is an asset like any other, whose price is the discount factor for a fixed number of years. So
rates are normal where prices are lognormal, and every law of scenarios moves them together with prices.
"""

import copy
import datetime
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import InputError, number
from torchrisk.market.currencies import MINOR, Route, currency_code, pair_of, route, tenor_name
from torchrisk.market.curve import ZeroCurve
from torchrisk.models.base import Model
from torchrisk.models.correlation import correlation_matrix
from torchrisk.models.hull_white import HullWhite

HULL_WHITE_TENOR = 10.0
"""The one point by which Hull and White's curve is known."""


def rates_model(
    currency: str,
    rate: float | ZeroCurve,
    hull_white: HullWhite | Mapping[str, HullWhite] | None = None,
    *,
    asof: datetime.date | str | None = None,
) -> Model:
    """A market with no prices, for a book of rates contracts."""
    name = tenor_name(currency := currency_code("currency", currency), HULL_WHITE_TENOR)
    model = Model(name, spot=1, vol=0, rate=rate, asof=asof or getattr(rate, "asof", None))
    return model.with_currencies(currency).with_rates(hull_white)


def seen_by(model: Model, item: Any) -> Model:
    """The model that prices a contract: that of the currency in which it pays."""
    return seen_in(model, item.paid_in)


def seen_in(model: Model, currency: str | None) -> Model:
    return model if model.currency is None or model.seen_in else _view(model, currency or model.currency)


def currency_of(model: Model, asset: int) -> str:
    """The whole currency of an asset's price, in a model that has one of its own."""
    pair, own = pair_of(model.symbols[asset]), model.currencies[asset] or model.currency or ""
    return pair[1] if pair else MINOR.get(own, own)


def currencies_in(model: Model) -> list[str]:
    """Its own, and then those of its prices and pairs. There are none if it has no currency."""
    assets = (at for at, own in enumerate(model.tenors) if not own and model.currency)
    named = (own for at in assets for own in pair_of(model.symbols[at]) or [currency_of(model, at)])
    return list(dict.fromkeys([*filter(None, [model.currency]), *named]))


def conversion(model: Model, currency: str | None) -> Route:
    """From a currency to the model's own."""
    if currency is None or model.currency in (None, currency):
        return ()
    if currency not in model.routes:
        if (found := route(model.symbols, currency, model.currency or "")) is None:
            raise InputError(
                f"{currency} has no rate of exchange. Add the pair {currency}{model.currency} to the market or the "
                "prices, or give fx=FILE"
            )
        model.routes[currency] = found
    return model.routes[currency]


def converted(values: Any, pairs: Route, factors: Any) -> Any:
    """`values` [..., scenarios] at the rates of exchange in `factors` [factors, scenarios]."""
    for asset, power in pairs:
        values = values * factors[asset] if power > 0 else values / factors[asset]
    return values


def exchange_rate(model: Model, currency: str | None) -> float:
    return float(converted(1.0, conversion(model, currency), model.spot))


def curve_assets(model: Model, currency: str) -> tuple[list[int], list[float]]:
    """The points of a currency's curve that move, and their years, which rise."""
    found = sorted((own[1], at) for at, own in enumerate(model.tenors) if own and own[0] == currency)
    return [at for _, at in found], [years for years, _ in found]


def hull_white_of(model: Model, currency: str) -> HullWhite | None:
    return model.hull_white.get(currency) or model.hull_white.get("")


def with_pairs(model: Model, symbols: Iterable[str]) -> Model:
    """With those of these pairs that the model lacks, each as the product of some that it has."""
    for symbol in symbols:
        if not model.has(symbol) and (pair := pair_of(symbol)) and (found := route(model.symbols, *pair)):
            powers = torch.zeros_like(model.vol)
            powers[[asset for asset, _ in found]] = powers.new_tensor([power for _, power in found])
            covariances = model.correlation @ (powers * model.vol)
            vol = math.sqrt(max(float(covariances @ (powers * model.vol)), 0))
            own = Model(symbol, spot=float(converted(1.0, found, model.spot)), vol=vol, rate=model.rate)
            model = model.joined(own, covariances[:, None] / (vol or 1))
    return model


def with_hull_white_points(model: Model, currencies: Iterable[str]) -> Model:
    """With a point for each of these currencies that has a short rate and no history of its curve."""
    for currency in currencies:
        if hull_white_of(model, currency) and not curve_assets(model, currency)[0]:
            model = model.joined(Model(tenor_name(currency, HULL_WHITE_TENOR), spot=1, vol=0))
    points = {own[0]: at for at, own in enumerate(model.tenors) if own and len(curve_assets(model, own[0])[0]) == 1}
    if not points or model.rate_correlation is None:
        return model
    matrix, given = model.correlation.clone(), model.rate_correlation
    for currency, asset in points.items():
        others = [name for name, own in zip(model.symbols, model.tenors, strict=True) if not own] + list(points)
        own = given.get(currency, {}) if isinstance(given, Mapping) else given
        for name, value in (own if isinstance(own, Mapping) else dict.fromkeys(others, own)).items():
            is_currency = name in points or (name in (*model.curves, model.currency) and not model.has(name))
            other = points.get(name, asset) if is_currency else model.index(name)
            if other != asset:
                # A discount factor falls as its rate rises.
                size = number(f"the correlation of {currency} rates with {name}", value, least=-1, most=1)
                matrix[asset, other] = matrix[other, asset] = size if name in points else -size
    model = copy.copy(model)
    model.correlation = correlation_matrix(matrix, model.symbols, repair=False)[0]
    return model


def with_drifts(model: Model, horizon: float) -> Model:
    """In which each asset with no drift of its own earns its currency's rate, and each curve nears its forwards."""
    if model.currency is None and not any(model.tenors):
        return model
    duration, result = horizon if model.clock is None else model.clock(horizon), copy.copy(model)
    result.spot, result.vol, result.drift = model.spot.clone(), model.vol.clone(), model.drift.clone()
    for asset, tenor in enumerate(model.tenors):
        if tenor is not None:
            (currency, years), interest = tenor, model.curve_of(tenor[0]).interest
            result.spot[asset] = math.exp(-interest(years))
            result.drift[asset] = float(interest(years) + interest(horizon) - interest(horizon + years)) / duration
            if (own := hull_white_of(model, currency)) and len(curve_assets(model, currency)[0]) == 1:
                result.vol[asset] = float(own.duration(years) * np.sqrt(own.variance(duration) / duration))
        elif model.currency and abs(model.drift[asset] + model.dividend[asset] - model.rate) < 1e-12:
            result.drift[asset] = _growth(model, asset, [1e-4])[0] - model.dividend[asset]
    return result


def _growth(model: Model, asset: int, times: Sequence[float]) -> Any:
    """The mean rate that an asset earns up to each time, before its yield."""
    pair, interest = pair_of(model.symbols[asset]), model.curve_of(currency_of(model, asset)).interest(times)
    return (interest - (model.curve_of(pair[0]).interest(times) if pair else 0)) / np.array(times)


def _view(model: Model, currency: str) -> Model:
    """Its rate is the currency's, and each asset's yield is the one that then gives it the right forward."""
    if currency in model.views:
        return model.views[currency]
    view, curve, home = copy.copy(model), model.curve_of(currency), model.curve_of(model.currency)
    view.seen_in, view.curves = currency, {**model.curves, model.currency or "": home}
    if currency != model.currency:
        view.rate, view.curve = curve.short_rate, curve if len(curve.rates) > 1 else None
    knots = {time for own in view.curves.values() for time in own.rates}
    view.dividend, yield_curves = model.dividend.clone(), list(model.yield_curves)
    for asset, quoted in enumerate(model.yield_curves):
        own = currency_of(model, asset)
        is_plain = not pair_of(model.symbols[asset]) and own == currency and not (quoted and own != model.currency)
        if model.tenors[asset] or is_plain:
            continue
        times = np.array(sorted({*knots, *(quoted.rates if quoted else ())}))
        times = np.append(times, 2 * times[-1])
        yields = float(model.dividend[asset]) - _growth(model, asset, times.tolist())
        yields = yields if quoted is None else (quoted.interest(times) - home.interest(times)) / times
        yields += curve.interest(times) / times + _quanto(model, asset, own, currency)
        view.dividend[asset] = float(yields[0]) if quoted is None or own != currency else model.dividend[asset]
        is_flat = quoted is None and np.ptp(yields) < 1e-14
        yield_curves[asset] = None if is_flat else ZeroCurve(dict(zip(times.tolist(), yields.tolist(), strict=True)))
    view.yield_curves = tuple(yield_curves)
    model.views[currency] = view
    return view


def _quanto(model: Model, asset: int, own: str, paid: str) -> float:
    """The covariance of a log price with that of its own currency, in the one that is paid."""
    covariances: Tensor = model.vol[asset] * model.correlation[asset] * model.vol
    return sum(power * float(covariances[at]) for at, power in route(model.symbols, own, paid) or ())
