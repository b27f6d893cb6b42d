"""A book as tensors: families of positions that one piece of code prices, each by its own route."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.errors import InputError, listing, suggest
from torchrisk.models import Model
from torchrisk.models.currencies import seen_in
from torchrisk.pricing.batches import Batch, StateColumns, alike
from torchrisk.pricing.known_pricer import KnownPricer
from torchrisk.pricing.repricing import sample_cost
from torchrisk.pricing.valuers import GRID, valuer
from torchrisk.proxies.parts import Part
from torchrisk.simulation.partition import partition
from torchrisk.simulation.portfolio_problem import PortfolioProblem

FORMULA, EXACT, MILSTEIN = ROUTES = "closed_form", "exact", "milstein"


@dataclass(frozen=True)
class Family:
    """A batch of any size that outlives the horizon. Tensors are [positions], on the CPU."""

    batch: Batch
    route: str
    parts: Tensor
    values: Tensor
    """Each position's value today."""
    has_formula_today: bool
    is_continuous: bool
    size: float
    """The cost of one path and its payoff, in simulated prices."""

    def __len__(self) -> int:
        return len(self.batch)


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
    states: StateColumns


def drawn_members(problem: PortfolioProblem) -> list[int]:
    """The positions that a sample may draw: all but holdings, and what needs the grid, whose tables are cheap."""
    layout = problem.layout
    items = ((member, layout.portfolio.positions[member].instrument) for member in (*layout.known, *layout.simulated))
    return sorted(
        member
        for member, item in items
        if len(item.dates())
        and not item.paid_in
        and not (member in layout.tabulated and valuer(item, layout.model, layout.time) == GRID)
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

    groups: dict[tuple[str, bool, bool, int], list[int]] = {}
    for number, kind in enumerate(alike(portfolio, members, model, horizon, own_paths=True)):
        for member in kind:
            item, route = portfolio.positions[member].instrument, EXACT if member in layout.simulated else FORMULA
            route = MILSTEIN if portfolio.positions[member].id in milstein else route
            groups.setdefault((route, item.has_closed_form(model, 0.0), item.is_continuous(model), number), []).append(
                member
            )
            if route == MILSTEIN and any(model.dynamics_of(item.symbols)):
                raise InputError(f"milstein: the scheme is that of GBM. Leave out {portfolio.describe(member)}")
    families = []
    for (route, has_formula, is_continuous, _), group in groups.items():
        batch, numbers = Batch.of(portfolio, group, model, horizon), torch.tensor([part_numbers[at] for at in group])
        size = sample_cost(model, [batch.contract], horizon)
        families.append(Family(batch, route, numbers, problem.position_values[group], has_formula, is_continuous, size))
    if jumping := [group[0] for key, group in groups.items() if key[0] == MILSTEIN and not key[2]]:
        raise InputError(
            "milstein: a payoff that jumps has no finite variance at a random level. "
            f"Leave out {listing(map(portfolio.describe, jumping))} and its like"
        )

    holdings = KnownPricer(layout, dict.fromkeys(sorted(set(live) - set(members)), 0), 1)
    rest = Rest(problem.value, layout.scale, holdings, layout.pays_cash)
    work = 20 + 5 * len(problem.factor_names) + len(holdings.formulas.members) + holdings.tables
    return TensorBook(seen_in(model, None), horizon, families, parts, rest, work, layout.states)
