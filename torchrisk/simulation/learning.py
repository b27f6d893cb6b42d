"""A problem as a proxy learns it: parts, their samples with or without derivatives, and a known rest."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchrisk.errors import is_out_of_memory
from torchrisk.instruments import Call, Instrument, Portfolio, Position, Put
from torchrisk.instruments.european import Option
from torchrisk.noise import Noise, Stream
from torchrisk.proxies.basis import PartPrices
from torchrisk.proxies.parts import Part
from torchrisk.simulation.batches import StateColumns
from torchrisk.simulation.black_box import BlackBox
from torchrisk.simulation.formula_pricer import FormulaPricer
from torchrisk.simulation.greek_pricer import GreekPricer
from torchrisk.simulation.known_pricer import KnownPricer
from torchrisk.simulation.partition import partition
from torchrisk.simulation.portfolio_problem import PortfolioProblem
from torchrisk.simulation.problem import Problem, SplitProblem


class Lesson:
    """Any problem. With `whole`, the parts are all of the loss but the constant `offset`, as a saved proxy needs."""

    prices: PartPrices | None = None
    offset = 0.0

    def __init__(self, problem: Problem, stream: Stream, *, whole: bool) -> None:
        self.problem: SplitProblem
        self.problem = problem if isinstance(problem, SplitProblem) and not whole else BlackBox(problem, stream)
        self.parts: Sequence[Part] = self.problem.parts

    def losses(self, scenarios: Tensor, noise: Noise) -> Tensor:
        """One sample of each part [parts, scenarios]."""
        return self.problem.part_losses(scenarios, 1, noise)[..., 0]

    def losses_and_gradients(self, scenarios: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
        """The same, and their derivatives by each part's prices [parts, most prices, scenarios].

        Raises `NotDifferentiableError` if autograd cannot follow the problem.
        """
        with torch.enable_grad():
            inputs = scenarios.detach().requires_grad_()
            try:
                losses = self.losses(inputs, noise)
                slopes = [torch.autograd.grad(row.sum(), inputs, retain_graph=True)[0].T for row in losses]
            except RuntimeError as error:
                if is_out_of_memory(error):
                    raise
                raise NotDifferentiableError from error
        gradients = scenarios.new_zeros(len(losses), max(len(part.factors) for part in self.parts), len(scenarios))
        for index, part in enumerate(self.parts):
            gradients[index, : len(part.factors)] = slopes[index][list(part.factors)]
        return losses.detach(), gradients


class NotDifferentiableError(RuntimeError):
    """A problem's samples do not come from torch operations on its scenarios."""


class BookLesson(Lesson):
    """A book. With `whole`, its known values and its cash paid are parts too, which have no noise."""

    def __init__(self, problem: PortfolioProblem, *, whole: bool) -> None:
        self.problem, layout = problem, problem.layout
        self._layout, self._numbers = layout, dict(layout.simulated)
        self.parts, self._pays_cash, self._formulas = list(problem.parts), whole and layout.pays_cash, None
        if whole:
            self.offset = problem.value
            parts, numbers = partition(layout.model, layout.portfolio, layout.known, layout.time, layout.states)
            # Cash depends on no factor, so any will do for its constant.
            parts = [part if part.factors else Part((0,)) for part in parts]
            self._formulas = KnownPricer(layout, numbers, len(parts))
            self._numbers |= {member: len(self.parts) + number for member, number in numbers.items()}
            self.parts += parts + [Part((len(problem.factor_names) - 1,))] * self._pays_cash
        stand_ins = [_stand_in(position.instrument, problem) for position in layout.portfolio]
        self._priced = {member: item for member in self._numbers if (item := stand_ins[member]) is not None}
        self.prices = self._prices if self._priced else None

    def losses(self, scenarios: Tensor, noise: Noise) -> Tensor:
        if self._formulas is None:
            return super().losses(scenarios, noise)
        return torch.cat([super().losses(scenarios, noise).double(), self.known_losses(scenarios)])

    def known_losses(self, scenarios: Tensor) -> Tensor:
        """The parts that `whole` adds after the simulated ones [parts, scenarios]."""
        assert self._formulas is not None
        values = [self._formulas(scenarios.T), *[scenarios[None, :, -1]] * self._pays_cash]
        return -self._layout.scale * torch.cat(values)

    def losses_and_gradients(self, scenarios: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
        pricer, targets, slots = self._greeks
        normals = noise.normals(pricer.dimensions, len(scenarios), 1)
        rows = torch.cat([pricer.exact(scenarios.T), pricer.sampled(scenarios.T, normals)])
        totals = (
            rows.new_zeros(len(self.parts) * slots, len(scenarios))
            .index_add_(0, targets, rows)
            .unflatten(0, (-1, slots))
        )
        if self._pays_cash:
            totals[-1, 0], totals[-1, 1] = scenarios[:, -1], 1
        totals *= -self._layout.scale
        return totals[:, 0], totals[:, 1:]

    @cached_property
    def _greeks(self) -> tuple[GreekPricer, Tensor, int]:
        """The pricer, and where its rows go in [parts x slots]: a slot for the value, then one for each price."""
        pricer = GreekPricer(self._layout, ("value", "delta"), list(self._numbers))
        slots = 1 + max(1, *(len(part.spots) for part in self.parts))
        targets = [self._numbers[row.member] * slots + (1 + row.legs[0] if row.legs else 0) for row in pricer.rows]
        return pricer, torch.tensor(targets, dtype=torch.long, device=self._layout.device), slots

    def _prices(self, parts: Sequence[int]) -> Callable[[Tensor], Tensor]:
        assert isinstance(self.problem, PortfolioProblem)
        positions = enumerate(self._layout.portfolio)
        book = Portfolio(Position(self._priced.get(index, item.instrument), item.units) for index, item in positions)
        places = {number: place for place, number in enumerate(parts)}
        numbers = {member: places[self._numbers[member]] for member in self._priced if self._numbers[member] in places}
        return _PartValues(self.problem, book, numbers, len(parts))


class _PartValues:
    """From scenarios to the closed-form values [parts, scenarios] of the positions that `numbers` puts in parts."""

    def __init__(self, problem: PortfolioProblem, book: Portfolio, numbers: dict[int, int], parts: int) -> None:
        layout = problem.layout
        states: StateColumns = {
            member: layout.states[member]
            for member in numbers
            if member in layout.states and book.positions[member].instrument.state_names(layout.time)
        }
        self._pricer = FormulaPricer(layout.model, book, numbers, layout.time, states, layout.device)
        self._targets = torch.tensor(
            [numbers[member] for member in self._pricer.members], dtype=torch.long, device=layout.device
        )
        self._parts = parts

    def __call__(self, scenarios: Tensor) -> Tensor:
        values = self._pricer.position_values(scenarios.T.to(self._targets.device))
        return values.new_zeros(self._parts, len(scenarios)).index_add_(0, self._targets, values).to(scenarios.device)


def _stand_in(instrument: Instrument, problem: PortfolioProblem) -> Instrument | None:
    """The contract if it has a closed form, or else the plain option of the same strike and expiry, if any."""
    if instrument.has_closed_form(problem.model, problem.horizon):
        return instrument
    if isinstance(instrument, Option):
        return (Call if instrument.sign > 0 else Put)(
            instrument.symbol, strike=instrument.strike, expiry=instrument.expiry
        )
    return None


def lesson(problem: Problem, stream: Stream, *, whole: bool = False) -> Lesson:
    return (
        BookLesson(problem, whole=whole)
        if isinstance(problem, PortfolioProblem)
        else Lesson(problem, stream, whole=whole)
    )
