"""The base class of every contract."""

import functools
import inspect
import math
from collections.abc import Callable, Hashable, MutableMapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchrisk.errors import InputError, number
from torchrisk.instruments.touches import watches
from torchrisk.instruments.views import Market, Path
from torchrisk.models import Model
from torchrisk.times import INSTANT, years

_PACKAGE = __name__.partition(".")[0] + "."
_HOOKS = frozenset(("payoff", "dates", "carry", "resume", "step", "watch"))
MOST_VOL = 10.0
_FITTED = ("policy", "seasoning")
# What a term says when a contract without that term meant the same.
_UNSTATED = {"implied_vol": None, "settlement": "cash", "memory": False}
_UNSTATED |= dict.fromkeys(("start", "schedule", "rebate", "touched"))


class Profile(NamedTuple):
    """Hints for a proxy about how a contract's value depends on its prices, then its states."""

    driver: tuple[float, ...] | None = None
    """Weights of the one combination of them that matters most."""
    levels: tuple[float, ...] = ()
    """Where the payoff bends or jumps, in the driver's units."""
    kinks: tuple[float, ...] = ()
    """Where the value itself has a corner."""


class GridTerms(NamedTuple):
    """A call (`sign` 1) or put (`sign` -1), as a grid values it."""

    strike: float
    sign: int
    expiry: float
    is_american: bool = False
    exercise_dates: tuple[float, ...] = ()
    """Those before expiry, of a Bermudan."""


class DeliveryDate(NamedTuple):
    """An option is exercised at `time` if the price then is between `low` and `high`, and is settled in shares."""

    time: float
    low: float
    high: float
    shares: int
    """What its holder gets: 1 or -1."""
    cash: float
    """Likewise: the strike, and any dividend that it was exercised for."""


