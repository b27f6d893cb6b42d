"""A family's two payoffs on the same later noise: from a scenario, and from today."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrisk.models import Process
from torchrisk.models.stepping import Fields
from torchrisk.pricing.advance import payments
from torchrisk.pricing.own_paths import OwnPaths
from torchrisk.pricing.positions import BatchTables, Positions
from torchrisk.simulation.subsampling.families import Family, TensorBook
from torchrisk.simulation.subsampling.picks import Picks


class FamilyPaths:
    """What prices a family on a device: paths `before` the horizon, and `after` it."""

    def __init__(self, family: Family, book: TensorBook, dtype: torch.dtype, device: torch.device) -> None:
        self.tables = tables = BatchTables(family.batch, book.model, book.states, dtype, device, compact=True)
        self.before, self.after = OwnPaths(tables, 0.0, book.horizon), OwnPaths(tables, book.horizon)
        self.steps, self.channels = self.before.steps + self.after.steps, len(self.after.channels)
        has_factors = tables.has_moving_vols or any(own.has_variance for own in tables.processes)
        self.is_proportional = (
            not has_factors and self.after.timeline.dividends is None and self.after.fields == ["price"]
        )
        """Whether a path after the horizon is the same from any start, but for its scale."""

    def in_use(self) -> list[Tensor]:
        """The tables of terms that have been read so far."""
        owners = self.tables, self.before.timeline, self.after.timeline
        return [table for owner in owners for table in owner.made.values() if table.is_floating_point()]


class Legs:
    """Values are of one unit, undiscounted. Normals are correlated, and a `scheme` replaces the assets' own steps."""

    def __init__(self, paths: FamilyPaths, picks: Picks) -> None:
        self.paths, self.picks = paths, picks
        self.later, self.today = Positions(paths.tables, picks), Positions(paths.tables, picks, today=True)
        self.today.shared = self.later.shared
        self._legs = range(paths.tables.legs)

    def onward(self, late: Tensor, scheme: Process | None = None) -> list[Fields]:
        """The paths from the scenarios."""
        return self.paths.after.walked(self.later, late, ["growth"] * self.paths.is_proportional, scheme)

    def from_horizon(self, onward: Sequence[Fields]) -> Tensor:
        return payments(self.later, self.paths.after.events(self.later, onward))

    def from_today(
        self,
        today: Positions,
        earlies: Sequence[Tensor],
        late: Tensor,
        onward: Sequence[Fields] | None,
        scheme: Process | None = None,
    ) -> Tensor:
        """The mean over paths that take each of `earlies` to the horizon, and then go on as `onward` did on `late`."""
        payoffs = []
        for early in earlies:
            first, reached = self.paths.before.walked(today, early, scheme=scheme), today.copy()
            reached.known |= {
                (name, leg): own[name][-1] for leg, own in enumerate(first) for name in own if name != "variance"
            }
            if onward is not None and self.paths.is_proportional:
                rest = [{"price": own["growth"] * reached.start("price", leg)} for leg, own in enumerate(onward)]
            else:
                rest = self.paths.after.walked(reached, late, scheme=scheme)
            payoffs.append(
                payments(today, [*self.paths.before.events(today, first), *self.paths.after.events(reached, rest)[1:]])
            )
        return sum(payoffs[1:], payoffs[0]) / len(payoffs) if len(payoffs) > 1 else payoffs[0]

    def with_deltas(self, function: Callable[[Positions], Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        """A `function` of the positions today, and its derivative by each price, draw by draw."""
        with torch.enable_grad():
            starts = [spot.expand(self.picks.shape).detach().requires_grad_() for spot in self.today.term("spot")]
            moved = self.today.copy()
            moved.known |= {("price", leg): start for leg, start in enumerate(starts)}
            value = function(moved)
            ones = value.new_ones(()).expand_as(value)
            return value.detach(), torch.autograd.grad(value, starts, ones, materialize_grads=True)

    def first_order(self, deltas: Sequence[Tensor]) -> Tensor:
        """The change that `deltas` give from today's prices to the scenario's."""
        changes = (
            deltas[leg] * (self.later.start("price", leg) - self.today.start("price", leg)) for leg in self._legs
        )
        return sum(changes, next(changes))
