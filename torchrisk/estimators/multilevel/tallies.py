"""What is kept of a level's scenarios: sums that merge, and whose size does not grow with the run.

VaR and ES need their integrands at a threshold x that is known only afterwards. In one scenario, let c be the
weight of its estimates above x, those of the coarse one counting against it, and a their weighted sum. The
indicator is then c, and the excess a - c x. Both c and a change only where x passes an estimate, so histograms of
the changes in a^i c^j give the integrands' moments at every x.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrisk.errors import SimulationError
from torchrisk.estimators.multilevel.levels import Draw, Pair
from torchrisk.measures import ExpectedShortfall, Measure, ValueAtRisk
from torchrisk.measures.expectations import MeanOf

Floats = NDArray[np.float64]

FINE, DIFFERENCE = 0, 1
_BINS = 2**13
# Powers of a and c: those for the distribution, then the others for VaR, then those for ES.
_MONOMIALS = [(0, 1), (1, 0), (0, 2), (0, 3), (0, 4), *((i, j) for i in range(1, 5) for j in range(5 - i) if i + j > 1)]


@dataclass(frozen=True)
class Grid:
    """Bins that cover every loss. They are `scale` / 4,096 wide at the `centre`, and wider further out."""

    centre: float
    scale: float

    def bins(self, offsets: Tensor) -> Tensor:
        """Of losses less the centre."""
        return (offsets / offsets.abs().add_(self.scale)).add_(1).mul_(_BINS / 2).long().clamp_(0, _BINS - 1)

    @cached_property
    def edges(self) -> Floats:
        """Between the bins [bins - 1]."""
        place = np.linspace(-1, 1, _BINS + 1)[1:-1]
        return self.centre + self.scale * place / (1 - np.abs(place))

    def nearest(self, loss: float) -> int:
        """The number of an edge."""
        return int(np.abs(self.edges - loss).argmin())

    def width(self, loss: float) -> float:
        """Of the bin that holds `loss`."""
        return 2 * self.scale / _BINS * (1 + abs(loss - self.centre) / self.scale) ** 2


@dataclass(frozen=True)
class Tally:
    """Sums over a level's scenarios. An array's first axis is `FINE`, then `DIFFERENCE`: fine less coarse.

    A method gives the first four moments about zero [2, 4] of one integrand.
    """

    scenarios: int
    samples: int
    fine_samples: int
    changes: Floats
    """In each monomial, as the threshold falls through each bin [2, monomials, bins]."""
    powers: Floats
    """The first four of each measure's own integrand, or zeros if it has none [2, measures, 4]."""
    noise: Floats
    """Of one over the fine count, by the bin of the fine estimate [bins]."""

    @classmethod
    def of(cls, draw: Draw, grid: Grid, measures: Sequence[Measure]) -> "Tally":
        kinds = {type(measure) for measure in measures}
        count = len(_MONOMIALS) if ExpectedShortfall in kinds else 5 if ValueAtRisk in kinds else 2
        both = [pair._replace(coarse=None) for pair in draw.pairs], draw.pairs
        changes = torch.stack([_changes(pairs, grid, _MONOMIALS[:count]) for pairs in both])
        if not changes[:, 1].sum().isfinite():
            raise SimulationError("the loss is NaN or infinite in some scenarios. Check the payoffs and the model")
        powers = torch.stack([_powers(draw.pairs, measure) for measure in measures], dim=1)
        scenarios = sum(pair.fine.shape[1] for pair in draw.pairs)
        fine_samples = sum(pair.fine.shape[1] * pair.samples for pair in draw.pairs)
        firsts = torch.cat([pair.fine[0] for pair in draw.pairs])
        inverses = torch.cat([torch.full_like(pair.fine[0], 1 / pair.samples) for pair in draw.pairs])
        noise = torch.bincount(grid.bins(firsts - grid.centre), inverses, _BINS)
        return cls(scenarios, draw.samples, fine_samples, *(each.cpu().numpy() for each in (changes, powers, noise)))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(getattr(self, item.name) + getattr(other, item.name) for item in fields(self)))

    def own(self, measure: int) -> Floats:
        return self.powers[:, measure] / self.scenarios

    def indicator(self, edge: int) -> Floats:
        return self._above(edge)[:, [_MONOMIALS.index((0, power)) for power in range(1, 5)]]

    def excess(self, edge: int, grid: Grid) -> Floats:
        above, x = self._above(edge), grid.edges[edge] - grid.centre
        moments = [
            sum(math.comb(n, j) * (-x) ** j * above[:, _MONOMIALS.index((n - j, j))] for j in range(n + 1))
            for n in range(1, 5)
        ]
        return np.column_stack(moments)

    @property
    def histograms(self) -> Floats:
        """Each bin's weight, and the weighted sum of its losses less the grid's centre [2, 2, bins]."""
        return self.changes[:, :2] / self.scenarios

    @property
    def spread(self) -> float:
        """The variance of the fine estimates of the loss."""
        weights, sums = self.histograms[FINE]
        return max(float((sums[weights > 0] ** 2 / weights[weights > 0]).sum() - sums.sum() ** 2), 0.0)

    def noise_between(self, low: int, high: int) -> float:
        """The mean of one over the count, for the fine estimates around these edges, or zero if there are none."""
        bins = slice(low, high + 2)
        return float(self.noise[bins].sum() / max(self.changes[FINE, 0, bins].sum(), 1))

    def _above(self, edge: int) -> Floats:
        return self.changes[..., edge + 1 :].sum(axis=2) / self.scenarios


