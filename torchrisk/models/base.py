"""A market of correlated assets: its parameters."""

import copy
import datetime
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchrisk.errors import InputError, flag, number, suggest
from torchrisk.models.correlation import correlation_matrix
from torchrisk.models.heston import Heston
from torchrisk.models.merton import Merton
from torchrisk.names import Names, natural_order
from torchrisk.noise import Noise
from torchrisk.times import as_date

PerAsset = float | Sequence[float] | Mapping[str, float] | Tensor | ArrayLike
"""One number for every asset, one for each in order, or a mapping from symbols."""

Dynamics = Heston | Merton | None
"""How an asset departs from GBM, if it does."""

_HIGH_VOL = 3.0
_HIGH_RATE = 0.5


class ScenarioLaw(Protocol):
    """A real-world law of the prices at the horizon, in place of the model's own. Pricing is unchanged."""

    def sampler(self, model: "Model", horizon: float, device: torch.device) -> Callable[[int, Noise], Tensor]:
        """From a count and noise to float64 log returns [assets, scenarios] of the model's symbols, in its order."""
        ...


class Model:
    """Prices that follow dS/S = drift dt + vol dW, and grow at rate - dividend when risk-neutral.

    `dynamics` gives all assets, or those that it maps, a `Heston` variance or `Merton` jumps. `correlation` is
    that of the prices' Brownian motions. Where a path has no exact draw it takes `steps_per_year`.

    All are annual, continuously compounded fractions. `drift` is the price's own, dividends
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
        rate: float = 0.0,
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
        self._names = Names(self.symbols)
        if len(set(self.symbols)) < len(self.symbols):
            raise InputError(f"symbol {Counter(self.symbols).most_common(1)[0][0]!r} is in the model twice")
        self.rate = number("rate", rate)
        self.spot = self._per_asset("spot", spot, positive=True)
        self.vol = self._per_asset("vol", vol, least=0)
        self.dividend = self._per_asset("dividend", dividend, default=torch.zeros_like(self.vol))
        carry = self.rate - self.dividend
        self.drift = carry if drift is None else self._per_asset("drift", drift, default=carry)
        repair = flag("repair_correlation", repair_correlation)
        self.correlation, repairs = correlation_matrix(correlation, self.symbols, repair=repair)
        self.asof = None if asof is None else as_date("asof", asof)
        self.warnings = (*warnings, *repairs, *self._unit_warnings())
        self.law: ScenarioLaw | None = None
        self._set_dynamics(dynamics, steps_per_year)

    def __repr__(self) -> str:
        return f"{'GBM' if self.is_lognormal else 'Model'}({len(self.symbols)} assets, rate={self.rate:g})"

    @property
    def is_lognormal(self) -> bool:
        """Whether every asset is priced as plain GBM."""
        return not any(self.dynamics)

    @property
    def variance_columns(self) -> dict[int, int]:
        """For each Heston asset, the place of its variance among the factors."""
        assets = (asset for asset, item in enumerate(self.dynamics) if isinstance(item, Heston))
        return {asset: len(self.symbols) + rank for rank, asset in enumerate(assets)}

    @property
    def factors(self) -> tuple[str, ...]:
        """The prices' names, then the variances'."""
        return (*self.symbols, *(f"{self.symbols[asset]}.variance" for asset in self.variance_columns))

    @property
    def today(self) -> Tensor:
        """Today's value of each of the `factors`."""
        return torch.cat([self.spot, self.vol[list(self.variance_columns)] ** 2])

    def dynamics_of(self, symbols: Iterable[str]) -> tuple[Dynamics, ...]:
        return tuple(self.dynamics[self.index(symbol)] for symbol in symbols)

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
        model.law = law
        return model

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
        model._names = Names(model.symbols)
        for name in ("spot", "vol", "dividend", "drift"):
            setattr(model, name, getattr(self, name)[kept])
        model.correlation = self.correlation[kept][:, kept]
        model.dynamics = tuple(self.dynamics[asset] for asset in kept)
        return model

    def _set_dynamics(self, dynamics: Any, steps_per_year: float) -> None:
        chosen = [None if isinstance(dynamics, Mapping) else dynamics] * len(self.symbols)
        for symbol, item in dynamics.items() if isinstance(dynamics, Mapping) else ():
            chosen[self.index(str(symbol))] = item
        for item in chosen:
            if not isinstance(item, Dynamics):
                raise InputError(f"dynamics must be Heston(...), Merton(...) or None, or map symbols to them: {item!r}")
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
        sizes = {
            "rate": (abs(self.rate), _HIGH_RATE),
            "vol": (float(self.vol.max()), _HIGH_VOL),
            "dividend": (float(self.dividend.abs().max()), _HIGH_RATE),
        }
        return [
            f"A {name} of {size:g} means {100 * size:g}% a year. If {size:g}% was meant, write {size / 100:g}."
            for name, (size, limit) in sizes.items()
            if size > limit
        ]