@dataclass(frozen=True)
class Instrument:
    """An immutable contract on `symbol` (or on several, written "A|B") that pays once, `expiry` years from today.

    A subclass defines `payoff` on a whole path, and may add `dates` and `closed_form`. One of `Contract` gets more.

    >>> @dataclass(frozen=True)
    ... class Lookback(Instrument):
    ...     def dates(self):
    ...         return tuple(self.expiry * month / 12 for month in range(1, 13))
    ...     def payoff(self, path):
    ...         return path.prices.amax(dim=0) - path.final
    """

    symbol: str
    _: KW_ONLY
    expiry: float

    batched: ClassVar[tuple[str, ...] | None] = None
    """Terms that may arrive as tensors [positions, 1, 1] in `payoff`, `closed_form` and `carry`.

    Positions that differ only in these and in their symbols are then valued in one call.
    """

    legs: ClassVar[int | None] = None
    """How many symbols the contract takes, if that is fixed."""

    continuous: ClassVar[bool] = False
    """Whether the payoff never jumps as prices move. Its Greeks then have less noise."""

    pays_early: ClassVar[bool] = False
    """Whether it may pay before its expiry."""
    may_deliver: ClassVar[bool] = False
    """Whether it has a `settlement`, which may be in shares."""
    has_exercise_boundary: ClassVar[bool] = False
    """Whether its holder's choice turns on one price, so that a grid can find where to exercise."""
    is_linear: ClassVar[bool] = False
    """Whether no vol bears on its value."""
    is_on_curves: ClassVar[bool] = False
    """Whether it comes down to cash flows, and options on them."""
    is_stepped: ClassVar[bool] = False
    """Whether it runs by its `step`. If not, it runs by its `payoff`."""
    unread: ClassVar[tuple[str, ...]] = ()
    """Terms that its steps do not read, so that the positions of a batch may differ in them."""
    own_terms: ClassVar[frozenset[str]] = frozenset()
    """The terms that a user's subclass declares."""

    if TYPE_CHECKING:

        @property
        def implied_vol(self) -> float | None:
            """The vol that prices the contract in place of its symbol's. A contract on one symbol may take it."""

        policy: ClassVar[Any]
        """When its holder exercises it, once that has been fitted."""
        paid_in: ClassVar[str | None]
        """The currency in which it pays, once that is known to be another than the model's."""
        flows: ClassVar[Any]
        """Those of a contract on curves, once today is known."""
        unstacked: ClassVar[Any]
        """For the contract that stands for a batch, the first position's own."""

        @property
        def seasoning(self) -> Any: ...

        @property
        def currencies(self) -> tuple[str, ...]:
            """Those on whose curves it is valued."""

    else:
        implied_vol = None
        policy = seasoning = unstacked = paid_in = flows = None
        currencies = ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # A parent's formula prices the parent's payoff.
        is_own, defined = not cls.__module__.startswith(_PACKAGE), vars(cls).keys() & _HOOKS
        if is_own:
            cls.own_terms |= inspect.get_annotations(cls).keys()
            has_our_step = getattr(getattr(cls, "step", None), "__module__", "").startswith(_PACKAGE)
            if "step" in defined and hasattr(cls, "first_state"):
                cls.is_stepped, cls.unread = True, vars(cls).get("unread", ())
            elif defined & {"payoff", "carry", "resume"} or ("dates" in defined and has_our_step):
                cls.is_stepped = False
        if defined & {"payoff", "dates", "step", "watch"}:
            for formula in {"closed_form", "payoff_variance", "grid_terms", "delivery_dates"} - vars(cls).keys():
                setattr(cls, formula, getattr(Instrument, formula))
            cls.continuous = vars(cls).get("continuous", False)
        if "closed_form" in vars(cls):
            for name in {"_suits", "grid_terms"} - vars(cls).keys():
                setattr(cls, name, getattr(Instrument, name))

    def __post_init__(self) -> None:
        if not isinstance(self.symbol, str) or not all(self.symbols):
            raise InputError(f"symbol must be a name, or names joined by |, not {self.symbol!r}")
        if self.legs is not None and len(self.symbols) != self.legs:
            wanted = "one symbol" if self.legs == 1 else f"{self.legs} symbols joined by |, such as A|B"
            raise InputError(f"{type(self).__name__} takes {wanted}, not {self.symbol!r}")
        if len(set(self.symbols)) < len(self.symbols):
            raise InputError(f"{self.symbol!r} names one symbol twice")
        if isinstance(self.expiry, int | float) and self.expiry < 0:
            raise InputError(f"expiry {self.expiry:g} is in the past. Correct it, or enter what it paid or delivered")
        self._set("expiry", years("expiry", self.expiry))

    @property
    def symbols(self) -> tuple[str, ...]:
        return tuple(name.strip() for name in self.symbol.split("|"))

    def dates(self) -> Sequence[float]:
        """The increasing times whose prices the payoff needs. The last is the expiry."""
        return (self.expiry,)

    def prepared(self, model: Model, fitted: MutableMapping[Hashable, Any]) -> Self:
        """The contract with whatever it must fit to the model first. A book's contracts share `fitted`."""
        return self

    def payoff(self, path: Path) -> Tensor:
        """What one unit pays at expiry [positions, scenarios, samples]."""
        raise InputError(f"{type(self).__name__} must define payoff(self, path)")

    def closed_form(self, market: Market) -> Tensor:
        """One unit's value at `market.time` [positions, scenarios, 1]."""
        raise NotImplementedError

    def has_closed_form(self, model: Model, time: float) -> bool:
        """Whether `closed_form` can value the contract at `time`. By default it is taken to be for GBM."""
        is_written = type(self).closed_form is not Instrument.closed_form
        return is_written and self._suits(model, time) and not self.sees_cash_dividends(model, time)

    def sees_cash_dividends(self, model: Model, time: float) -> bool:
        """Whether one of its symbols goes ex between `time` and its expiry. No formula then holds."""
        return self.expiry < math.inf and model.has_cash_dividends(self.symbols, time, self.expiry)

    def grid_terms(self, model: Model) -> GridTerms | None:
        """The contract as a grid sees it, if a grid can value it."""
        return None

    def delivery_dates(self, model: Model, horizon: float) -> Sequence[DeliveryDate]:
        """The dates up to the horizon on which it may turn into shares, in order."""
        return ()

    def payoff_variance(self, market: Market) -> Tensor:
        """The risk-neutral variance of one unit's discounted payoff [positions, scenarios, 1]."""
        raise NotImplementedError

    def is_continuous(self, model: Model) -> bool:
        """Whether the derivative along a path is unbiased."""
        return self.continuous

    def is_dated(self) -> bool:
        """Whether it has a start or dates of its own, whose past is still to be replayed."""
        return False

    def state_today(self, spots: Sequence[float]) -> dict[str, float]:
        """What is known of the states that it already holds. Any other is a barrier that is still untouched."""
        return {}

    def carries_prices(self) -> bool:
        """Whether a scenario holds all its past prices, and no summary of them."""
        return type(self).carry is Instrument.carry

    def on_curves(self) -> "Instrument | None":
        """The same contract as cash flows, if in a model with currencies it is that."""
        return None

    def stand_in(self) -> "Instrument | None":
        """A contract with a closed form that is much like it, for a basis of prices."""
        return None

    def is_struck_today(self) -> bool:
        """Whether its terms rest on today's prices, so that on another day it is another contract."""
        return _uses(type(self), "initial")

    def watched_sides(self) -> tuple[int, ...]:
        """The sides on which it may watch its symbols for a barrier: 1 below, and -1 above."""
        return (1, -1) if _uses(type(self), "survival") else ()

    def is_touched(self, spot: float) -> bool:
        """Whether today's price is already at or past a barrier that it watches."""
        return False

    def share_of_paths(self, model: Model) -> float:
        """The share of the usual number of paths that its value today needs."""
        return 1.0

    def has_payoff_variance(self) -> bool:
        return type(self).payoff_variance is not Instrument.payoff_variance

    def past_dates(self, time: float) -> int:
        """How many of `dates` are known at `time`. Today, none has been recorded yet."""
        return sum(date <= time + INSTANT for date in self.dates()) if time else 0

    def state_names(self, time: float) -> tuple[str, ...]:
        """Names of what `carry` keeps when the horizon is at `time`."""
        dates = range(1, self.past_dates(time) + 1)
        count = self.watch_count() if time else 0
        untouched = ("untouched" if count == 1 else f"untouched_{rank + 1}" for rank in range(count))
        return (*untouched, *(f"{symbol}_at_date_{date}" for symbol in self.symbols for date in dates))

    def watch_count(self) -> int:
        """How many calls of `survival` the default `carry` remembers."""
        return (
            _watch_count(Alike(self)) if not self.is_stepped and self.carries_prices() and self.watched_sides() else 0
        )

    def carry(self, path: Path) -> Tensor:
        """What a scenario keeps of the path so far [states, positions, scenarios, 1].

        By default that is the survival of each barrier that `payoff` watches, and all prices.
        """
        legs = [path.leg(index) for index in range(len(self.symbols))]
        watched = watches(self, [(own.initial, own.prices) for own in legs]) if self.watch_count() else []
        survivals: list[Any] = [legs[own.leg].survival(*own.arguments) for own in watched]
        return torch.cat([*(own[None] for own in survivals), *(own.prices for own in legs)])

    def resume(self, state: Tensor, path: Path, dates: int) -> Tensor:
        """What `carry` would keep of a whole path, from the `state` that it kept of the first `dates`, and the rest.

        Monitors need it of a contract that overrides `carry`. The rest of the path may hold no date.
        """
        raise InputError(f"{type(self).__name__} defines carry, so a monitor needs its resume(state, path, dates)")

    def profile(self, time: float) -> Profile:
        """Hints about the value at `time`. They change a proxy's accuracy, never what it aims at."""
        return Profile()

    def batch_key(self) -> tuple[Any, ...]:
        """Equal for contracts that one call can value together."""
        free = () if self.batched is None else ("symbol", "implied_vol", *self.batched, *self.unread * self.is_stepped)
        terms = [
            (name, _hashable(value)) for name, value in vars(self).items() if name not in free and name not in _FITTED
        ]
        given = [vars(self).get(name) is None for name in self.batched or ()]
        return type(self), len(self.symbols), *terms, *given, self.seasoning is None, getattr(self.policy, "kind", None)

    def _suits(self, model: Model, time: float) -> bool:
        return not any(model.dynamics_of(self.symbols))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _require_vol(self) -> None:
        self._require_positive(*["implied_vol"] * (self.implied_vol is not None))
        if (self.implied_vol or 0) > MOST_VOL:
            raise InputError(
                f"an implied_vol of {self.implied_vol:g} would be {self.implied_vol:.0%}. Write 25% as 0.25"
            )

    def _require_positive(self, *names: str) -> None:
        for name in names:
            self._set(name, number(name, getattr(self, name), positive=True))


