"""One position's term of the loss, by each of the three routes, with its control variates: section 3."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrisk.noise import Noise, Stream
from torchrisk.simulation.subsampling.deltas import Deltas
from torchrisk.simulation.subsampling.families import EXACT, FORMULA, MILSTEIN, Family, TensorBook
from torchrisk.simulation.subsampling.legs import FamilyPaths, Legs
from torchrisk.simulation.subsampling.milstein import LEVEL_ODDS, Milstein, add_corrections
from torchrisk.simulation.subsampling.picks import Listed, Picks

DELTA, ANTITHETIC, SHARED_PATHS = CONTROL_VARIATES = "delta", "antithetic", "shared_paths"


class Terms:
    """A family's draws: a control, less the position's value at the horizon. There is a delta control if `deltas`.

    With shared paths the control is the payoff of a path from today that goes on as the scenario's does, and its
    derivative times the scenario's move. Otherwise it is today's value, and the delta times that move. Either way
    its mean in the loss is `offsets` [positions] plus `slopes` [symbols, positions] times the move.
    """

    def __init__(
        self,
        family: Family,
        book: TensorBook,
        controls: Sequence[str],
        deltas: Deltas | None,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self.family, self.dtype = family, torch.float64 if family.route == FORMULA else dtype
        self._paths = FamilyPaths(family, book, self.dtype, device)
        self.numbers = self._paths.after.steps * self._paths.channels
        """The normals of a path from the horizon."""
        has_paths = family.route != FORMULA and SHARED_PATHS in controls
        self._signs: Sequence[int] = [1, -1][: has_paths * (1 + (ANTITHETIC in controls))]
        """Of the normals up to the horizon, for each path from today."""
        self._has_delta = deltas is not None
        self.is_pathwise = has_paths and deltas is not None and deltas.is_pathwise

        model, batch, scale = book.model, family.batch, book.rest.scale
        discounts = 1.0 if family.route == FORMULA else torch.exp(-model.interest(book.horizon, batch.dates[-1]))
        self.weights = scale * batch.units * discounts
        """What one unit of a draw adds to the loss [positions]."""
        accrual = scale * math.exp(model.interest(0.0, book.horizon))
        self.offsets = accrual * family.values
        self.slopes = accrual * deltas.values if deltas else family.values.new_zeros(batch.assets.shape)
        per_unit = torch.where(self.weights == 0, 0, 1 / self.weights)
        self._offsets, self._slopes = (
            self._paths.tables.kept(table * per_unit) for table in (self.offsets, self.slopes)
        )
        self._columns = max([len(model.factors), *(column + 1 for own in book.states.values() for column in own)])

    @property
    def paths(self) -> float:
        """The payoffs, or closed forms, that a draw takes on average."""
        paths = 1 + len(self._signs)
        if self.family.route != MILSTEIN:
            return paths
        return paths * (1 + 2 / LEVEL_ODDS) + len(self._signs) * self.is_pathwise

    @functools.cached_property
    def needed(self) -> list[Tensor]:
        """The tables [..., positions] that a draw reads, as a trial shows."""
        device = self._offsets.device
        trial = Listed(torch.zeros(1, dtype=torch.long, device=device), self._offsets.new_ones(1, self._columns), 1)
        self.draw(trial, Stream(0, device=device).noise())
        own = [self._offsets] * (not self._signs) + [self._slopes] * (self._has_delta and not self.is_pathwise)
        return [*self._paths.in_use(), *own]

    def draw(self, picks: Picks, noise: Noise) -> Tensor:
        """[*picks.shape], to be multiplied by `weights`."""
        paths, legs, signs = self._paths, Legs(self._paths, picks), self._signs
        if self.family.route == FORMULA:
            return (self._control_with_no_path(legs) - legs.later.closed_form()).expand(picks.shape)
        split, scheme = paths.before.steps if signs else 0, None if self.family.route == EXACT else Milstein()
        normals = picks.normals(noise, split + paths.after.steps, paths.channels).to(self.dtype)
        early, late = paths.after.correlated(legs.later, normals).tensor_split([split])
        earlies = [early if sign > 0 else -early for sign in signs]
        given = ([own[..., None] for own in earlies], late[..., None]) if scheme else (earlies, late)
        onward = legs.onward(given[1], scheme)
        if self.is_pathwise:
            # The derivative's mean is known for the exact path, which on the same normals is near Milstein's.
            today, deltas = legs.with_deltas(
                lambda own: legs.from_today(own, earlies, late, None if scheme else onward)
            )
            control = legs.first_order(deltas) + (
                legs.from_today(legs.today, *given, onward, scheme) if scheme else today
            )
        elif signs:
            control = legs.from_today(legs.today, *given, onward, scheme)
            control = control + legs.first_order(picks.terms(self._slopes).unbind()) if self._has_delta else control
        else:
            control = self._control_with_no_path(legs)
        draws = (control - legs.from_horizon(onward)).expand(picks.shape)
        return add_corrections(draws.contiguous(), legs, signs, noise) if scheme else draws

    def _control_with_no_path(self, legs: Legs) -> Tensor:
        value = legs.picks.terms(self._offsets)
        return legs.first_order(legs.picks.terms(self._slopes).unbind()).add_(value) if self._has_delta else value
