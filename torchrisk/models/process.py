"""How one price moves over one step. The base class is geometric Brownian motion."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.formulas import black, exercise_probability
from torchrisk.market.surface import VolSurface


class Interval(NamedTuple):
    """The terms of one step. They broadcast against its normals."""

    length: Tensor
    """In years."""
    growth: Tensor
    """The log of what the price grows by on average. It is all that differs between the two measures."""
    deviation: Tensor
    """The asset's vol times the root of the length."""
    most_jumps: int = 0
    terms: Sequence[Tensor] = ()
    """The process's own `step_terms`."""


class Move(NamedTuple):
    diffusion: Tensor
    """The continuous change of the log price."""
    variance: Tensor
    """That change's variance, given any other factor's path."""
    jump: Tensor | None = None
    """A further change at the step's end."""
    factor: Tensor | None = None
    """The variance a year after the step, if that moves."""
    log_chance: Tensor | None = None
    """Of any count that was drawn, up to a constant, for Greeks."""


class Payoff(NamedTuple):
    """A call (`sign` 1) or put (`sign` -1) with so many years `left`, of which none has more than `longest`."""

    strike: Tensor | float
    sign: int
    left: Tensor
    longest: float
    is_digital: bool

    def lognormal(self, forward: Tensor, variance: Tensor) -> Tensor:
        return (exercise_probability if self.is_digital else black)(forward, self.strike, variance, self.sign)


class Fit(NamedTuple):
    """A process that was fitted to a surface."""

    process: "Process"
    vol: float | None = None
    """The asset's vol that goes with it."""
    errors: Any = None
    """Its implied vol less that of each quote, as an array."""


@dataclass(frozen=True, kw_only=True)
class Process:
    """A subclass's fields are numbers. In `step` they may arrive as tensors, with an entry for each of many assets."""

    normals: ClassVar[int] = 1
    """How many a step takes. The first is correlated across assets, and the rest are independent."""
    has_variance: ClassVar[bool] = False
    """Whether its variance is a factor. That starts at the square of the asset's vol."""
    has_jumps: ClassVar[bool] = False
    is_local: ClassVar[bool] = False
    """Whether its vol turns on the price. It then only prices, and has a `vol` of its own to do so."""

    @classmethod
    def fitted(cls, surface: VolSurface, spot: float, **given: float) -> Fit:
        """The one that is nearest to a surface's quotes, of those that have the `given` parameters."""
        raise InputError(f"{cls.__name__} cannot be fitted to quotes")

    def step(self, interval: Interval, factor: Any, normals: Sequence[Tensor]) -> Move:
        """In torch operations on each element. `factor` is the variance before the step, or if local the log price."""
        deviation = interval.deviation
        return Move(deviation * (normals[0] - 0.5 * deviation) + interval.growth, deviation * deviation)

    def step_terms(self, starts: Tensor, ends: Tensor) -> Tensor:
        """Any numbers of its own for the steps between these times [terms, ...], on the CPU."""
        return starts.new_zeros(0, *starts.shape)

    def steps_a_year(self, usual: float, *, is_watched: bool) -> float:
        """How many a path needs, given the model's `usual` number and whether a barrier is watched. 0 is exact."""
        return 0.0 if type(self) is Process else usual

    def most_jumps(self, length: float) -> int:
        """The most that it may draw in a step of so many years. An `Interval` passes that on."""
        return 0

    def factor_correlation(self) -> float:
        """The variance is driven by this much of the first normal, and for the rest by the second."""
        return 0.0

    def still_chance(self, steps: int) -> float:
        """How likely it is, at worst, that the price has no noise of its own in so many steps."""
        return 0.0

    def has_formula(self, time: float) -> bool:
        """Whether `expected_payoff` serves at `time`."""
        return type(self) is Process

    def expected_payoff(self, payoff: Payoff, forward: Tensor, vol: Tensor) -> Tensor:
        """The risk-neutral mean of a plain or digital option's payoff."""
        return payoff.lognormal(forward, vol**2 * payoff.left)


LOGNORMAL = Process()