class Curve:
    """The loss distribution of a `histogram` [2, bins] of total weight one, in which some weights are negative.

    Its exceedance probabilities need not fall at every edge, so a quantile is read from them once they are sorted.
    That is their root if they cross the level once, and lies between the crossings otherwise.
    """

    def __init__(self, grid: Grid, histogram: Floats) -> None:
        self._grid, self._histogram = grid, histogram
        used = np.flatnonzero(histogram[0])
        kept = slice(max(used[0] - 1, 0), used[-1] + 1)
        self._edges = grid.edges[kept][::-1]
        self._exceedances = np.sort(np.cumsum(histogram[0, :0:-1])[::-1][kept])

    def quantiles(self, levels: Floats) -> Floats:
        return np.interp(1 - levels, self._exceedances, self._edges)

    def quantile(self, level: float) -> float:
        return float(self.quantiles(np.array([level]))[0])

    def exceedance(self, loss: float) -> float:
        return float(np.interp(-loss, -self._edges, self._exceedances))

    def shortfall(self, level: float) -> float:
        """VaR + E[(loss - VaR)+] / (1 - level), with the nearest edge for VaR."""
        edge = self._grid.nearest(self.quantile(level))
        root, (weight, total) = self._grid.edges[edge], self._histogram[:, edge + 1 :].sum(axis=1)
        return float(root + (total - (root - self._grid.centre) * weight) / (1 - level))


def _changes(pairs: Sequence[Pair], grid: Grid, monomials: Sequence[tuple[int, int]]) -> Tensor:
    """[monomials, bins]"""
    pieces = [_walk(pair, grid.centre, is_sorted=len(monomials) > 2) for pair in pairs]
    offsets, *walks = (torch.cat([part.flatten() for part in column]) for column in zip(*pieces, strict=True))
    bins, most = grid.bins(offsets), np.max(monomials, axis=0)
    sums, weights = torch.stack(walks[:2]), torch.stack(walks[2:])
    powers: list[list[Tensor]] = [[sums], [weights]]
    for column, highest in zip(powers, most, strict=True):
        for _ in range(1, highest):
            column.append(column[-1] * column[0])
    histograms = []
    for i, j in monomials:
        after, before = powers[0][i - 1] * powers[1][j - 1] if i and j else powers[not i][i + j - 1]
        histograms.append(torch.bincount(bins, after - before, _BINS))
    return torch.stack(histograms)


def _walk(pair: Pair, centre: float, *, is_sorted: bool) -> tuple[Tensor, ...]:
    """A scenario's estimates less the centre, from the greatest down; then a after and before each; then c likewise.

    All are [estimates, scenarios]. First powers change by the same in any order, so they need no sorting.
    """
    parts = [pair.fine] if pair.coarse is None else [pair.fine, pair.coarse]
    offsets = torch.cat(parts) - centre
    signed = [sign / len(part) for sign, part in zip((1, -1), parts, strict=False) for _ in part]
    weights = offsets.new_tensor(signed)[:, None].expand_as(offsets)
    if is_sorted and len(offsets) > 1:
        offsets, order = offsets.sort(dim=0, descending=True)
        weights = weights.gather(0, order)
    steps = weights * offsets
    sums, totals = (column.cumsum(dim=0) if is_sorted and len(offsets) > 1 else column for column in (steps, weights))
    return offsets, sums, sums - steps, totals, totals - weights


def _powers(pairs: Sequence[Pair], measure: Measure) -> Tensor:
    """[2, 4]"""
    if not isinstance(measure, MeanOf):
        return pairs[0].fine.new_zeros(2, 4)

    def averaged(estimates: Tensor) -> Tensor:
        return measure.integrand(estimates.flatten()).view_as(estimates).mean(dim=0)

    fine = torch.cat([averaged(pair.fine) for pair in pairs])
    coarse = [averaged(pair.coarse) for pair in pairs if pair.coarse is not None]
    values = torch.stack([fine, fine - torch.cat(coarse) if coarse else fine])
    squares = values * values
    return torch.stack([power.sum(dim=1) for power in (values, squares, squares * values, squares * squares)], dim=1)
