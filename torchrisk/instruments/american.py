"""Calls and puts that may be exercised early."""

import copy
import math
from collections.abc import Hashable, MutableMapping
from dataclasses import dataclass, field
from typing import Any, Self, cast

import torch
from torch import Tensor

from torchrisk.errors import InputError, whole_number
from torchrisk.instruments.early import EndsEarly, first_hit, on_date
from torchrisk.instruments.european import Option
from torchrisk.instruments.exercise import VOL_SCALES, Policies, Policy, fit_policy, gaining_depths
from torchrisk.instruments.formulas import black
from torchrisk.instruments.smiles import has_formula
from torchrisk.instruments.views import EarlyPath, Market
from torchrisk.models import Model
from torchrisk.tensors import exp
from torchrisk.times import INSTANT, even_dates

_FEWEST_DATES, MOST_DATES = 24, 512
# About the share of an American's value that waiting for the next date may cost.
_WAITING_COST = 0.002
_OUT_OF_REACH = 6.0


@dataclass(frozen=True, kw_only=True)
class EarlyExercise(EndsEarly, Option):
    """Its holder follows a policy that `prepared` fits. Exercise is for cash, before the horizon too."""

    policy: Policy | None = field(default=None, init=False, compare=False, repr=False)
    batched = ("strike", "expiry", "policy")

    def exercise_dates(self, model: Model, vol: float) -> tuple[float, ...]:
        raise NotImplementedError

    def dates(self) -> tuple[float, ...]:
        return (self.expiry,) if self.policy is None else self.policy.dates

    def prepared(self, model: Model, fitted: MutableMapping[Hashable, Any]) -> Self:
        asset = model.index(self.symbols[0])
        vol = model.pricing_vol(asset, self.implied_vol)
        dates = self.exercise_dates(model, vol)
        gaining = gaining_depths(model, asset, self.sign, dates)
        depth = self.sign * math.log(float(model.spot[asset]) / self.strike)
        most = max(vol * (VOL_SCALES[-1] if asset in model.vol_columns else 1), float(model.vol[asset]))
        drift = abs(model.rate - float(model.dividend[asset])) + most**2
        reach = _OUT_OF_REACH * most * math.sqrt(self.expiry) + drift * self.expiry
        if gaining is None or (0 < gaining[0] > depth + reach and model.dynamics[asset] is None):
            dates = (self.expiry,)
        if len(dates) > 1 and asset in model.variance_columns:
            raise InputError(
                "early exercise is not priced on a Heston asset, where it turns on the variance too. "
                "Enter the option as European, or leave its symbol out of model.heston"
            )
        key = "policy", asset, vol, self.sign, dates
        if key not in fitted:
            fitted[key] = fit_policy(model, asset, vol, self.sign, dates)
        result = copy.copy(self)
        result._set("policy", fitted[key])
        return result

    def stretch(self, path: EarlyPath, first: int) -> tuple[Tensor, Tensor]:
        prices, market, policies = path.prices, path.market, cast("Policies", self.policy)
        count, ends = len(prices), first + len(prices) == self.date_count()
        levels = self.strike * exp(self.sign * policies.at(slice(first, first + count), path.vol_scale))
        low, high = levels if self.sign > 0 else levels.flip(0)
        hit = first_hit((prices >= low) & (prices <= high))
        date, alive = hit.clamp(max=count - 1), (hit[0] == count).to(prices.dtype) * (not ends)
        price, growth = on_date(prices, date), on_date(path.accruals, date)
        paid = (self.sign * (price - self.strike)).relu() * growth * (1 - alive)
        if market is None:
            return alive, paid
        if market.dynamics is None:
            # The European's value is a martingale: less it at exercise, plus it now, is the same mean with less noise.
            left, vol = on_date(policies.left[first:], date), market.vol.to(prices.dtype)
            forward = price * growth * exp(-market.dividend.to(prices.dtype) * left)
            european = self._vanilla_value(market) / market.discount(self.expiry)
            paid = (paid - black(forward, self.strike, vol**2 * left, self.sign)).relu() + european.to(prices.dtype)
        return alive, self._with_exercise_now(paid, market, low[0], high[0])

    def date_count(self) -> int:
        return len(cast("Policies", self.policy).left)

    def share_of_paths(self, model: Model) -> float:
        return 1.0 if any(model.dynamics_of(self.symbols)) else 1 / 64

    def closed_form(self, market: Market) -> Tensor:
        return self._vanilla_value(market)

    def has_closed_form(self, model: Model, time: float) -> bool:
        """True where it is never worth exercising early."""
        is_european = self.policy is not None and len(self.policy.dates) == 1
        return is_european and has_formula(model.dynamics_of(self.symbols)[0], time)

    def _with_exercise_now(self, paid: Tensor, market: Market, low: Tensor, high: Tensor) -> Tensor:
        return paid


class _American(EarlyExercise):
    def exercise_dates(self, model: Model, vol: float) -> tuple[float, ...]:
        """Multiples of a power of two of a year, which options of other expiries then share."""
        if self.expiry <= INSTANT:
            return (self.expiry,)
        dividend = float(model.dividend[model.index(self.symbols[0])])
        carry = max(abs(float(model.forward_rates(0.0, self.expiry))), abs(dividend), 1e-9)
        longest = min(self.expiry / _FEWEST_DATES, 2 * _WAITING_COST / (carry * (1 + 2 * carry / max(vol, 0.01) ** 2)))
        step = 2.0 ** math.floor(math.log2(max(longest, 2 * self.expiry / MOST_DATES)))
        return (*(step * count for count in range(1, math.ceil(self.expiry / step - 0.01))), self.expiry)

    def _with_exercise_now(self, paid: Tensor, market: Market, low: Tensor, high: Tensor) -> Tensor:
        """The next date's region serves for now."""
        now = self.sign * (market.spot - self.strike) / market.discount(self.expiry)
        return torch.where((market.spot >= low) & (market.spot <= high), now.to(paid.dtype), paid)


class AmericanCall(_American):
    """May be exercised at any time for price - strike."""

    sign = 1


class AmericanPut(_American):
    """May be exercised at any time for strike - price."""

    sign = -1


@dataclass(frozen=True, kw_only=True)
class _Bermudan(EarlyExercise):
    exercises: int

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("exercises", whole_number("exercises", self.exercises, most=MOST_DATES))

    def exercise_dates(self, model: Model, vol: float) -> tuple[float, ...]:
        return even_dates(self.expiry, self.exercises)


class BermudanCall(_Bermudan):
    """May be exercised on `exercises` evenly spaced dates after today, the last at expiry."""

    sign = 1


class BermudanPut(_Bermudan):
    """May be exercised on the same dates."""

    sign = -1
