"""A book as tensors: families of positions that one piece of code prices, each by its own route."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.errors import InputError, listing, suggest
from torchrisk.instruments import Instrument
from torchrisk.instruments.barrier import BarrierOption
from torchrisk.models import Model
from torchrisk.proxies.parts import Part
from torchrisk.simulation.batches import Batch, batches
from torchrisk.simulation.known_pricer import KnownPricer
from torchrisk.simulation.partition import partition
from torchrisk.simulation.portfolio_problem import PortfolioProblem
from torchrisk.simulation.valuers import GRID, valuer

FORMULA, EXACT, MILSTEIN = ROUTES = "closed_form", "exact", "milstein"


@dataclass(frozen=True)
class Family:
    """Positions that outlive the horizon, and differ only in their assets and batched terms.

    Tensors are on the CPU, in float64 or int64, and their last axis is the positions.
    """

    contract: Instrument
    route: str
    terms: Mapping[str, Tensor]
    units: Tensor
    assets: Tensor
    """[symbols, positions]"""
    dates: Tensor
    """[dates, positions], of which the first `past_dates` are known at the horizon."""
    past_dates: int
    states: Tensor
    """A scenario's columns that hold each position's state [states, positions]."""
    parts: Tensor
    values: Tensor
    """Each position's value today."""
    has_formula_today: bool
    is_continuous: bool

    def __len__(self) -> int:
        return len(self.units)

    @property
    def size(self) -> float:
        """The cost of one path and its payoff, in simulated prices."""
        prices = len(self.assets) * (len(self.dates) - self.past_dates)
        return prices + (3.0 if isinstance(self.contract, BarrierOption) else 0.5)


class Rest(NamedTuple):
    """What a book's loss holds besides its families."""

    value: float
    """Of the whole book today."""
    scale: float
    """The discount factor on values at the horizon."""
    holdings: KnownPricer | None = None
    pays_cash: bool = False

    def loss(self, scenarios: Tensor) -> Tensor:
        """If the families were worth nothing at the horizon [scenarios]."""
        held = scenarios.new_zeros(len(scenarios)) if self.holdings is None else self.holdings.value(scenarios.T)
        return self.value - self.scale * (held + scenarios[:, -1] if self.pays_cash else held)


class TensorBook(NamedTuple):
    model: Model
    horizon: float
    families: Sequence[Family]
    parts: Sequence[Part]
    rest: Rest
    scenario_work: float
    """The cost of a scenario, without the families' closed forms, in simulated prices."""


def drawn_members(problem: PortfolioProblem) -> list[int]:
    """The positions that a sample may draw: all but holdings, and what needs the grid, whose tables are cheap."""
    layout = problem.layout
    items = ((member, layout.portfolio.positions[member].instrument) for member in (*layout.known, *layout.simulated))
    return sorted(
        member
        for member, item in items
        if len(item.dates())
        and not (member in layout.tabulated and valuer(item, layout.model, layout.time) == GRID)
        and not (member in layout.known and item.pays_early)
    )


def tensor_book(problem: PortfolioProblem, milstein: Collection[str] = ()) -> TensorBook:
    """The positions with an id in `milstein` take that route, and the others the one that the problem gives them."""
    layout = problem.layout
    model, portfolio, horizon = layout.model, layout.portfolio, layout.time
    live = sorted([*layout.known, *layout.simulated])
    members = drawn_members(problem)
    ids = [str(portfolio.positions[member].id) for member in members if portfolio.positions[member].id]
    for name in set(milstein) - set(ids):
        raise InputError(f"milstein: no option that outlives the horizon has the id {name!r}. {suggest(name, ids)}")
    parts, part_numbers = partition(model, portfolio, members, horizon, layout.states)

    groups: dict[tuple[str, bool, bool, object], list[int]] = {}
    for batch in batches(portfolio, members, model, horizon):
        first = batch.instruments[0]
        kind = first.batch_key(), len(first.dates()), batch.past_dates, len(first.state_names(horizon))
        for member, item in zip(batch.members, batch.instruments, strict=True):
            route = EXACT if member in layout.simulated else FORMULA
            route = MILSTEIN if portfolio.positions[member].id in milstein else route
            key = route, item.has_closed_form(model, 0.0), item.is_continuous(model), kind
            groups.setdefault(key, []).append(member)
    families = [_family(problem, group, part_numbers, *key[:3]) for key, group in groups.items()]
    if jumping := [group[0] for key, group in groups.items() if key[0] == MILSTEIN and not key[2]]:
        raise InputError(
            "milstein: a payoff that jumps has no finite variance at a random level. "
            f"Leave out {listing(map(portfolio.describe, jumping))} and its like"
        )

    holdings = KnownPricer(layout, dict.fromkeys(sorted(set(live) - set(members)), 0), 1)
    rest = Rest(problem.value, layout.scale, holdings, layout.pays_cash)
    work = 20 + 5 * len(problem.factor_names) + len(holdings.formulas.members) + holdings.tables
    return TensorBook(model, horizon, families, parts, rest, work)


def _family(
    problem: PortfolioProblem, members: list[int], parts: Mapping[int, int], route: str, today: bool, continuous: bool
) -> Family:
    layout = problem.layout
    batch = Batch(layout.portfolio, members, layout.model, layout.time)
    first, items = batch.instruments[0], batch.instruments

    def table(rows: Sequence[Sequence[float]], dtype: torch.dtype) -> Tensor:
        return torch.tensor(rows, dtype=dtype).reshape(len(members), len(rows[0])).T.contiguous()

    return Family(
        first,
        route,
        {name: table([[getattr(item, name)] for item in items], torch.float64)[0] for name in first.batched or ()},
        batch.units,
        torch.tensor(batch.assets),
        table([item.dates() for item in items], torch.float64),
        batch.past_dates,
        table([layout.states.get(member, ()) for member in members], torch.long),
        torch.tensor([parts[member] for member in members]),
        problem.position_values[members],
        today,
        continuous,
    )
