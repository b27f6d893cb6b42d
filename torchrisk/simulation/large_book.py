"""Giles and Haji-Ali's random portfolio, section 5.1, held as tensors."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import InputError, number, one_of, whole_number
from torchrisk.formulas import black
from torchrisk.instruments.events import Event, State, Step
from torchrisk.instruments.stepped import Stepped
from torchrisk.instruments.views import Market
from torchrisk.models import GBM, RealWorld
from torchrisk.noise import Noise, Stream
from torchrisk.pricing.batches import Batch
from torchrisk.pricing.repricing import sample_cost
from torchrisk.proxies.parts import Part
from torchrisk.simulation.devices import resolve_device, resolve_dtype
from torchrisk.simulation.portfolio_problem import PRICING
from torchrisk.simulation.subsampling.families import EXACT, FORMULA, MILSTEIN, ROUTES, Family, Rest, TensorBook
from torchrisk.simulation.subsampling.schedules import whole_book
from torchrisk.simulation.subsampling.sums import SummedProblem, TermSum, costs
from torchrisk.simulation.subsampling.terms import Terms
from torchrisk.times import years

_ASSETS, _RATE, _LOADING, _LONGEST = 16, 0.05, 0.2, 5.0


@dataclass(frozen=True, kw_only=True)
class _CallOrPut(Stepped):
    """One contract for both, so that a route's options are one family."""

    strike: float = 1.0
    sign: int = 1
    batched = ("strike", "expiry", "sign")
    continuous = True

    def step(self, event: Event, state: State) -> Step:
        return Step(cash=((event.price - self.strike) * self.sign).relu())

    def closed_form(self, market: Market) -> Tensor:
        value = black(market.forward(self.expiry), self.strike, market.variance(self.expiry), self.sign)
        return value * market.discount(self.expiry)


class LargeBook(SummedProblem):
    """The mean discounted loss of `size` random calls and puts on 16 assets, whose deltas cancel.

    The options' log weights have the deviation `weight_spread`. `routes` gives the share of them that is priced by
    "closed_form", by "exact" simulation and by "milstein" paths; with `pricing` "auto" all have closed forms.
    `seed` picks the book, and a seed's assets are the same for every size.
    """

    value_error = 0.0

    def __init__(
        self,
        size: float = 1000,
        *,
        weight_spread: float = 3.0,
        routes: Mapping[str, float] | None = None,
        horizon: float | str = 0.02,
        seed: int = 0,
        pricing: str = "simulate",
        device: str | torch.device = "auto",
        dtype: str | torch.dtype = "float32",
    ) -> None:
        count = whole_number("the book's size", size, least=2 * _ASSETS, most=10**7)
        spread = number("weight_spread", weight_spread, least=0, most=10)
        horizon = number("horizon", years("horizon", horizon), positive=True, most=_LONGEST / 2)
        shares = _shares({FORMULA: 1} if one_of("pricing", pricing, PRICING) == "auto" else routes)
        self.device, self.dtype = resolve_device(device), resolve_dtype(dtype)
        self.warnings: list[str] = []
        noise = Stream(whole_number("the book's seed", seed, least=0), ("large_book",), torch.float64).noise()

        spot, drift, vol = _uniforms(noise, _ASSETS, (90, 110), (0.05, 0.15), (0.01, 0.4))
        names = [f"S{asset + 1}" for asset in range(_ASSETS)]
        self.model = GBM(names, spot=spot, vol=vol, drift=drift, rate=_RATE, correlation=_LOADING**2)
        ranges = (0, _ASSETS), (-1, 1), (horizon, _LONGEST), (80, 120), (0, 1)
        asset, sign, expiry, strike, route = _uniforms(noise, count, *ranges)
        asset, sign = asset.long().clamp_(max=_ASSETS - 1), torch.where(sign < 0, -1.0, 1.0).double()
        # The first options are a put and a call on each asset, so that every one can be hedged.
        first = torch.arange(2 * _ASSETS)
        asset[first], sign[first] = first // 2, (first % 2).double() * 2 - 1
        with torch.enable_grad():
            spots = spot[asset].requires_grad_()
            growth = torch.exp(_RATE * expiry)
            values = black(spots * growth, strike, vol[asset] ** 2 * expiry, sign) / growth  # type: ignore[arg-type]
            (deltas,) = torch.autograd.grad(values.sum(), spots)
        weights = (spread * noise.normals(1, count)[0]).exp()
        puts, calls = (torch.bincount(asset, weights * deltas * (sign == side)) for side in (-1, 1))
        weights = weights.where(sign < 0, weights * (-puts / calls.clamp(min=1e-300))[asset])
        units, values = weights / weights.sum(), values.detach()
        self.value = float(units @ values)

        chosen = torch.bucketize(route, torch.tensor(np.cumsum(shares)[:-1]), right=True)
        terms, families = {"strike": strike, "expiry": expiry, "sign": sign}, []
        for place, name in enumerate(ROUTES):
            if len(rows := (chosen == place).nonzero()[:, 0]):
                own, assets = {key: table[rows] for key, table in terms.items()}, asset[None, rows]
                contract = _CallOrPut(names[0], expiry=_LONGEST)
                batch, size = (
                    Batch(contract, horizon, units[rows], assets, expiry[None, rows], own),
                    sample_cost(self.model, [contract], horizon),
                )
                families.append(Family(batch, name, assets[0], (units * values)[rows], True, True, size))
        parts = [Part((place,), spots=(price,)) for place, price in enumerate(spot.tolist())]
        rest = Rest(self.value, float(np.exp(-_RATE * horizon)))
        self.tensor_book = book = TensorBook(self.model, horizon, families, parts, rest, 20 + 5 * _ASSETS, {})
        self._world = RealWorld(self.model, horizon, (), (), (), self.device)
        plain = [Terms(family, book, (), None, self.dtype, self.device) for family in families]
        self._sum = TermSum(book, plain, whole_book(plain), self.dtype, self.device)
        self.parts, self.width, self.scenario_width = self._sum.parts, self._sum.width, 4 * _ASSETS
        sample, scenario, _ = costs(book, plain, whole_book(plain))
        self.scenario_cost = scenario / max(sample, 1)
        self.has_heavy_tails = any(family.route == MILSTEIN for family in families)

    @property
    def factor_names(self) -> tuple[str, ...]:
        return self.model.symbols

    def scenarios(self, count: int, noise: Noise) -> Tensor:
        return self._world.sample(count, noise).final.T


def _uniforms(noise: Noise, count: int, *ranges: tuple[float, float]) -> list[Tensor]:
    return [low + (high - low) * torch.special.ndtr(noise.normals(1, count)[0]) for low, high in ranges]


def _shares(routes: Mapping[str, float] | None) -> list[float]:
    if routes is not None and not isinstance(routes, Mapping):
        raise InputError(f"routes must map {', '.join(ROUTES)} to their shares, not {routes!r}")
    given = {FORMULA: 0.3, EXACT: 0.7} if routes is None else {one_of("route", k, ROUTES): v for k, v in routes.items()}
    shares = [number(f"the share of {name}", given.get(name, 0), least=0) for name in ROUTES]
    if abs(sum(shares) - 1) > 1e-9:
        raise InputError(
            f"the shares of the routes sum to {sum(shares):g}, not 1. Set {', '.join(ROUTES)} so that they do"
        )
    return shares
