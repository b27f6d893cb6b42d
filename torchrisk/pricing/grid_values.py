"""A book's calls and puts, solved once on the grid: their values today, and tables of those at a later time."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.instruments import Portfolio
from torchrisk.models import Model, ZeroCurve
from torchrisk.models.currencies import exchange_rate
from torchrisk.models.moving_vols import moved_scale
from torchrisk.pricing.grid import Grid, GridOption, Solution
from torchrisk.pricing.grid_kernel import Doubles, Integers
from torchrisk.pricing.marks import response
from torchrisk.pricing.tables import Axes, cubic_weights, interpolation_errors
from torchrisk.times import INSTANT

# From so many plain options on one asset, one table of their sum is quicker than their formulas.
_CROWD = 8
# A formula is tabulated only if its corner has been smoothed over this share of the horizon's deviation.
_LEAST_SMOOTHING = 0.15
_TAIL_DEVIATIONS = 3.5


class GridError(NamedTuple):
    """How far the grid may have put off today's value, and a loss. Both are measured by refinement."""

    value: float = 0.0
    loss: float = 0.0


class Held(NamedTuple):
    """Each option's value if it has not been exercised [options + 1, scales, nodes]. The last is worth nothing."""

    values: Tensor
    errors: Tensor
    """[options + 1, 1, nodes], at today's vols."""


