"""Calls and puts that may be exercised early."""

import copy
import math
from collections.abc import Hashable, MutableMapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, cast

import torch
from torch import Tensor

from torchrisk.errors import InputError, whole_number
from torchrisk.instruments.base import DeliveryDate, GridTerms
from torchrisk.instruments.early import EndsEarly, first_hit, on_date
from torchrisk.instruments.european import CASH, PHYSICAL, Call, PlainOption, Put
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
JUST_BEFORE = 1e-5
"""Years by which a call is exercised before the dividend that it is exercised for."""


@dataclass(frozen=True, kw_only=True)
class EarlyExercise(EndsEarly, PlainOption):
    """A grid values it, or else paths on which its holder follows a `policy`.

    Settled in cash, it is exercised before the horizon whenever the policy says so. Settled in shares, it is held to
    the horizon: exercise would change no risk, and gain only a little interest. The exceptions are the chances that
    do not come again, which are its `delivery_dates`.
    """

    settlement: str = PHYSICAL
    policy: Policy | None = field(default=None, init=False, compare=False, repr=False)

    batched = ("strike", "expiry", "policy")

    def exercise_dates(self, model: Model, vol: float) -> tuple[float, ...]:
        """The dates on which a policy may exercise it."""
        raise NotImplementedError

    def last_chances(self, model: Model, horizon: float) -> Sequence[tuple[float, float]]:
        """The times up to the horizon, expiry apart, past which it is not simply held.

        Each comes with the dividend that exercise just before it gains, or 0 for exercise at that time.
        """
        raise NotImplementedError

    def dates(self) -> tuple[float, ...]:
        return (self.expiry,) if self.policy is None else self.policy.dates

    def may_gain_early(self, model: Model) -> bool:
        """False if it is worth no more than the European."""
        asset = model.index(self.symbols[0])
        if self.expiry <= INSTANT or getattr(self, "exercises", 0) == 1:
            return False
        if self.sign > 0 and model.cash_dividends(asset, 0.0, self.expiry):
            return True
        if (gaining := gaining_depths(model, asset, self.sign, self.expiry)) is None:
            return False
        if not gaining[0] or model.dynamics[asset] is not None or model.schedules[asset]:
            return True
        depth = self.sign * math.log(float(model.spot[asset]) / self.strike)
        scale = VOL_SCALES[-1] if model.vol_of_vol[asset] else 1
        most = max(model.pricing_vol(asset, self.implied_vol) * scale, float(model.vol[asset]))
        drift = abs(model.rate - float(model.dividend[asset])) + most**2
        return gaining[0] <= depth + _OUT_OF_REACH * most * math.sqrt(self.expiry) + drift * self.expiry

    def with_policy(self, policy: Policy | None) -> Self:
        result = copy.copy(self)
        result._set("policy", policy)
        return result

    def as_european(self) -> PlainOption:
        terms: dict[str, Any] = {
            name: getattr(self, name) for name in ("strike", "expiry", "implied_vol", "settlement")
        }
        return (Call if self.sign > 0 else Put)(self.symbol, **terms)

    def prepared(self, model: Model, fitted: MutableMapping[Hashable, Any]) -> Self:
        """With a policy by Longstaff and Schwartz's method."""
        if not self.may_gain_early(model):
            return self.with_policy(Policy.at_expiry(self.expiry))
        asset = model.index(self.symbols[0])
        if asset in model.variance_columns:
            raise InputError(
                "early exercise is not priced on a Heston asset, where it turns on the variance too. "
                "Enter the option as European, or leave its symbol out of model.heston"
            )
        vol = model.pricing_vol(asset, self.implied_vol)
        dates = self.exercise_dates(model, vol)
        # One policy serves every strike, unless cash dividends set a scale.
        strike = self.strike if self.sees_cash_dividends(model, 0.0) else 1.0
        if (key := ("policy", asset, vol, self.sign, dates, strike)) not in fitted:
            fitted[key] = fit_policy(model, asset, vol, self.sign, dates, strike)
        return self.with_policy(fitted[key])

    def grid_terms(self, model: Model) -> GridTerms | None:
        plain = PlainOption.grid_terms(self, model)
        if plain is None or self._is_european:
            return plain
        return None if self.policy is not None and self.policy.is_regressed else self._with_early_exercise(plain)

    def delivery_dates(self, model: Model, horizon: float) -> Sequence[DeliveryDate]:
        early = []
        if self.settlement == PHYSICAL and self.policy is not None and not self._is_european:
            for time, dividend in self.last_chances(model, horizon):
                low, high = self.policy.prices(time - JUST_BEFORE * bool(dividend), self.strike, self.sign)
                cash = self.sign * (dividend - self.strike)
                early.append(DeliveryDate(time, low - dividend, high - dividend, self.sign, cash))
        return (*early, *PlainOption.delivery_dates(self, model, horizon))

    def state_names(self, time: float) -> tuple[str, ...]:
        return super().state_names(time) if self.settlement == CASH else ()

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
        if market.dynamics is None and not market.has_cash_dividends:
            # The European's value is a martingale: less it at exercise, plus it now, is the same mean with less noise.
            left, vol = on_date(policies.left[first:], date), market.vol.to(prices.dtype)
            forward = price * growth * exp(-market.dividend.to(prices.dtype) * left)
            european = self._vanilla_value(market) / market.discount(self.expiry)
            paid = (paid - black(forward, self.strike, vol**2 * left, self.sign)).relu() + european.to(prices.dtype)
        return alive, self._with_exercise_now(paid, market, low[0], high[0])

    def date_count(self) -> int:
        return len(cast("Policies", self.policy).left)

    def share_of_paths(self, model: Model) -> float:
        return 1.0 if any(model.dynamics_of(self.symbols)) or self.sees_cash_dividends(model, 0.0) else 1 / 64

    def closed_form(self, market: Market) -> Tensor:
        return self._vanilla_value(market)

    def has_closed_form(self, model: Model, time: float) -> bool:
        """True where it is never worth exercising early."""
        has_own = self._is_european and has_formula(model.dynamics_of(self.symbols)[0], time)
        return has_own and not self.sees_cash_dividends(model, time)

    @property
    def _is_european(self) -> bool:
        return self.policy is not None and len(self.policy.dates) == 1

    def _with_early_exercise(self, terms: GridTerms) -> GridTerms:
        raise NotImplementedError

    def _with_exercise_now(self, paid: Tensor, market: Market, low: Tensor, high: Tensor) -> Tensor:
        return paid


