"""A market of correlated assets: its parameters."""

import copy
import datetime
import math
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchrisk.errors import InputError, flag, listing, number, one_of, suggest
from torchrisk.market.calendar import TradingClock
from torchrisk.market.currencies import MINOR, currency_code, tenor_of
from torchrisk.market.curve import ZeroCurve
from torchrisk.market.dividends import Dividends, Schedule
from torchrisk.market.overnight import Overnight
from torchrisk.market.past_prices import PastPrices
from torchrisk.market.quotes import Surfaces
from torchrisk.market.surface import MONTH, VolSurface
from torchrisk.memory import require_memory
from torchrisk.models.correlation import correlation_matrix
from torchrisk.models.hull_white import HullWhite
from torchrisk.models.process import LOGNORMAL, Process
from torchrisk.names import Symbols, natural_order
from torchrisk.noise import Noise
from torchrisk.times import INSTANT, as_date

PerAsset = float | Sequence[float] | Mapping[str, float] | Tensor | ArrayLike
"""One number for every asset, one for each in order, or a mapping from symbols."""

Times = float | Sequence[float] | Tensor

Dynamics = Process | None
"""How an asset departs from GBM, if it does."""

HIGH_VOL = 3.0
_HIGH_RATE = 0.5
_BY_ASSET = (
    *("spot", "vol", "dividend", "drift", "vol_of_vol", "vol_correlation", "_vol_shift"),
    *("shown_yields", "drift_follows_yield", "vol_levels"),
)
_TUPLES_BY_ASSET = ("dynamics", "schedules", "surfaces", "yield_curves", "currencies", "tenors")
STRIKE, MONEYNESS = STICKY = "strike", "moneyness"
VOL_DECAY = 0.4
_FAR_SPOT = 0.005
# A correlation matrix, its checks and its root hold about this many numbers for each pair.
_NUMBERS_A_PAIR = 8


class ScenarioLaw(Protocol):
    """A real-world law of the prices at the horizon, in place of the model's own. Pricing is unchanged."""

    def sampler(self, model: "Model", horizon: float, device: torch.device) -> Callable[[int, Noise], Tensor]:
        """From a count and noise to float64 log returns [assets, scenarios] of the model's symbols, in its order.

        If the model's `law_moves_vols`, they are followed by the change of the log of each of its `vol_columns`.
        """
        ...


class EarlierFit:
    """Gives the model that release 0.1 fitted to the same prices. It holds them, so it stays in its own process."""

    def __init__(self, fit: "Callable[[], Model] | None") -> None:
        self.fit = fit

    def __reduce__(self) -> tuple[Any, ...]:
        return EarlierFit, (None,)


