"""What a contract's step sees, and what it answers."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.tensors import LOG2_E, exp

Number = Any
"""A float, or a tensor that broadcasts to [positions, scenarios, samples]."""
State = Mapping[str, Number]
Seen = Callable[[str, int], Tensor]
"""From a field's name and the number of one of the contract's symbols to its value."""


class Step(NamedTuple):
    """One unit's part in an event."""

    state: State = {}  # noqa: RUF012
    """The entries of its state that change."""
    cash: Number = 0.0
    """What it pays now."""
    exercise: Number | None = None
    """What its holder may take now, after that cash, and so end it."""


@dataclass(frozen=True)
class Event:
    """One of a contract's dates, or for `watch` the stretch of time that ends now.

    Its tensors are shared: never change them in place.
    """

    legs: int
    term: Callable[..., Number]
    now: Seen
    before: Seen
    is_date: bool = True
    is_last: bool = False
    is_watched: bool = False
    is_priced: bool = True
    """Whether the path is risk-neutral. On any other, a barrier either was touched or was not."""
    may_jump: bool = False
    span: tuple[float, float] = (0.0, math.inf)
    """The first position's dates, or the path's ends, between which the stretch lies."""

    @property
    def prices(self) -> list[Tensor]:
        """Each symbol's price."""
        return [self.now("price", leg) for leg in range(self.legs)]

    @property
    def price(self) -> Tensor:
        """The first symbol's."""
        return self.now("price", 0)

    @property
    def initials(self) -> list[Tensor]:
        """Each symbol's price when the contract was struck. Greeks hold it fixed, like a strike."""
        return [self.term("initial", leg) for leg in range(self.legs)]

    @property
    def number(self) -> Tensor:
        """Which of the contract's dates this is, from 1. Those before today count too."""
        return self.term("number")

    @property
    def time(self) -> Tensor:
        """Years from today."""
        return self.term("time")

    def survival(self, level: Number, side: int, leg: int = 0) -> Tensor:
        """The chance that a price did not touch `level` in this stretch. `side` is 1 for one below, and -1 above."""
        if not self.is_priced:
            extreme = self.now("low" if side > 0 else "high", leg)
            return (side * (extreme - _log(level)) > 0).to(extreme.dtype)
        first, last, variance = self._bridge(level, side, leg)
        # Below -64 the chance of touching is nil, and exp2 is slow on its way to underflow.
        chance = 1 - (first * (-2 * LOG2_E / variance) * last.relu()).clamp(min=-64).exp2()
        return chance * (side * (self.now("log", leg) - _log(level)) > 0) if self.may_jump else chance

    def touch(self, level: Number, side: int, leg: int = 0) -> Tensor:
        """What 1 that is paid at the first touch in this stretch has grown to by now, on average."""
        share: Number = 0.5
        if self.is_priced:
            # The mean share of a Brownian bridge's time that passes before it first meets the level, if it does.
            first, last, variance = self._bridge(level, side, leg)
            scale = (0.5 / variance).sqrt()
            share = math.sqrt(math.pi) * first * scale * torch.special.erfcx((first + last.abs()) * scale)
        return (1 - self.survival(level, side, leg)) * exp(self.term("interest") * (1 - share))

    def _bridge(self, level: Number, side: int, leg: int) -> tuple[Tensor, Tensor, Tensor]:
        """The log distances on the safe side at the two ends, before any jump, and the variance between."""
        log, variance = _log(level), self.now("variance", leg) - self.before("variance", leg)
        last = self.now("before" if self.may_jump else "log", leg)
        return (side * (self.before("log", leg) - log)).relu(), side * (last - log), variance.clamp(min=1e-24)


def _log(level: Number) -> Number:
    return math.log(level) if isinstance(level, int | float) else level.log()
