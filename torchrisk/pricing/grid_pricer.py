"""Sums the tables of an underlying's options into one, so that a scenario's cost does not grow with their number."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import scipy
import torch
from torch import Tensor

from torchrisk.instruments import Portfolio
from torchrisk.models.currencies import seen_by
from torchrisk.pricing.deliveries import deliveries
from torchrisk.pricing.layout import BookLayout
from torchrisk.pricing.tables import Tables, Term

_Gate = tuple[int, float, float]


class _Piece(NamedTuple):
    """From where a term's selector reaches `threshold`, it holds so many more `units` of an option, shares and cash."""

    threshold: float
    option: int
    units: float
    shares: float = 0.0
    cash: float = 0.0

    def undone(self, threshold: float) -> "_Piece":
        return _Piece(threshold, self.option, -self.units, -self.shares, -self.cash)


class GridPricer:
    """The values of some of a layout's positions, each added to a row of so many `outputs`.

    `targets` pairs a position's number with its row. Options that may be exercised on one date make a staircase in
    the price on that date, with a table for each step. One that had an earlier chance too keeps a term of its own.
    `held` replaces the tables of the options, for a derivative or an error: shares and cash then count for nothing.
    """

    def __init__(
        self,
        layout: BookLayout,
        targets: Iterable[tuple[int, int]],
        outputs: int,
        *,
        portfolio: Portfolio | None = None,
        held: Tensor | None = None,
    ) -> None:
        model, grid, portfolio = layout.model, layout.grid, portfolio or layout.portfolio
        assert grid is not None
        pieces: dict[tuple[int, int, int, tuple[_Gate, ...]], list[_Piece]] = {}
        proceeds: list[tuple[int, int, float]] = []
        for member, target in targets:
            position = portfolio.positions[member]
            item, units, option = position.instrument, position.units, grid.rows[member]
            asset, gates = model.index(item.symbols[0]), tuple[_Gate, ...]()
            if states := layout.states.get(member):
                # Settled in cash, it has the states alive and proceeds.
                gates = ((states[0], -0.5, 0.5),)
                proceeds.append(
                    (target, states[1], units * math.exp(-seen_by(model, item).interest(layout.time, item.expiry)))
                )
            chances = [own for own in deliveries(item, model, layout.time, layout.states) if own.low < own.high]
            for own in chances:
                lost = units if own is chances[-1] else 0.0
                taken = _Piece(own.low, option, -lost, units * own.shares, units * own.cash)
                steps = pieces.setdefault((asset, target, own.column, gates), [])
                steps += [_Piece(-math.inf, option, lost), taken, taken.undone(own.high)]
                gates = (*gates, own[:3])
            if not chances:
                pieces.setdefault((asset, target, asset, gates), []).append(_Piece(-math.inf, option, units))

        terms, entries, holdings, scale_columns = [], [], list[tuple[int, float, float]](), model.vol_columns
        for (asset, target, selector, gates), steps in sorted(pieces.items()):
            thresholds, first = sorted({piece.threshold for piece in steps} - {-math.inf, math.inf}), len(holdings)
            ranks = {threshold: rank for rank, threshold in enumerate([-math.inf, *thresholds])}
            terms.append(Term(target, asset, scale_columns.get(asset, -1), first, selector, thresholds, gates))
            entries += [(first + ranks[own.threshold], *own[1:]) for own in steps if own.threshold < math.inf]
            holdings += [(asset, 0.0, 0.0)] * len(ranks)
        values = _summed(grid.held.values if held is None else held, entries, len(holdings))
        if held is None and any(entry[3] for entry in entries):
            table = torch.tensor(entries, dtype=torch.float64)
            shares, cash = table.new_zeros(len(holdings), 2).index_add_(0, table[:, 0].long(), table[:, 3:]).T
            values += (shares[:, None] * grid.axes.prices[[own[0] for own in holdings]] + cash[:, None])[:, None]
        for term in (term for term in terms if term.thresholds):
            values[term.first_table : term.first_table + len(term.thresholds) + 1].cumsum_(dim=0)
        self.tables = Tables(grid.axes, values, terms, outputs, layout.device)
        self._proceeds = None
        if proceeds and held is None:
            self._proceeds = torch.tensor(proceeds, dtype=torch.float64, device=layout.device).T

    def __call__(self, factors: Tensor) -> Tensor:
        """[outputs, scenarios], given `factors` [factors, scenarios]."""
        values = self.tables(factors)
        if self._proceeds is None:
            return values
        targets, columns, weights = self._proceeds
        return values.index_add(0, targets.long(), factors.index_select(0, columns.long()) * weights[:, None])


def _summed(held: Tensor, entries: list[tuple[int, int, float, float, float]], count: int) -> Tensor:
    """So many tables, to which each entry adds its units of one of the `held` ones."""
    tables, options, units, _, _ = zip(*entries, strict=True)
    weights = scipy.sparse.csr_array((units, (tables, [option % len(held) for option in options])), (count, len(held)))
    return torch.from_numpy(weights @ held.flatten(1).numpy()).unflatten(1, held.shape[1:])