def stated_terms(instrument: Instrument) -> dict[str, Any]:
    """What tells one contract from another: all that it holds but a fitted policy.

    Saved stores and proxies name their contracts by these. So a term is left out where it says what a contract
    without that term meant, such as no implied vol, and settlement in cash.
    """
    terms = {name: value for name, value in vars(instrument).items() if name not in ("policy", "flows")}
    for name, unstated in _UNSTATED.items():
        is_ours = name == "implied_vol" or name not in instrument.own_terms
        if name in terms and is_ours and terms[name] == unstated:
            del terms[name]
    return terms


class Alike:
    """A contract, as a key that is equal for all of its batch."""

    def __init__(self, contract: Instrument) -> None:
        self.contract: Any = contract.unstacked or contract
        self._key = self.contract.batch_key()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Alike) and self._key == other._key


@functools.lru_cache(4096)
def _watch_count(alike: Alike) -> int:
    one = torch.ones(1, 1, 1, dtype=torch.float64, device="cpu")
    return len(watches(alike.contract, [(one, one[None][:0])] * len(alike.contract.symbols)))


def _reads(kind: type, name: str) -> bool:
    """Whether a method of the class reads an attribute of this name, as a payoff does of its path."""
    codes = [
        method.__code__
        for base in kind.__mro__
        if not base.__module__.startswith(_PACKAGE)
        for method in vars(base).values()
        if inspect.isfunction(method) and not method.__name__.startswith("__")
    ]
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
    return any(name in code.co_names for code in codes)


_uses: Callable[[type, str], bool] = functools.cache(_reads)


def _hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return "object", id(value)
    return value
