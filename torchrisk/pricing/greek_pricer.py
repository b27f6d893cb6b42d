"""The Greeks of every position of a book, as the rows of one tensor."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import listing
from torchrisk.market.currencies import Route
from torchrisk.models.currencies import conversion
from torchrisk.pricing.batches import batches, table
from torchrisk.pricing.converted_greeks import converted_greeks, names_needed
from torchrisk.pricing.curve_greeks import CurveGreeks
from torchrisk.pricing.derivatives import GreekRow
from torchrisk.pricing.formula_greeks import FormulaGreeks
from torchrisk.pricing.grid_greeks import GridGreeks, grid_greeks
from torchrisk.pricing.layout import BookLayout
from torchrisk.pricing.path_greeks import BUMPED, CONTINUOUS, JUMPING, PathGreeks
from torchrisk.pricing.valuers import FORMULA, GRID, valuer
from torchrisk.times import INSTANT

_SYMBOL_AXES = {"delta": 1, "gamma": 2, "vega": 1}
_Item = FormulaGreeks | GridGreeks | PathGreeks


class GreekPricer:
    """The Greeks `names` of a layout's positions, in float64, times their units.

    Positions on one symbol take the same normals, in order of their dates, so that hedges still cancel.
    `merged` and `has_points` are as for `CurveGreeks`.
    """

    def __init__(
        self,
        layout: BookLayout,
        names: Sequence[str],
        members: Sequence[int] | None = None,
        *,
        is_bumped: bool = False,
        merged: bool = False,
        has_points: bool = True,
    ) -> None:
        model, portfolio, time = layout.model, layout.portfolio, layout.time
        self._names = names
        methods: dict[str, list[int]] = {name: [] for name in (FORMULA, GRID, CONTINUOUS, JUMPING, BUMPED)}
        on_curves: dict[str, list[int]] = {}
        for member in [*layout.known, *layout.simulated] if members is None else members:
            if member in portfolio.on_curves:
                on_curves.setdefault(portfolio.on_curves[member], []).append(member)
                continue
            method = _method(layout, member)
            methods[BUMPED if is_bumped and method in (CONTINUOUS, JUMPING) else method].append(member)
        self._curves = [
            CurveGreeks(own, layout, names, merged=merged, has_points=has_points) for own in on_curves.values()
        ]
        self._formulas: list[FormulaGreeks | GridGreeks] = [
            FormulaGreeks(batch, layout, names, is_bumped=is_bumped)
            for batch in batches(portfolio, methods.pop(FORMULA), model, time)
        ]
        self._formulas += grid_greeks(layout, methods.pop(GRID), names)
        paths = [
            PathGreeks(batch, layout, names, method)
            for method, group in methods.items()
            for batch in batches(portfolio, group, model, time, own_paths=True)
        ]
        dimensions = {need: row for row, need in enumerate(sorted({need for item in paths for need in item.needs}))}
        for own in paths:
            own.use_normals([dimensions[need] for need in own.needs])
        self.dimensions = len(dimensions)
        self.cost = max([1, *(own.cost for own in paths)])
        """That of the dearest position's path, in plain steps."""
        self.width = max(
            [1, self.dimensions // 16, *(own.width for own in paths), *(len(x.members) for x in self._formulas)]
        )
        items: list[_Item] = [*self._formulas, *paths]
        units = (table([portfolio.positions[member].units for member in item.members]) for item in items)
        routes = (conversion(model, portfolio.positions[item.members[0]].instrument.paid_in) for item in items)
        self._items = [
            (item, own[:, None].to(layout.device), pairs) for item, own, pairs in zip(items, units, routes, strict=True)
        ]
        self.rows = [row for own in self._curves for row in own.rows]
        self._formula_rows = len(self.rows)
        for item, _, pairs in self._items:
            symbols = (portfolio.positions[member].instrument.symbols for member in item.members)
            assets = [[*map(model.index, own), *(asset for asset, _ in pairs)] for own in symbols]
            self.rows += [
                GreekRow(member, name, tuple(own[leg] for leg in legs))
                for name in names
                for legs in itertools.product(
                    range(item.legs + len(pairs) * (name != "vega")), repeat=_SYMBOL_AXES.get(name, 0)
                )
                for member, own in zip(item.members, assets, strict=True)
            ]
            self._formula_rows = len(self.rows) if isinstance(item, FormulaGreeks) else self._formula_rows
        rough = [
            portfolio.describe(at) for own in paths if own.method == BUMPED and not is_bumped for at in own.members
        ]
        self.warnings = [
            f"The Greeks of {listing(rough)} are differences, whose error no interval covers: the path has no density, "
            "because a vol is local or can stay zero, symbols move as one, or a date is today or repeated."
        ] * (bool(rough) and set(names) != {"value"})

    def exact(self, factors: Tensor) -> Tensor:
        """The first rows [rows, scenarios], those that take no paths, given `factors` [factors, scenarios]."""
        rows = self._rows(self._items[: len(self._formulas)], factors, factors)
        return torch.cat([*(own(factors) for own in self._curves), rows]) if self._curves else rows

    def errors(self, factors: Tensor) -> Tensor:
        """The grid's error in the same rows, which is zero for closed forms."""
        grids = [own for own in self._items if isinstance(own[0], GridGreeks)]
        return torch.cat(
            [factors.new_zeros(self._formula_rows, factors.shape[1]), self._rows(grids, factors, None).abs()]
        )

    def sampled(self, factors: Tensor, normals: Tensor) -> Tensor:
        """The other rows, as means over the samples of `normals` [dimensions, scenarios or 1, samples]."""
        return self._rows(self._items[len(self._formulas) :], factors, normals.double())

    def _rows(self, items: Sequence[tuple[Any, Tensor, Route]], factors: Tensor, normals: Tensor | None) -> Tensor:
        """With no `normals`, those of the errors."""
        pieces = [factors[:0]]
        for item, units, pairs in items:
            names = names_needed(self._names) if pairs else self._names
            found = item.errors(factors, names) if normals is None else item(factors, normals, names)
            found = converted_greeks(found, item.legs, pairs, factors) if pairs else found
            pieces += [(found[name] * units).flatten(0, -2) for name in self._names if name in found]
        return torch.cat(pieces)


def _method(layout: BookLayout, member: int) -> str:
    model, item = layout.model, layout.portfolio.positions[member].instrument
    if member not in layout.simulated:
        return GRID if member in layout.tabulated and valuer(item, model, layout.time) == GRID else FORMULA
    assets = [model.index(symbol) for symbol in item.symbols]
    dates = [layout.time, *item.dates()[item.past_dates(layout.time) :]]
    least = float(torch.linalg.eigvalsh(model.correlation[assets][:, assets])[0]) if len(assets) > 1 else 1.0
    has_noise = all(model.pricing_vol(at, item.implied_vol) and model.process(at).still_chance(1) < 1 for at in assets)
    if least > 1e-8 and has_noise and all(a + INSTANT < b for a, b in itertools.pairwise(dates)):
        return CONTINUOUS if item.is_continuous(model) else JUMPING
    return FORMULA if item.has_closed_form(model, layout.time) else BUMPED