class GridValues:
    """The positions numbered `members`, today and at `time`. Equal options are solved once, so they cancel exactly.

    The tables `reach` at least so far in the log of the vols' scale.
    """

    def __init__(
        self, model: Model, portfolio: Portfolio, members: Iterable[int], time: float, threads: int, reach: float = 0.0
    ) -> None:
        self.model, self.time, self.threads, self.axes = model, time, threads, Axes.at(model, time, reach)
        numbers: dict[GridOption, int] = {}
        self.rows: dict[int, int] = {}
        """For a position's number, its option's. It is -1 for one that no grid can value, and that has expired."""
        for member in members:
            option = grid_option(model, portfolio, member)
            self.rows[member] = -1 if option is None else numbers.setdefault(option, len(numbers))
        self.options = list(numbers)
        self.grid = Grid(model, self.options, [time], self.axes.prices.numpy(), threads=threads)
        self.solution = self.grid.solve()
        self.held = self.tables(self.grid, self.solution)[0]

    def tables(
        self, grid: Grid, central: Solution | None = None, *, vol: float = 0.0, rate: ZeroCurve | None = None
    ) -> list[Held]:
        """At each of the `grid`'s times, with `vol` added to all vols and the curve `rate` to the model's."""
        fineness, scales = self.solution.fineness, self.axes.scales
        central = central or grid.solve((grid.vols + vol).clip(min=0), rate=rate, fineness=fineness)
        shape = central.readings.shape[1], len(self.options) + 1, len(scales), self.axes.prices.shape[1]
        values, errors = np.zeros(shape), np.zeros((*shape[:2], 1, shape[3]))
        values[:, :-1] = central.readings.swapaxes(0, 1)[:, :, None]
        errors[:, :-1, 0] = central.reading_errors.swapaxes(0, 1)
        rows = np.flatnonzero((self.model.vol_of_vol.numpy()[grid.assets] > 0) & (grid.expiries > self.time + INSTANT))
        terms = zip(grid.assets[rows].tolist(), grid.expiries[rows].tolist(), grid.strikes[rows].tolist(), strict=True)
        responses = np.array([response(self.model, *own) or (1.0,) for own in terms] or [(1.0,)]).T
        for number, scale in enumerate(scales):
            if scale != 1:
                vols = (scale ** responses[0] * grid.vols[rows] + vol).clip(min=0)
                readings = grid.solve(vols, rows=rows, rate=rate, fineness=fineness[rows]).readings
                values[:, rows, number] = readings.swapaxes(0, 1)
        if len(responses) > 1 and len(scales) > 1:
            values[:, rows] = self._slid(values[:, rows], grid.assets[rows], torch.from_numpy(responses)[..., None])
        return [Held(*map(torch.from_numpy, pair)) for pair in zip(values, errors, strict=True)]

    def _slid(self, values: Doubles, assets: Integers, responses: Tensor) -> Doubles:
        """`values` [times, options, scales, nodes], read at the scale to which each node's price slides the vol."""
        growths, count = self.axes.prices[assets] / self.model.spot[assets, None], len(self.axes.scales)
        shifts = moved_scale(torch.ones_like(growths), growths, responses.unbind()).log() / responses[0]
        places = (np.arange(count)[:, None] + shifts.numpy()[:, None] / self.axes.scale_step).clip(0, count - 1)
        first = (places.astype(int) - 1).clip(0, count - 4)
        shares = enumerate(cubic_weights(places - first))
        return sum((own * np.take_along_axis(values, first[None] + node, 2) for node, own in shares), 0 * values)

    def today(self, members: Iterable[int]) -> dict[int, tuple[float, float]]:
        """One unit's value and its error, by the position's number."""
        pairs = list(zip(self.solution.today.tolist(), self.solution.today_errors.tolist(), strict=True))
        return {member: pairs[self.rows[member]] for member in members}

    def error(self, portfolio: Portfolio, tabulated: Collection[int]) -> GridError:
        """That of the book, in which those that are `tabulated` are read from tables at `time`.

        What refinement changed is summed with its signs, since that is the error. Its sum in squares is added, for
        the share of the error that is irregular.
        """
        if not self.options:
            return GridError()

        rates = {own: exchange_rate(self.model, own) for own in set(self.grid.currencies)}

        def units(members: Iterable[int]) -> Tensor:
            total = np.zeros(len(self.options) + 1)
            for member in members:
                total[self.rows[member]] += portfolio.positions[member].units
            return torch.from_numpy(total[:-1] * [rates[own] for own in self.grid.currencies])

        assets, count = torch.from_numpy(self.grid.assets), len(self.model.symbols)
        today = units(self.rows) * torch.from_numpy(self.solution.today_errors)
        weights = torch.zeros(count, len(assets), dtype=torch.float64).index_put_(
            (assets, torch.arange(len(assets))), units(tabulated)
        )
        values, errors = (weights.to_sparse() @ own[:-1].flatten(1) for own in self.held)
        reach = (_TAIL_DEVIATIONS * self.model.vol * math.sqrt(self.time)).clamp(min=1e-3)
        is_near = (self.axes.prices / self.axes.centres[:, None]).log().abs() <= reach[:, None]
        shares = is_near / is_near.sum(dim=1, keepdim=True)
        means = (shares * errors).sum(dim=1, keepdim=True)
        between = interpolation_errors(self.axes, values.unflatten(1, (len(self.axes.scales), -1)))
        irregular = (shares * ((errors - means) ** 2 + between**2)).sum() + today.square().sum()
        return GridError(
            float(today.sum().abs() + today.norm()), float((today.sum() - means.sum()).abs() + irregular.sqrt())
        )


def grid_option(model: Model, portfolio: Portfolio, member: int) -> GridOption | None:
    item = portfolio.positions[member].instrument
    if (terms := item.grid_terms(model)) is None:
        return None
    asset = model.index(item.symbols[0])
    return GridOption(asset, model.pricing_vol(asset, item.implied_vol), terms, item.paid_in)


def crowded(
    model: Model, portfolio: Portfolio, formulas: Sequence[int], others: Sequence[int], time: float
) -> list[int]:
    """Those of `formulas` that are better summed into a table, beside the `others` that are in one already."""
    options: Mapping[int, GridOption] = {
        member: option for member in (*formulas, *others) if (option := grid_option(model, portfolio, member))
    }
    counts, least = Counter(option.asset for option in options.values()), (_LEAST_SMOOTHING * model.vol).tolist()
    return [
        member
        for member in formulas
        if (option := options.get(member))
        and counts[option.asset] >= _CROWD
        and option.vol**2 * (option.terms.expiry - time) >= least[option.asset] ** 2 * time > 0
    ]
