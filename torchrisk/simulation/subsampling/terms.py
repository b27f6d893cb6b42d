"""One position's term of the loss, by each of the three routes, with its control variates: section 3."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrisk.noise import Noise
from torchrisk.simulation.subsampling.deltas import Deltas
from torchrisk.simulation.subsampling.families import EXACT, FORMULA, MILSTEIN, Family, TensorBook
from torchrisk.simulation.subsampling.milstein import LEVEL_ODDS, add_corrections
from torchrisk.simulation.subsampling.picks import Picks
from torchrisk.simulation.subsampling.pricing import Pricing, Tables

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
        self._tables = Tables(family, book, self.dtype, device)
        has_paths = family.route != FORMULA and SHARED_PATHS in controls
        self._signs: Sequence[int] = [1, -1][: has_paths * (1 + (ANTITHETIC in controls))]
        """Of the normals up to the horizon, for each path from today."""
        self._has_delta = deltas is not None
        self.is_pathwise = has_paths and deltas is not None and deltas.is_pathwise

        rate, scale = book.model.rate, book.rest.scale
        discounts = 1.0 if family.route == FORMULA else torch.exp(-rate * (family.dates[-1] - book.horizon))
        self.weights = scale * family.units * discounts
        """What one unit of a draw adds to the loss [positions]."""
        accrual = scale * math.exp(rate * book.horizon)
        self.offsets = accrual * family.values
        self.slopes = accrual * deltas.values if deltas else family.values.new_zeros(family.assets.shape)
        per_unit = torch.where(self.weights == 0, 0, 1 / self.weights)
        self._offsets, self._slopes = (self._tables.kept(table * per_unit) for table in (self.offsets, self.slopes))

    @property
    def paths(self) -> float:
        """The payoffs, or closed forms, that a draw takes on average."""
        paths = 1 + len(self._signs)
        if self.family.route != MILSTEIN:
            return paths
        return paths * (1 + 2 / LEVEL_ODDS) + len(self._signs) * self.is_pathwise

    @property
    def needed(self) -> list[Tensor]:
        """The tables [..., positions] that a draw reads."""
        tables = self._tables
        own = [tables.vols, tables.dividends, tables.correlations] if self.family.route == FORMULA else tables.after
        control = tables.before if self._signs else [self._offsets]
        slopes = [self._slopes] * (self._has_delta and not self.is_pathwise)
        return [*tables.terms.values(), tables.spots, *own, *control, *slopes]

    def draw(self, picks: Picks, noise: Noise) -> Tensor:
        """[*picks.shape], to be multiplied by `weights`."""
        pricing, signs = Pricing(self._tables, picks), self._signs
        if self.family.route == FORMULA:
            value = pricing.closed_form(self._tables.horizon, pricing.prices)
            return (self._control_with_no_path(pricing) - value).expand(picks.shape)

        split, is_exact = len(pricing.before.drifts) if signs else 0, self.family.route == EXACT
        normals = picks.normals(noise, split + len(pricing.after.drifts), len(pricing.spots)).to(self.dtype)
        early, late = pricing.correlated(normals).tensor_split([split])
        after = pricing.after.exact(late) if is_exact else pricing.after.milstein(late[None])
        befores = [
            pricing.before.exact(early, s) if is_exact else pricing.before.milstein(early[None], s) for s in signs
        ]
        if self.is_pathwise:
            # The derivative's mean is known for the lognormal path, which on the same normals is near Milstein's.
            exact = befores if is_exact else [pricing.before.exact(early, sign) for sign in signs]
            onward = after if is_exact else pricing.after.exact(late)
            today, deltas = pricing.with_deltas(lambda starts: pricing.payoff_from_today(starts, exact, onward))
            today = today if is_exact else pricing.payoff_from_today(pricing.spots, befores, after)
            control = pricing.first_order(deltas).add_(today).div_(len(signs))
        elif signs:
            control = pricing.payoff_from_today(pricing.spots, befores, after) / len(signs)
            control = control + pricing.first_order(picks.terms(self._slopes).unbind()) if self._has_delta else control
        else:
            control = self._control_with_no_path(pricing)
        draws = (control - pricing.payoff_from_horizon(after)).expand(picks.shape)
        return draws if is_exact else add_corrections(draws.contiguous(), pricing, signs, noise)

    def _control_with_no_path(self, pricing: Pricing) -> Tensor:
        value = pricing.picks.terms(self._offsets)
        return pricing.first_order(pricing.picks.terms(self._slopes).unbind()).add_(value) if self._has_delta else value