class Model:
    """Prices that follow dS/S = drift dt + vol dW, and grow at rate - dividend when risk-neutral.

    `dynamics` gives all assets, or those that it maps, a `Heston` variance or `Merton` jumps. `correlation` is
    that of the prices' Brownian motions. Where a path has no exact draw it takes `steps_per_year`.

    All are annual, continuously compounded fractions, and `rate` may be a `ZeroCurve`.
    `drift` is the price's own, dividends
    apart, and defaults to rate - dividend. `asof` is the date that time 0 stands for, if any.
    `warnings` are passed on to every result. Parameters are held as float64 [assets] on the CPU.

    >>> Model(["A", "B"], spot=[100, 50], vol=0.2, rate=0.03, dividend={"B": 0.01}).drift
    tensor([0.0300, 0.0200], dtype=torch.float64)
    """

    def __init__(
        self,
        symbols: Sequence[str],
        *,
        spot: PerAsset,
        vol: PerAsset,
        rate: float | ZeroCurve = 0.0,
        dividend: PerAsset = 0.0,
        drift: PerAsset | None = None,
        correlation: float | Tensor | ArrayLike = 0.0,
        dynamics: Dynamics | Mapping[str, Dynamics] = None,
        steps_per_year: float = 100,
        repair_correlation: bool = False,
        asof: datetime.date | str | None = None,
        warnings: Iterable[str] = (),
    ) -> None:
        self.symbols = (symbols,) if isinstance(symbols, str) else tuple(map(str, symbols))
        if not self.symbols:
            raise InputError("a model needs at least one symbol")
        require_memory(
            8 * _NUMBERS_A_PAIR * len(self.symbols) ** 2, f"a model of {len(self.symbols):,} symbols", "Use fewer"
        )
        self._names = Symbols(self.symbols)
        if len(set(self.symbols)) < len(self.symbols):
            raise InputError(f"symbol {Counter(self.symbols).most_common(1)[0][0]!r} is in the model twice")
        self.curve = rate if isinstance(rate, ZeroCurve) else None
        self.rate = number("rate", rate) if self.curve is None else self.curve.short_rate
        """With a curve, its first rate."""
        self.spot = self._per_asset("spot", spot, positive=True)
        self.vol = self._per_asset("vol", vol, least=0)
        self.dividend = self._per_asset("dividend", dividend, default=torch.zeros_like(self.vol))
        carry = self.rate - self.dividend
        self.drift = carry if drift is None else self._per_asset("drift", drift, default=carry)
        named = {self.index(str(symbol)) for symbol in drift} if isinstance(drift, Mapping) else set()
        is_default = drift is None or isinstance(drift, Mapping)
        self.drift_follows_yield = torch.tensor(
            [is_default and asset not in named for asset in range(len(self.symbols))]
        )
        self.shown_yields = torch.zeros_like(self.vol)
        """Those that were read from adjusted closes, and not given. Cash dividends take their place."""
        self.first_release = EarlierFit(None)
        repair = flag("repair_correlation", repair_correlation)
        self.correlation, repairs = correlation_matrix(correlation, self.symbols, repair=repair)
        self.asof = None if asof is None else as_date("asof", asof)
        self.warnings = (*warnings, *getattr(rate, "warnings", ()), *repairs, *self._unit_warnings())
        self.law: ScenarioLaw | None = None
        self.history = PastPrices()
        self.schedules: tuple[Schedule, ...] = ((),) * len(self.symbols)
        """Each asset's cash dividends."""
        self.clock: TradingClock | None = None
        """The time in which prices move up to the horizon, if a problem counts that in trading days."""
        self.vol_of_vol, self.vol_correlation, self._vol_shift = torch.zeros(3, len(self.symbols), dtype=torch.float64)
        self.law_moves_vols = self.has_chosen_vols = False
        """Whether the law draws the vols' scales, and whether the user has said how they move, if not at all."""
        self.vol_decay, self.sticky = 0.0, STRIKE
        self.surfaces: tuple[VolSurface | None, ...] = (None,) * len(self.symbols)
        self.yield_curves: tuple[ZeroCurve | None, ...] = (None,) * len(self.symbols)
        """The yields that give a surface's forwards. They take the place of `dividend` in pricing options."""
        self.vol_levels = torch.zeros_like(self.vol)
        """Each asset's last vol in a history of implied ones, or 0."""
        self.currency: str | None = None
        """That of results and of `rate`. With none, nothing is converted."""
        self.currencies: tuple[str | None, ...] = (None,) * len(self.symbols)
        """That of each asset's price, where it is known."""
        self.curves: Mapping[str, ZeroCurve] = {}
        """Those of the other currencies."""
        self.tenors = tuple(map(tenor_of, self.symbols))
        """For each asset that is a point of a curve, its currency and years."""
        self.hull_white: Mapping[str, HullWhite] = {}
        self.overnight: Mapping[str, Overnight] = {}
        """Both are by currency, with "" for any."""
        self.rate_correlation: Any = None
        self.seen_in: str | None = None
        """The currency whose rate and yields these are, if the model was made for its contracts."""
        self.views: dict[str, Model] = {}
        self.routes: dict[str, Any] = {}
        """Both are what models/currencies.py has worked out. A copy begins without them."""
        self._set_dynamics(dynamics, steps_per_year)

    def __copy__(self) -> "Model":
        model = object.__new__(type(self))
        vars(model).update(vars(self), views={}, routes={})
        return model

    def __repr__(self) -> str:
        return f"{'GBM' if self.is_lognormal else 'Model'}({len(self.symbols)} assets, rate={self.rate:g})"

    @property
    def is_lognormal(self) -> bool:
        """Whether every asset is priced as plain GBM."""
        return not any(self.dynamics)

    @property
    def variance_columns(self) -> dict[int, int]:
        """For each asset whose variance moves, its place among the factors."""
        assets = (asset for asset, item in enumerate(self.dynamics) if item and item.has_variance)
        return {asset: len(self.symbols) + rank for rank, asset in enumerate(assets)}

    @property
    def vol_columns(self) -> dict[int, int]:
        """For each asset whose implied vols move, the place of their scale among the factors."""
        assets = self.vol_of_vol.nonzero()[:, 0].tolist()
        first = len(self.symbols) + len(self.variance_columns) if assets else 0
        return {asset: first + rank for rank, asset in enumerate(assets)}

    @property
    def factors(self) -> tuple[str, ...]:
        """The prices' names, then those of the variances or of the vols' scales."""
        kinds = ("variance", self.variance_columns), ("vol_scale", self.vol_columns)
        return (*self.symbols, *(f"{self.symbols[asset]}.{kind}" for kind, assets in kinds for asset in assets))

    @property
    def today(self) -> Tensor:
        """Today's value of each of the `factors`."""
        return torch.cat(
            [self.spot, self.vol[list(self.variance_columns)] ** 2, self.spot.new_ones(len(self.vol_columns))]
        )

    @property
    def further_terms(self) -> list[str]:
        """Any curve, moving vols, cash dividends and quotes as text, to tell this market from another."""
        vols = [repr((self.vol_of_vol.tolist(), self.vol_correlation.tolist()))] * bool(self.vol_columns)
        vols += [repr((self.vol_decay, self.sticky))] * self.has_vol_responses
        quoted = [repr((self.surfaces, self.vol_levels.tolist()))] * self.has_quotes
        dividends = [repr(self.schedules)] * any(self.schedules)
        rates = [repr((self.currency, self.currencies, self.curves, self.hull_white))]
        rates *= bool(self.currency or self.hull_white)
        return [repr(self.curve)] * (self.curve is not None) + vols + dividends + quoted + rates

    @property
    def has_quotes(self) -> bool:
        """Whether any asset has a surface, or a history of implied vols."""
        return any(self.surfaces) or bool(self.vol_levels.any())

    @property
    def has_vol_responses(self) -> bool:
        """Whether the options on one asset differ in how their vols move."""
        return (bool(self.vol_decay) or self.sticky == MONEYNESS) and bool(self.vol_of_vol.any())

    def has_curve(self, currency: str) -> bool:
        return self.currency in (None, currency) or currency in self.curves

    def curve_of(self, currency: str | None) -> ZeroCurve:
        """A currency with none of its own has the model's."""
        if currency is not None and currency in self.curves:
            return self.curves[currency]
        curve = self.curve or ZeroCurve({1: self.rate})
        return curve.shifted(self.rate - curve.short_rate)

    def is_quoted(self, asset: int) -> bool:
        return self.surfaces[asset] is not None or bool(self.vol_levels[asset])

    def paid_yield(self, asset: int, start: Tensor, end: Tensor) -> Tensor:
        """The log of what its yield takes off the forward from `start` to `end`."""
        if (curve := self.yield_curves[asset]) is None:
            return self.dividend[asset] * (end - start)
        return torch.as_tensor(curve.interest(end.numpy()) - curve.interest(start.numpy()), device="cpu")

    def mean_yield(self, asset: int, expiry: float) -> float:
        """From today to `expiry`. Formulas and the grid take it as constant."""
        if (curve := self.yield_curves[asset]) is None or expiry == math.inf:
            return float(self.dividend[asset])
        return float(curve.interest(max(expiry, INSTANT))) / max(expiry, INSTANT)

    def forward(self, asset: int, time: float) -> float:
        grown = float(self.spot[asset] * self.interest(0.0, time).exp()) - self.dividends_earned(asset, 0.0, time)
        return grown * math.exp(-self.mean_yield(asset, time) * time)

    def cash_dividends(self, asset: int, start: float, end: float) -> Schedule:
        """Those that go ex after `start` and by `end`."""
        return tuple(item for item in self.schedules[asset] if start + INSTANT < item[0] <= end + INSTANT)

    def has_cash_dividends(self, symbols: Iterable[str], start: float, end: float) -> bool:
        schedules = (asset for asset in map(self.index, symbols) if self.schedules[asset])
        return any(self.cash_dividends(asset, start, end) for asset in schedules)

    def dividends_earned(self, asset: int, start: float, end: float) -> float:
        """The cash dividends of a share that is held from `start` to `end`, with interest."""
        paid = self.cash_dividends(asset, start, end)
        return sum(amount * math.exp(self.interest(time, end)) for time, amount in paid)

    def interest(self, start: Times, end: Times) -> Tensor:
        """The log of what 1 grows to from `start` to `end`, which broadcast."""
        start, end = (torch.as_tensor(time, dtype=torch.float64, device="cpu") for time in (start, end))
        if self.curve is None:
            return self.rate * (end - start)
        # A change to `rate` shifts the whole curve.
        along = torch.as_tensor(self.curve.interest(end.numpy()) - self.curve.interest(start.numpy()), device="cpu")
        return along + (self.rate - self.curve.short_rate) * (end - start)

    def forward_rates(self, start: Times, end: Times) -> Tensor:
        """The mean rate from `start` to `end`, which broadcast."""
        start, end = (torch.as_tensor(time, dtype=torch.float64, device="cpu") for time in (start, end))
        length = (end - start).clamp(min=1e-6)
        return (
            torch.full_like(length, self.rate) if self.curve is None else self.interest(start, start + length) / length
        )

    def pricing_vol(self, asset: int, implied_vol: float | None, expiry: float = MONTH) -> float:
        """The vol that prices a contract on `asset`: its own, else that quoted at the money, else the asset's."""
        process, surface = self.dynamics[asset], self.surfaces[asset]
        if process is not None and process.is_local:
            implied_vol = process.vol  # type: ignore[attr-defined]
        elif implied_vol is None and process is None:
            implied_vol = float(surface.vols_at(0.0, expiry) if surface else self.vol_levels[asset]) or None
        return float(self.vol[asset]) if implied_vol is None else max(implied_vol + float(self._vol_shift[asset]), 0.0)

    def shifted(self, *, vol: Tensor | float = 0.0, rate: float = 0.0) -> "Model":
        """The same market with `vol` [assets] added to all vols, contracts' own too, and `rate` to all rates."""
        model = copy.copy(self)
        model.vol, model._vol_shift, model.rate = (self.vol + vol).clamp(min=0), self._vol_shift + vol, self.rate + rate
        model.curves = {currency: curve.shifted(rate) for currency, curve in self.curves.items()}
        return model

    def with_currencies(
        self,
        currency: str,
        rates: Mapping[str, float | ZeroCurve] | None = None,
        *,
        assets: Mapping[str, str] | None = None,
    ) -> "Model":
        """The same market with results in `currency`. Its pairs, such as EURUSD, convert the other currencies.

        `rates` are by currency, and the model's own rate is that of `currency`. `assets` maps symbols to the currencies
        of their prices, where neither the market's table nor their positions say.
        """
        model, named = copy.copy(self), {self.index(str(symbol)): own for symbol, own in (assets or {}).items()}
        model.currency = currency_code("currency", currency)
        codes = (named.get(at, own) for at, own in enumerate(self.currencies))
        model.currencies = tuple(
            own if own is None or own in MINOR else currency_code(f"the currency of {symbol!r}", own)
            for symbol, own in zip(self.symbols, codes, strict=True)
        )
        curves = {
            currency_code("a key of rate", name): own if isinstance(own, ZeroCurve) else ZeroCurve({1: own})
            for name, own in (rates or {}).items()
        }
        model.warnings = tuple(
            dict.fromkeys([*self.warnings, *(text for own in curves.values() for text in own.warnings)])
        )
        model.warnings += tuple(
            f"The rate of {name} means {100 * own.short_rate:g}% a year. Write 4% as 0.04."
            for name, own in curves.items()
            if abs(own.short_rate) > _HIGH_RATE
        )
        if (own := curves.pop(model.currency, None)) is not None:
            model.curve, model.rate = own if len(own.rates) > 1 else None, own.short_rate
            model.drift = self.drift + (model.rate - self.rate) * self.drift_follows_yield.double()
        model.curves = {**self.curves, **curves}
        return model

    def with_rates(
        self,
        hull_white: HullWhite | Mapping[str, HullWhite] | None = None,
        *,
        correlation: float | Mapping[str, float | Mapping[str, float]] | None = None,
        overnight: Overnight | Mapping[str, Overnight] | None = None,
    ) -> "Model":
        """The same market with short rates, for every currency or by currency. They price options on rates, and
        move each curve that has no history.

        `correlation` is theirs with prices and each other: one number, or such as {"USD": {"EUR": 0.5, "SPX": 0.2}}.
        `overnight` is what `read_overnight` gave, for swaps that have begun.
        """
        model = copy.copy(self)
        model.rate_correlation = self.rate_correlation if correlation is None else correlation
        for name, kind, given in ("hull_white", HullWhite, hull_white), ("overnight", Overnight, overnight):
            found = given if isinstance(given, Mapping) else {} if given is None else {"": given}
            if not all(isinstance(own, kind) for own in found.values()):
                raise InputError(f"{name} must be a {kind.__name__}, or map currencies to them, not {given!r}")
            setattr(
                model, name, getattr(self, name) | {key and currency_code(name, key): own for key, own in found.items()}
            )
        model.warnings = tuple(
            dict.fromkeys([*self.warnings, *(x for own in model.hull_white.values() for x in own.warnings)])
        )
        return model

    def joined(self, other: "Model", correlation: Tensor | None = None) -> "Model":
        """With the assets of another too, whose `correlation` [assets, its assets] with these is by default zero."""
        model = copy.copy(self)
        model.symbols = (*self.symbols, *other.symbols)
        model._names = Symbols(model.symbols)
        for name in _BY_ASSET:
            setattr(model, name, torch.cat([getattr(self, name), getattr(other, name)]))
        for name in _TUPLES_BY_ASSET:
            setattr(model, name, (*getattr(self, name), *getattr(other, name)))
        model.correlation, count = torch.block_diag(self.correlation, other.correlation), len(self.symbols)
        if correlation is not None:
            model.correlation[:count, count:], model.correlation[count:, :count] = correlation, correlation.T
        return model

    def with_moving_vols(self, vol_of_vol: PerAsset, *, correlation: PerAsset = -0.5) -> "Model":
        """The same market, in which an asset's implied vols all move in proportion on the way to the horizon.

        `vol_of_vol` is the annual deviation of their log, and `correlation` that with the asset's own price.
        They take the place of any moves that a law has.
        """
        model, zeros = copy.copy(self), torch.zeros_like(self.vol)
        model.law_moves_vols, model.has_chosen_vols = False, True
        model.vol_of_vol = self._per_asset("vol_of_vol", vol_of_vol, default=zeros, least=0, most=10)
        model.vol_correlation = self._per_asset("vol_correlation", correlation, default=zeros - 0.5, least=-1, most=1)
        model._set_dynamics(dict(zip(self.symbols, self.dynamics, strict=True)), self.steps_per_year)
        return model

    def with_vol_response(self, *, decay: float | None = None, sticky: str | None = None) -> "Model":
        """The same market, with these rules for how each option's vol moves.

        Its log moves by that of a month's times (its expiry / a month)^-`decay`. As the price moves, what is `sticky`
        keeps its vol: an option's "strike", or on a surface its "moneyness".
        """
        model = copy.copy(self)
        model.vol_decay = self.vol_decay if decay is None else number("vol_decay", decay, least=0, most=1)
        model.sticky = self.sticky if sticky is None else one_of("sticky", sticky, STICKY)
        return model

    def with_surfaces(self, surfaces: Surfaces) -> "Model":
        """The same market, in which options take their forwards and vols from what `fit_surfaces` gave.

        A surface moves with the spot, and counts its expiries from today. Scenarios keep the assets' own vols.
        """
        if not isinstance(surfaces, Surfaces):
            raise InputError(f"surfaces must be what fit_surfaces gives, not {surfaces!r}")
        found = {self._names.find(symbol): own for symbol, own in surfaces.items()}
        if set(found) == {None}:
            raise InputError(
                f"the quotes are of {listing(map(repr, surfaces))}, but the market has "
                f"{listing(map(repr, self.symbols))}. Map a symbol to its chain, as in "
                f"'quotes={{{self.symbols[0]}:chain.csv}}'"
            )
        model, spots = copy.copy(self), self.spot.tolist()
        model.surfaces = tuple(found.get(asset, own) for asset, own in enumerate(self.surfaces))
        model.asof, model.warnings = self.asof or surfaces.asof, (*self.warnings, *surfaces.warnings)
        if model.asof != surfaces.asof:
            model.warnings += (f"The quotes are of {surfaces.asof}, and their vols were taken to hold on {self.asof}.",)
        if moved := [
            f"{self.symbols[at]!r} ({own.spot:,.6g} against {spots[at]:,.6g})"
            for at, own in found.items()
            if at is not None and abs(own.spot / spots[at] - 1) > _FAR_SPOT
        ]:
            model.warnings += (
                f"The quotes are at another spot, and their smiles moved with it, for {listing(moved)}.",
            )
        return model._with_quoted_forwards()

    def with_forwards(self, asset: int, forwards: Mapping[float, float]) -> "Model":
        """The same market, with the yields that give an asset these forwards by time, besides its cash dividends."""
        model = copy.copy(self)
        model.yield_curves = (*self.yield_curves[:asset], ZeroCurve({1: 0.0}), *self.yield_curves[asset + 1 :])
        yields = {at: math.log(max(model.forward(asset, at) / own, 1e-3)) / at for at, own in sorted(forwards.items())}
        curve = ZeroCurve(yields | {2 * max(yields): yields[max(yields)]})
        model.yield_curves = (*self.yield_curves[:asset], curve, *self.yield_curves[asset + 1 :])
        return model

    def with_dividends(self, dividends: Dividends | Mapping[str, Mapping[Any, float]]) -> "Model":
        """The same market with these cash dividends, which come on top of any yield.

        They are what `read_dividends` gives, or for each symbol a mapping from ex-dates to amounts. An ex-date is
        years, or a date if the model has an `asof`. One that is today or earlier is already out of the price.

        >>> Model("A", spot=100, vol=0.2).with_dividends({"A": {0.25: 1.5}}).schedules
        (((0.25, 1.5),),)
        """
        table = dividends if isinstance(dividends, Dividends) else Dividends.of(dividends, self.asof)
        if self.asof and table.asof and self.asof != table.asof:
            raise InputError(f"the market is as of {self.asof}, but ex-dates count from {table.asof}. Give one asof")
        model = copy.copy(self)
        given = self.dividend - self.shown_yields
        model.schedules, warnings = table.schedules(self.symbols, self.spot.tolist(), given.tolist())
        replaced = self.shown_yields * torch.tensor(list(map(bool, model.schedules)))
        model.dividend, model.shown_yields = self.dividend - replaced, self.shown_yields - replaced
        model.drift = self.drift + replaced * self.drift_follows_yield
        model.asof, model.warnings = self.asof or table.asof, (*self.warnings, *warnings)
        return model._with_quoted_forwards()

    def dynamics_of(self, symbols: Iterable[str]) -> tuple[Dynamics, ...]:
        return tuple(self.dynamics[self.index(symbol)] for symbol in symbols)

    def process(self, asset: int) -> Process:
        return self.dynamics[asset] or LOGNORMAL

    def step_rate(self, assets: Iterable[int], watched: Container[int] = ()) -> float:
        """The steps a year that a path of these assets needs, or 0 if any step is exact."""
        own = ((self.dynamics[asset], asset in watched) for asset in assets)
        return max((item.steps_a_year(self.steps_per_year, is_watched=on) for item, on in own if item), default=0.0)

    def with_history(self, prices: Any) -> "Model":
        """The same market, with the closes that `read_prices` gave as the past fixings of trades that began earlier.

        If it has no `asof`, that becomes their last date.
        """
        if not hasattr(prices, "past_prices"):
            raise InputError(f"a history must be what read_prices gives, not {prices!r}")
        model = copy.copy(self)
        model.history, model.asof = prices.past_prices(), self.asof or prices.asof
        return model

    def with_dynamics(self, dynamics: Dynamics | Mapping[str, Dynamics], *, steps_per_year: float = 100) -> "Model":
        """The same market with these `dynamics`, as for one that was read or calibrated."""
        model = copy.copy(self)
        model._set_dynamics(dynamics, steps_per_year)
        return model

    def with_law(self, law: ScenarioLaw) -> "Model":
        """The same market, with its scenarios drawn from `law`."""
        if not hasattr(law, "sampler"):
            raise InputError(f"a law must be an object such as StudentT(4), not {law!r}")
        model = copy.copy(self)
        model.law, model.law_moves_vols = law, False
        model.vol_of_vol = self.vol_of_vol * (not self.law_moves_vols)
        if not self.has_chosen_vols and (moves := getattr(law, "vol_of_vol", lambda _: None)(self)) is not None:
            model.vol_of_vol, model.law_moves_vols, model.vol_decay = moves, True, VOL_DECAY
            model._set_dynamics(dict(zip(self.symbols, self.dynamics, strict=True)), self.steps_per_year)
        return model

    def in_the_real_world(self) -> "Model":
        """Without the dynamics that only price."""
        model = copy.copy(self)
        model.dynamics = tuple(None if own is None or own.is_local else own for own in self.dynamics)
        return model

    def has(self, symbol: str) -> bool:
        return self._names.find(symbol) is not None

    def index(self, symbol: str) -> int:
        """The place of `symbol` among the assets."""
        if (index := self._names.find(symbol)) is None:
            raise InputError(f"the model has no symbol {symbol!r}. {suggest(symbol, self.symbols)}")
        return index

    def subset(self, symbols: Iterable[str]) -> "Model":
        """The model of just `symbols`, sorted, so that no result depends on the order of a file's columns."""
        kept = sorted(set(map(self.index, symbols)), key=lambda asset: natural_order(self.symbols[asset]))
        model = copy.copy(self)
        model.symbols = tuple(self.symbols[asset] for asset in kept)
        model._names = Symbols(model.symbols)
        for name in _BY_ASSET:
            setattr(model, name, getattr(self, name)[kept])
        model.correlation = self.correlation[kept][:, kept]
        for name in _TUPLES_BY_ASSET:
            setattr(model, name, tuple(getattr(self, name)[asset] for asset in kept))
        return model

    def _with_quoted_forwards(self) -> "Model":
        model = self
        for asset, own in enumerate(self.surfaces):
            if own is not None:
                forwards = float(self.spot[asset]) * np.exp(own.growth(own.times))
                model = model.with_forwards(asset, dict(zip(own.times, forwards.tolist(), strict=True)))
        return model

    def _set_dynamics(self, dynamics: Any, steps_per_year: float) -> None:
        chosen = [None if isinstance(dynamics, Mapping) else dynamics] * len(self.symbols)
        for symbol, item in dynamics.items() if isinstance(dynamics, Mapping) else ():
            chosen[self.index(str(symbol))] = item
        for item in chosen:
            if not isinstance(item, Dynamics):
                raise InputError(f"dynamics must be Heston(...), Merton(...) or None, or map symbols to them: {item!r}")
        if any(self.tenors):
            chosen = [None if tenor else own for own, tenor in zip(chosen, self.tenors, strict=True)]
            self.vol_of_vol = self.vol_of_vol * torch.tensor([not own for own in self.tenors])
        if self.law_moves_vols:
            self.vol_of_vol = self.vol_of_vol * torch.tensor([not (own and own.has_variance) for own in chosen])
        for asset in self.vol_of_vol.nonzero()[:, 0].tolist():
            if (item := chosen[asset]) and item.has_variance:
                raise InputError(
                    f"the variance of {self.symbols[asset]!r} already moves its implied vols, so they take no scale. "
                    "Give vol_of_vol by symbol, for the others"
                )
        self.dynamics: tuple[Dynamics, ...] = tuple(chosen)
        self.steps_per_year = number("steps_per_year", steps_per_year, least=1, most=1e5)

    def _per_asset(self, name: str, value: Any, default: Tensor | None = None, **bounds: Any) -> Tensor:
        values: list[Any]
        if isinstance(value, Mapping):
            values = [None] * len(self.symbols) if default is None else default.tolist()
            for symbol, entry in value.items():
                values[self.index(str(symbol))] = entry
        else:
            given = value.tolist() if isinstance(value, Tensor) else np.array(value, dtype=object).tolist()
            values = given if isinstance(given, list) else [given] * len(self.symbols)
        if len(values) != len(self.symbols):
            raise InputError(f"{name} has {len(values)} values for {len(self.symbols)} symbols")
        pairs = zip(self.symbols, values, strict=True)
        checked = [number(f"the {name} of {symbol!r}", entry, **bounds) for symbol, entry in pairs]
        return torch.tensor(checked, dtype=torch.float64)

    def _unit_warnings(self) -> list[str]:
        """Warnings of fractions that look like percentages."""
        found = []
        for name, values, limit in (("vol", self.vol, HIGH_VOL), ("dividend", self.dividend, _HIGH_RATE)):
            at = int(values.abs().argmax())
            found.append((name, float(values[at]), f" for {self.symbols[at]!r}", limit))
        return [
            f"A {name} of {size:g}{whose} means {100 * size:g}% a year. If {size:g}% was meant, write {size / 100:g}."
            for name, size, whose, limit in [("rate", self.rate, "", _HIGH_RATE), *found]
            if abs(size) > limit
        ]
