"""Calls and puts that may be exercised early."""

import math
from collections.abc import Hashable, MutableMapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from torch import Tensor

from torchrisk.formulas import black
from torchrisk.instruments.base import DeliveryDate, GridTerms
from torchrisk.instruments.contract import Contract, from_today
from torchrisk.instruments.european import PHYSICAL, Call, PlainOption, Put
from torchrisk.instruments.events import Event, State, Step
from torchrisk.instruments.exercise import MOST_DATES, VOL_SCALES, Policy, exercise_moneyness_range, fit_policy
from torchrisk.instruments.stepped import ALIVE, Stateful, Traits
from torchrisk.instruments.views import Market
from torchrisk.models import Model
from torchrisk.models.currencies import seen_by
from torchrisk.tensors import exp
from torchrisk.times import INSTANT

_FEWEST_DATES = 24
# About the share of an American's value that waiting for the next date may cost.
_WAITING_COST = 0.002
_OUT_OF_REACH = 6.0
JUST_BEFORE = 1e-5
"""Years by which a call is exercised before the dividend that it is exercised for."""


@dataclass(frozen=True, kw_only=True)
class EarlyExercise(PlainOption, Stateful):
    """A grid values it, or else paths on which its holder follows a `policy`.

    Settled in cash, it is exercised before the horizon whenever the policy says so. Settled in shares, it is held to
    the horizon: exercise would change no risk, and gain only a little interest. The exceptions are the chances that
    do not come again, which are its `delivery_dates`.
    """

    settlement: str = PHYSICAL
    policy: Any = field(default=None, init=False, compare=False, repr=False)  # type: ignore[misc]

    # A policy that is nearly the best loses nothing by a small move of its boundary.
    continuous = pays_early = has_exercise_boundary = True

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
        model, asset = seen_by(model, self), model.index(self.symbols[0])
        if self.expiry <= INSTANT or self._has_one_date():
            return False
        if self.sign > 0 and model.cash_dividends(asset, 0.0, self.expiry):
            return True
        if (gaining := exercise_moneyness_range(model, asset, self.sign, self.expiry)) is None:
            return False
        if not gaining[0] or model.dynamics[asset] is not None or model.schedules[asset]:
            return True
        depth = self.sign * math.log(float(model.spot[asset]) / self.strike)
        scale = VOL_SCALES[-1] if model.vol_of_vol[asset] else 1
        most = max(model.pricing_vol(asset, self.implied_vol) * scale, float(model.vol[asset]))
        drift = abs(model.rate - model.mean_yield(asset, self.expiry)) + most**2
        return gaining[0] <= depth + _OUT_OF_REACH * most * math.sqrt(self.expiry) + drift * self.expiry

    def with_least_policy(self, model: Model) -> Self:
        """Only whether it is ever exercised early is decided, which takes no fit."""
        return self.with_policy(None if self.may_gain_early(model) else Policy.at_expiry(self.expiry))

    def as_european(self) -> PlainOption:
        terms: dict[str, Any] = {
            name: getattr(self, name) for name in ("strike", "expiry", "implied_vol", "settlement")
        }
        return (Call if self.sign > 0 else Put)(self.symbol, **terms)

    def prepared(self, model: Model, fitted: MutableMapping[Hashable, Any]) -> Self:
        """With a boundary by Longstaff and Schwartz's method, unless the vol turns on a variance or the price."""
        if not self.may_gain_early(model):
            return self.with_policy(Policy.at_expiry(self.expiry))
        asset = model.index(self.symbols[0])
        if asset in model.variance_columns or model.process(asset).is_local:
            return self.with_policy(None)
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

    def traits(self) -> Traits:
        return Traits((ALIVE,), pays_early=True, is_exercisable=True)

    def step(self, event: Event, state: State) -> Step:
        """The European's value is a martingale: less it at exercise, plus it now, is the same mean with less noise."""
        gain = self._moneyness(event.price).relu()
        if event.is_priced and event.term("is_lognormal"):
            gain = 0 * gain if event.is_last else (gain - self._european(event)).relu()
        return Step(exercise=gain)

    def resume_pricing(self, event: Event, state: State) -> Step:
        return Step(cash=self._european(event) if event.term("is_lognormal") else 0)

    def share_of_paths(self, model: Model) -> float:
        asset = model.index(self.symbols[0])
        is_plain = not (model.dynamics[asset] or model.yield_curves[asset] or self.sees_cash_dividends(model, 0.0))
        return 1 / 64 if is_plain else 1.0

    def closed_form(self, market: Market) -> Tensor:
        return self._vanilla_value(market)

    def has_closed_form(self, model: Model, time: float) -> bool:
        """True where it is never worth exercising early."""
        has_own = self._is_european and model.process(model.index(self.symbols[0])).has_formula(time)
        return has_own and not self.sees_cash_dividends(model, time)

    @property
    def _is_european(self) -> bool:
        return self.policy is not None and len(self.policy.dates) == 1

    def _with_early_exercise(self, terms: GridTerms) -> GridTerms:
        raise NotImplementedError

    def _has_one_date(self) -> bool:
        return False

    def _european(self, event: Event) -> Tensor:
        left = event.term("left")
        prepaid, strike = event.price * exp(-event.term("yield", 0) * left), self.strike / event.term("accrual")
        return black(prepaid, strike, event.now("vol", 0) ** 2 * left, self.sign)


class _American(EarlyExercise):
    def exercise_dates(self, model: Model, vol: float) -> tuple[float, ...]:
        """Multiples of a power of two of a year, which options of other expiries then share, and its last chances."""
        if self.expiry <= INSTANT:
            return (self.expiry,)
        model = seen_by(model, self)
        dividend = model.mean_yield(model.index(self.symbols[0]), self.expiry)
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

    def resume_pricing(self, event: Event, state: State) -> Step:
        """Use the next date's exercise boundary."""
        step, gain = super().resume_pricing(event, state), self._moneyness(event.price)
        return step._replace(exercise=gain - step.cash)


class AmericanCall(_American):
    """May be exercised at any time for price - strike."""

    sign = 1


class AmericanPut(_American):
    """May be exercised at any time for strike - price."""

    sign = -1


@dataclass(frozen=True, kw_only=True)
class _Bermudan(EarlyExercise, Contract):
    exercises: int | None = None

    counted_by, most_dates = "exercises", MOST_DATES
    needs_dates = appends_expiry = True
    unread = ("start", "schedule", "exercises")

    def exercise_dates(self, model: Model, vol: float) -> tuple[float, ...]:
        return from_today(self.all_dates())

    def last_chances(self, model: Model, horizon: float) -> Sequence[tuple[float, float]]:
        return [(date, 0.0) for date in from_today(self.all_dates())[:-1] if date <= horizon + INSTANT]

    def _has_one_date(self) -> bool:
        return len(from_today(self.all_dates())) == 1

    def _with_early_exercise(self, terms: GridTerms) -> GridTerms:
        return terms._replace(exercise_dates=from_today(self.all_dates())[:-1])


class BermudanCall(_Bermudan):
    """May be exercised on its dates: by default `exercises` evenly spaced ones, the last at expiry."""

    sign = 1


class BermudanPut(_Bermudan):
    """May be exercised on the same dates."""

    sign = -1