class _American(EarlyExercise):
    def exercise_dates(self, model: Model, vol: float) -> tuple[float, ...]:
        """Multiples of a power of two of a year, which options of other expiries then share, and its last chances."""
        if self.expiry <= INSTANT:
            return (self.expiry,)
        dividend = float(model.dividend[model.index(self.symbols[0])])
        carry = max(abs(float(model.forward_rates(0.0, self.expiry))), abs(dividend), 1e-9)
        longest = min(self.expiry / _FEWEST_DATES, 2 * _WAITING_COST / (carry * (1 + 2 * carry / max(vol, 0.01) ** 2)))
        step = 2.0 ** math.floor(math.log2(max(longest, 2 * self.expiry / MOST_DATES)))
        regular = (step * count for count in range(1, math.ceil(self.expiry / step - 0.01)))
        cum_dividend = (max(time - JUST_BEFORE, INSTANT) for time, _ in self.last_chances(model, self.expiry))
        return (*sorted({*regular, *cum_dividend}), self.expiry)

    def last_chances(self, model: Model, horizon: float) -> Sequence[tuple[float, float]]:
        asset = model.index(self.symbols[0])
        return model.cash_dividends(asset, 0.0, min(horizon, self.expiry)) if self.sign > 0 else ()

    def _with_early_exercise(self, terms: GridTerms) -> GridTerms:
        return terms._replace(is_american=True)

    def _with_exercise_now(self, paid: Tensor, market: Market, low: Tensor, high: Tensor) -> Tensor:
        """Use the next date's exercise boundary."""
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

    def last_chances(self, model: Model, horizon: float) -> Sequence[tuple[float, float]]:
        return [(date, 0.0) for date in even_dates(self.expiry, self.exercises)[:-1] if date <= horizon + INSTANT]

    def _with_early_exercise(self, terms: GridTerms) -> GridTerms:
        return terms._replace(exercise_dates=even_dates(self.expiry, self.exercises)[:-1])


class BermudanCall(_Bermudan):
    """May be exercised on `exercises` evenly spaced dates after today, the last at expiry."""

    sign = 1


class BermudanPut(_Bermudan):
    """May be exercised on the same dates."""

    sign = -1
