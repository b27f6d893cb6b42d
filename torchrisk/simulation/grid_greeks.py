"""Greeks from the grid: delta and gamma by autograd through its tables, and the rest from further solves."""

import functools
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchrisk.instruments import Portfolio, Position
from torchrisk.pricing.grid import Grid
from torchrisk.simulation.batches import Batch
from torchrisk.simulation.grid_pricer import GridPricer
from torchrisk.simulation.grid_values import GridValues, Held
from torchrisk.simulation.layout import BookLayout
from torchrisk.tensors import spans

_VOL, _RATE, _TIME = 0.005, 0.001, 1e-5
_MOST_POSITIONS = 256


def grid_greeks(layout: BookLayout, members: Sequence[int], names: Collection[str]) -> list["GridGreeks"]:
    """The positions numbered `members`, in batches that share their solves."""
    if not members:
        return []
    assert layout.grid is not None
    tables = {name: _derivative(layout.grid, name) for name in ("vega", "theta", "rho") if name in names}
    book = Portfolio(Position(position.instrument) for position in layout.portfolio)
    batches = (members[span.start : span.stop] for span in spans(len(members), _MOST_POSITIONS))
    return [
        GridGreeks(Batch(layout.portfolio, own, layout.model, layout.time), layout, book, tables) for own in batches
    ]


def _derivative(values: GridValues, name: str) -> Held:
    """Central differences of half a point of vol and 0.1% of rate. Theta's five minutes come from one solve."""
    if name == "theta":
        times, prices = [values.time, values.time + _TIME], values.axes.prices.numpy()
        down, up = values.tables(Grid(values.model, values.options, times, prices, threads=values.threads))
        steps = torch.tensor([*[_TIME] * len(values.options), 1.0])
        steps[:-1][torch.from_numpy(values.grid.expiries < values.time + 2 * _TIME)] = torch.inf
    else:
        size, key = (_VOL, "vol") if name == "vega" else (_RATE, "rate")
        down, up = (values.tables(values.grid, None, **{key: change})[0] for change in (-size, size))
        steps = torch.tensor(2 * size, dtype=torch.float64)
    return Held(*((above - below) / steps.view(-1, 1, 1) for above, below in zip(up, down, strict=True)))


class GridGreeks:
    """Those of one unit of each position of a `batch`, from a `book` of such units and the `derivatives`' tables."""

    def __init__(self, batch: Batch, layout: BookLayout, book: Portfolio, derivatives: dict[str, Held]) -> None:
        assert layout.grid is not None
        self.batch, self._tables = batch, derivatives | {"value": layout.grid.held}
        targets = [(member, place) for place, member in enumerate(batch.members)]
        self._pricer = functools.partial(GridPricer, layout, targets, len(batch), portfolio=book)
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
