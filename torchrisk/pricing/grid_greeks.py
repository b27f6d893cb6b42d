"""Greeks from the grid: delta and gamma by autograd through its tables, and the rest from further solves."""

import functools
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchrisk.instruments import Portfolio, Position
from torchrisk.models import ZeroCurve
from torchrisk.pricing.batches import by_currency
from torchrisk.pricing.derivatives import pillars, rate_shapes
from torchrisk.pricing.grid import Grid
from torchrisk.pricing.grid_pricer import GridPricer
from torchrisk.pricing.grid_values import GridValues, Held
from torchrisk.pricing.layout import BookLayout
from torchrisk.tensors import spans

_VOL, _RATE, _TIME = 0.005, 0.001, 1e-5
_MOST_POSITIONS = 256


def grid_greeks(layout: BookLayout, members: Sequence[int], names: Collection[str]) -> list["GridGreeks"]:
    """The positions numbered `members`, in batches that share their solves."""
    if not members:
        return []
    assert layout.grid is not None
    tables = {name: _derivative(layout.grid, name) for name in names if name not in ("value", "delta", "gamma")}
    book = Portfolio(Position(position.instrument) for position in layout.portfolio)
    groups = by_currency(book, members).values()
    batches = (own[span.start : span.stop] for own in groups for span in spans(len(own), _MOST_POSITIONS))
    return [GridGreeks(own, layout, book, tables) for own in batches]


def _derivative(values: GridValues, name: str) -> Held:
    """Central differences of half a point of vol and 0.1% of rate. Theta's five minutes come from one solve."""
    if name == "theta":
        times, prices = [values.time, values.time + _TIME], values.axes.prices.numpy()
        down, up = values.tables(Grid(values.model, values.options, times, prices, threads=values.threads))
        steps = torch.tensor([*[_TIME] * len(values.options), 1.0])
        steps[:-1][torch.from_numpy(values.grid.expiries < values.time + 2 * _TIME)] = torch.inf
    else:
        currency = pillars(values.model).get(name, (None,))[0]
        size, shape = _VOL if name == "vega" else _RATE, rate_shapes(values.model, currency).get(name)

        def moved(change: float) -> Held:
            if shape is None:
                return values.tables(values.grid, vol=change)[0]
            return values.tables(values.grid, rate=ZeroCurve({at: change * x for at, x in shape.rates.items()}))[0]

        down, up = moved(-size), moved(size)
        is_other = [currency not in (None, own or values.model.currency) for own in (*values.grid.currencies, None)]
        steps = torch.tensor([torch.inf if own else 2 * size for own in is_other], dtype=torch.float64)
    return Held(*((above - below) / steps.view(-1, 1, 1) for above, below in zip(up, down, strict=True)))


class GridGreeks:
    """Those of one unit of each of the `members`, from a `book` of such units and the `derivatives`' tables."""

    def __init__(
        self, members: Sequence[int], layout: BookLayout, book: Portfolio, derivatives: dict[str, Held]
    ) -> None:
        assert layout.grid is not None
        self.members, self.legs, self._tables = members, 1, derivatives | {"value": layout.grid.held}
        targets = [(member, place) for place, member in enumerate(members)]
        self._pricer = functools.partial(GridPricer, layout, targets, len(members), portfolio=book)
        self._pricers = {name: self._pricer(held=own.values) for name, own in derivatives.items()}
        self._pricers["value"] = self._pricer()

    def __call__(self, factors: Tensor, normals: Tensor, names: Collection[str]) -> dict[str, Tensor]:
        return _read(self._pricers, factors, names)

    def errors(self, factors: Tensor, names: Collection[str]) -> dict[str, Tensor]:
        """What refining the grid changed in each."""
        return _read({name: self._pricer(held=own.errors) for name, own in self._tables.items()}, factors, names)


def _read(pricers: dict[str, GridPricer], factors: Tensor, names: Collection[str]) -> dict[str, Tensor]:
    found = {name: pricer(factors) for name, pricer in pricers.items() if name in names}
    if "delta" in names or "gamma" in names:
        tables = pricers["value"].tables
        with torch.enable_grad():
            prices = factors.index_select(0, tables.assets).detach().requires_grad_()
            (slopes,) = torch.autograd.grad(tables.terms(factors, prices).sum(), prices, create_graph="gamma" in names)
            if "gamma" in names:
                found["gamma"] = tables.summed(torch.autograd.grad(slopes.sum(), prices)[0])
        found["delta"] = tables.summed(slopes.detach())
    return {name: found[name] for name in names}
