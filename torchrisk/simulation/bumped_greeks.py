"""Greeks of simulated positions by differences on common noise: with early payment, cash dividends or other dynamics.

A walked path has no usable density, and the variance's step has no derivative at zero, so autograd would miss
gamma, vega and every jump of a payoff.
"""

import functools
import itertools
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk.instruments import Portfolio, Position
from torchrisk.simulation.batches import Batch
from torchrisk.simulation.layout import BookLayout
from torchrisk.simulation.path_pricer import PathPricer
from torchrisk.simulation.repricing import group_positions

_PRICE, _VOL, _RATE, _TIME = 0.01, 0.005, 0.001, 0.002


def by_symbols(portfolio: Portfolio, members: Iterable[int]) -> list[list[int]]:
    """Groups in which one bump moves the same leg of every position: all those on one symbol, or the same several."""
    groups: dict[Hashable, list[int]] = {}
    for member in members:
        symbols = portfolio.positions[member].instrument.symbols
        groups.setdefault(symbols if len(symbols) > 1 else None, []).append(member)
    return list(groups.values())


class _Replay:
    """Noise that hands out given normals [dimensions, scenarios or 1, samples] in order."""

    def __init__(self, normals: Tensor) -> None:
        self._normals, self._used = normals, 0

    def normals(self, dimensions: int, *shape: int) -> Tensor:
        self._used += dimensions
        return self._normals[self._used - dimensions : self._used].expand(-1, *shape).clone()

    def seed(self) -> int:
        return 0


class BumpedGreeks:
    """Central differences of 1% of a price, half a point of vol, 0.1% of rate and at most 0.002 years."""

    def __init__(self, batch: Batch, layout: BookLayout) -> None:
        self.batch, self._layout = batch, layout
        self._book = Portfolio(Position(position.instrument) for position in layout.portfolio)
        self._groups = group_positions(layout.model, self._book, batch.members, "by_underlying")
        self._time = min(_TIME, *((item.dates()[batch.past_dates] - layout.time) / 10 for item in batch.instruments))
        paid = (layout.model.cash_dividends(at, layout.time, layout.time + 1) for leg in batch.assets for at in leg)
        self._time = min([self._time, *((own[0][0] - layout.time) / 10 for own in paid if own)])
        self._pricers: dict[Hashable, PathPricer] = {}
        self.dimensions = self._pricer().dimensions
        self.width = max(self._pricer().width, self.dimensions // 16)

    def __call__(self, factors: Tensor, normals: Tensor, names: Collection[str]) -> dict[str, Tensor]:
        """Means over the samples of `normals` [dimensions, scenarios or 1, samples]."""
        legs, assets = range(len(self.batch.assets)), self.batch.assets
        columns = self._layout.model.variance_columns

        def value(pricer: PathPricer, state: Tensor = factors) -> Tensor:
            return -pricer.split_losses(state.T, normals.shape[-1], _Replay(normals)).mean(dim=-1)

        @functools.cache
        def moved(*moves: tuple[int, int]) -> Tensor:
            state = factors.clone()
            for leg, sign in moves:
                state[sorted(set(assets[leg]))] *= 1 + sign * _PRICE
            return value(self._pricer(), state)

        def bend(first: int, second: int) -> Tensor:
            if first == second:
                return moved((first, 1)) - 2 * moved() + moved((first, -1))
            signs = itertools.product((1, -1), repeat=2)
            return torch.stack([a * b * moved(*sorted([(first, a), (second, b)])) for a, b in signs]).sum(dim=0) / 4

        def with_vol(leg: int, change: float) -> Tensor:
            state, rows = factors.clone(), sorted({columns[asset] for asset in assets[leg] if asset in columns})
            state[rows] = (state[rows].sqrt() + change) ** 2
            return value(self._pricer(vols=tuple(assets[leg]), vol=change), state)

        steps = torch.stack([factors[leg] for leg in assets]) * _PRICE
        greeks = {
            "value": moved,
            "delta": lambda: torch.stack([moved((leg, 1)) - moved((leg, -1)) for leg in legs]) / (2 * steps),
            "gamma": lambda: (
                torch.stack([torch.stack([bend(a, b) for b in legs]) for a in legs]) / steps / steps[:, None]
            ),
            "vega": lambda: torch.stack([with_vol(leg, _VOL) - with_vol(leg, -_VOL) for leg in legs]) / (2 * _VOL),
            "rho": lambda: (value(self._pricer(rate=_RATE)) - value(self._pricer(rate=-_RATE))) / (2 * _RATE),
            "theta": lambda: (
                (value(self._pricer(elapsed=self._time)) - value(self._pricer(elapsed=-self._time)))
                / max(2 * self._time, 1e-300)
            ),
        }
        return {name: greeks[name]() for name in names}  # type: ignore[operator]

    def _pricer(self, **bumps: Any) -> PathPricer:
        if (key := tuple(bumps.items())) not in self._pricers:
            self._pricers[key] = self._build(**bumps)
        return self._pricers[key]

    def _build(self, vols: Sequence[int] = (), vol: float = 0.0, rate: float = 0.0, elapsed: float = 0.0) -> PathPricer:
        layout, shifts = self._layout, torch.zeros_like(self._layout.model.vol)
        shifts[sorted(set(vols))] = vol
        model = layout.model.shifted(vol=shifts, rate=rate)
        parts = {member: place for place, member in enumerate(self.batch.members)}
        setting = model, self._book, self._groups, layout.time, layout.states, torch.float64, layout.device
        return PathPricer(*setting, parts=parts, elapsed=elapsed)
