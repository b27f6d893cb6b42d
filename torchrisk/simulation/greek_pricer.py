"""The Greeks of every position of a book, as the rows of one tensor."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.simulation.batches import batches
from torchrisk.simulation.bumped_greeks import BumpedGreeks, by_symbols
from torchrisk.simulation.greek_batches import FormulaGreeks, PathGreeks
from torchrisk.simulation.grid_greeks import GridGreeks, grid_greeks
from torchrisk.simulation.layout import BookLayout
from torchrisk.simulation.valuers import GRID, valuer

_SYMBOL_AXES = {"value": 0, "delta": 1, "gamma": 2, "vega": 1, "theta": 0, "rho": 0}
_Item = FormulaGreeks | GridGreeks | PathGreeks | BumpedGreeks


class GreekRow(NamedTuple):
    member: int
    """The position's number."""
    greek: str
    legs: tuple[int, ...]
    """Which of its symbols the derivative is by."""


class GreekPricer:
    """The Greeks `names` of a layout's positions, in float64, times their units.

    Positions on one symbol take the same normals, in order of their dates, so that hedges still cancel.
    """

    def __init__(self, layout: BookLayout, names: Sequence[str], members: Sequence[int] | None = None) -> None:
        model, portfolio, time = layout.model, layout.portfolio, layout.time
        self._names = names
        self.warnings: list[str] = []
        methods: dict[str, list[int]] = {
            name: [] for name in ("formula", GRID, "continuous", "jumping", "plain", "walked")
        }
        for member in [*layout.known, *layout.simulated] if members is None else members:
            methods[self._method(layout, member)].append(member)
        self._formulas: list[FormulaGreeks | GridGreeks] = [
            FormulaGreeks(batch, layout) for batch in batches(portfolio, methods.pop("formula"), model, time)
        ]
        self._formulas += grid_greeks(layout, methods.pop(GRID), names)
        walked = [
            BumpedGreeks(batch, layout)
            for group in by_symbols(portfolio, methods.pop("walked"))
            for batch in batches(portfolio, group, model, time)
        ]
        groups = [
            (method, batch) for method, group in methods.items() for batch in batches(portfolio, group, model, time)
        ]
        needs = [
            [
                (rank, asset)
                for leg in batch.assets
                for rank in range(len(batch.instruments[0].dates()) - batch.past_dates)
                for asset in leg
            ]
            for _, batch in groups
        ]
        dimensions = {need: row for row, need in enumerate(sorted(set(itertools.chain(*needs))))}
        self._paths: list[PathGreeks | BumpedGreeks] = [
            PathGreeks(batch, layout, [dimensions[need] for need in own], method)
            for (method, batch), own in zip(groups, needs, strict=True)
        ]
        self._paths += walked
        self.dimensions = max([len(dimensions), *(item.dimensions for item in walked)])
        self.width = max([1, *(item.width for item in self._paths), *(len(item.batch) for item in self._formulas)])
        items: list[_Item] = [*self._formulas, *self._paths]
        self._items = [(item, item.batch.units[:, None].to(layout.device)) for item in items]
        self.rows = [
            GreekRow(member, name, legs)
            for item in items
            for name in names
            for legs in itertools.product(range(len(item.batch.assets)), repeat=_SYMBOL_AXES[name])
            for member in item.batch.members
        ]
        by_formula = {member for item in items if isinstance(item, FormulaGreeks) for member in item.batch.members}
        self._formula_rows = sum(row.member in by_formula for row in self.rows)

    def exact(self, factors: Tensor) -> Tensor:
        """The first rows [rows, scenarios], those that take no paths, given `factors` [factors, scenarios]."""
        return self._rows(self._items[: len(self._formulas)], factors, factors)

    def errors(self, factors: Tensor) -> Tensor:
        """The grid's error in the same rows, which is zero for closed forms."""
        pieces = [
            (found[name] * units).abs()
            for item, units in self._items
            if isinstance(item, GridGreeks) and (found := item.errors(factors, self._names))
            for name in self._names
        ]
        return torch.cat([factors.new_zeros(self._formula_rows, factors.shape[1]), *pieces])

    def sampled(self, factors: Tensor, normals: Tensor) -> Tensor:
        """The other rows, as means over the samples of `normals` [dimensions, scenarios or 1, samples]."""
        return self._rows(self._items[len(self._formulas) :], factors, normals.double())

    def _rows(self, items: Sequence[tuple[_Item, Tensor]], factors: Tensor, normals: Tensor) -> Tensor:
        pieces = [factors[:0]]
        for item, units in items:
            found = item(factors, normals, self._names)
            pieces += [(found[name] * units).flatten(0, -2) for name in self._names if name in found]
        return torch.cat(pieces)

    def _method(self, layout: BookLayout, member: int) -> str:
        model, instrument = layout.model, layout.portfolio.positions[member].instrument
        if member not in layout.simulated:
            return GRID if member in layout.tabulated and valuer(instrument, model, layout.time) == GRID else "formula"
        is_lognormal = not any(model.dynamics_of(instrument.symbols))
        if instrument.pays_early or not is_lognormal or instrument.sees_cash_dividends(model, layout.time):
            return "walked"
        assets = [model.index(symbol) for symbol in instrument.symbols]
        dates = [layout.time, *instrument.dates()[instrument.past_dates(layout.time) :]]
        least = float(torch.linalg.eigvalsh(model.correlation[assets][:, assets])[0]) if len(assets) > 1 else 1.0
        if least > 1e-8 and bool(model.vol[assets].all()) and all(a < b for a, b in itertools.pairwise(dates)):
            return "continuous" if instrument.is_continuous(model) else "jumping"
        if instrument.has_closed_form(model, layout.time):
            return "formula"
        if bool(model.vol[assets].any()) and dates[-1] > layout.time:
            self.warnings.append(
                f"The Greeks of {layout.portfolio.describe(member)} leave out any kink or jump of its payoff: its path "
                "has no density, because a vol is zero, symbols move as one, or a date is today or repeated."
            )
        return "plain"
