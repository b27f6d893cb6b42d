"""A problem as a proxy learns it: parts, their samples with or without derivatives, and a known rest."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchrisk.errors import is_out_of_memory
from torchrisk.instruments import Instrument, Portfolio, Position
from torchrisk.models.stepping import with_terms
from torchrisk.noise import Noise, Stream
from torchrisk.noise.streams import CPU
from torchrisk.pricing.batches import StateColumns
from torchrisk.pricing.formula_pricer import FormulaPricer
from torchrisk.pricing.greek_pricer import GreekPricer
from torchrisk.pricing.known_pricer import KnownPricer
from torchrisk.pricing.recorded import recorded
from torchrisk.proxies.basis import PartPrices
from torchrisk.proxies.formulas import Formulas
from torchrisk.proxies.parts import Part
from torchrisk.simulation.black_box import BlackBox
from torchrisk.simulation.partition import partition
from torchrisk.simulation.portfolio_problem import PortfolioProblem
from torchrisk.simulation.problem import Problem, SplitProblem
from torchrisk.times import INSTANT


class TrainingTargets:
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


class BookTargets(TrainingTargets):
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
        self._priced = {
            member: item
            for member in self._numbers
            if (item := stand_ins[member]) is not None and item.expiry > layout.time + INSTANT
        }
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
        numbers = (self._numbers[row.member] for row in pricer.rows)
        targets = [
            number * slots + (1 + self.parts[number].factors.index(row.assets[0]) if row.assets else 0)
            for number, row in zip(numbers, pricer.rows, strict=True)
        ]
        return pricer, torch.tensor(targets, dtype=torch.long, device=self._layout.device), slots

    def _prices(self, parts: Sequence[int]) -> Callable[[Tensor], Tensor]:
        assert isinstance(self.problem, PortfolioProblem)
        positions = enumerate(self._layout.portfolio)
        book = Portfolio(Position(self._priced.get(index, item.instrument), item.units) for index, item in positions)
        places = {number: place for place, number in enumerate(parts)}
        numbers = {member: places[self._numbers[member]] for member in self._priced if self._numbers[member] in places}
        layout = self._layout
        states: StateColumns = {
            at: layout.states[at] for at in numbers if book.positions[at].instrument.state_names(layout.time)
        }
        pricer = FormulaPricer(layout.model, book, numbers, layout.time, states, CPU)
        formulas = [recorded(own, torch.tensor([numbers[at] for at in own.batch.members])) for own in pricer.tables]
        if all(own is not None for own in formulas):
            return Formulas(list(filter(None, formulas)), len(parts)).to(layout.device)
        return _PartValues(
            FormulaPricer(layout.model, book, numbers, layout.time, states, layout.device),
            numbers,
            len(parts),
            layout.device,
        )


class _PartValues(torch.nn.Module):
    """From scenarios to the values [parts, scenarios] of closed forms that cannot be recorded, and so not saved."""

    def __init__(self, pricer: FormulaPricer, numbers: dict[int, int], parts: int, device: torch.device) -> None:
        super().__init__()
        self._pricer, self._parts = pricer, parts
        self._targets = torch.tensor([numbers[member] for member in pricer.members], dtype=torch.long, device=device)

    def forward(self, scenarios: Tensor) -> Tensor:
        values = self._pricer.position_values(scenarios.T.to(self._targets.device))
        return values.new_zeros(self._parts, len(scenarios)).index_add_(0, self._targets, values).to(scenarios.device)


def _stand_in(instrument: Instrument, problem: PortfolioProblem) -> Instrument | None:
    """The contract if it has a closed form, or else the plain option of the same strike and expiry, if any."""
    if instrument.has_closed_form(problem.model, problem.horizon):
        return instrument
    own = instrument.stand_in()
    return with_terms(own, {"paid_in": instrument.paid_in}) if own and instrument.paid_in else own


def training_targets(problem: Problem, stream: Stream, *, whole: bool = False) -> TrainingTargets:
    return (
        BookTargets(problem, whole=whole)
        if isinstance(problem, PortfolioProblem)
        else TrainingTargets(problem, stream, whole=whole)
    )
