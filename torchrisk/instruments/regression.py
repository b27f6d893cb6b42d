"""A policy of exercise for any contract: a polynomial for what waiting is worth, after Longstaff and Schwartz."""

import bisect
import functools
import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrisk.instruments.events import Event, State
from torchrisk.times import INSTANT

# Standardised features stop here, since a polynomial says nothing far from where it was fitted.
_REACH = 5.0
_MOST_FEATURES, _CUBIC_FEATURES, _QUADRATIC_FEATURES = 16, 4, 9


@dataclass(frozen=True, eq=False)
class RegressedPolicy:
    """Exercise where that gains more than the polynomial of a date's row of `table` [dates, terms].

    A row has each feature's centre and scale, then the coefficients. `moving` names each symbol's other factor.
    """

    dates: tuple[float, ...]
    table: Tensor
    moving: tuple[str | None, ...]
    today: tuple[float, ...] = ()
    """The values of those factors."""
    gap: float | None = None
    """What a perfect policy could add to one unit's value at most, with 97.5% confidence, if that was measured."""

    is_regressed = True

    def __repr__(self) -> str:
        return f"RegressedPolicy({len(self.dates)} dates)"

    @property
    def kind(self) -> Hashable:
        return self.moving, self.table.shape[1]

    def features(self, contract: Any, event: Event, state: State, value: Tensor) -> list[Tensor]:
        """The value of exercise comes last."""
        vols = [event.now(name, leg).clamp(min=1e-12).sqrt() for leg, name in enumerate(self.moving) if name]
        own = [feature + 0 * value for feature in contract.exercise_features(event, state)]
        return [*[*own[:_CUBIC_FEATURES], *vols, *own[_CUBIC_FEATURES:]][:_MOST_FEATURES], value]

    def exercises(self, contract: Any, event: Event, state: State, value: Tensor) -> Tensor:
        features = self.features(contract, event, state, value)
        terms = (event.term("policy", column) for column in itertools.count())
        return (value > 0) & (value >= waiting_value([own.detach() for own in features], terms))

    def prices(self, date: float, strike: float, sign: int) -> tuple[float, float]:
        """The lowest and highest price at which a call or put is exercised on one of the dates, at today's vol."""
        row = self.table[bisect.bisect_left(self.dates, date - INSTANT)]
        reach = 3 / max(float(row[1]), 1e-300)
        prices = torch.linspace(-reach, reach, 1201, dtype=torch.float64) + row[0]
        gains = sign * (prices - strike)
        vols = [torch.full_like(prices, math.sqrt(own)) for own in self.today]
        taken = prices[(gains > 0) & (prices > 0) & (gains >= waiting_value([prices, *vols, gains], iter(row)))]
        if not len(taken):
            return math.inf, math.inf
        return (float(taken.min()), math.inf) if sign > 0 else (0.0, float(taken.max()))


def waiting_value(features: Sequence[Any], terms: Any) -> Tensor:
    functions = basis([standardised(own, next(terms), next(terms)) for own in features])
    constant = next(terms)
    return sum((next(terms) * function for function in functions), constant)


def standardised(feature: Any, centre: Tensor, scale: Tensor) -> Tensor:
    return ((feature - centre) * scale).clamp(-_REACH, _REACH)


def basis(features: Sequence[Tensor]) -> list[Tensor]:
    """All functions but the constant. Each is an earlier one times a feature."""
    functions: dict[tuple[int, ...], Tensor] = {}
    for factors in _monomials(len(features)):
        last = features[factors[-1]]
        functions[factors] = functions[factors[:-1]] * last if len(factors) > 1 else last
    return list(functions.values())


@functools.cache
def _monomials(count: int) -> list[tuple[int, ...]]:
    """Of high degree in the first features and of low degree in the rest, with powers of the last alone."""
    others = range(count - 1)
    sizes = {1: count, 2: _QUADRATIC_FEATURES, 3: _CUBIC_FEATURES, 4: 2, 5: 2}
    found = [
        own for degree, size in sizes.items() for own in itertools.combinations_with_replacement(others[:size], degree)
    ]
    return [*found, *((count - 1,) * degree for degree in (1, 2, 3))]
