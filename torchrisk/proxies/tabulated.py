"""A linear proxy made quick to evaluate."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrisk.proxies.linear import LinearProxy, Term
from torchrisk.proxies.parts import Part
from torchrisk.proxies.spline_kernel import fused_splines
from torchrisk.tensors import sorted_rows

_CELLS = 1024
_CACHE = 2**17


class Tabulated:
    """Nearly `proxy`: a part of one factor, or of one and a flag, is read from a table over the range of `pilot`.

    Between the table's nodes, and beyond its ends, the part is a straight line.
    """

    def __init__(self, proxy: LinearProxy, parts: Sequence[Part], pilot: Tensor) -> None:
        flags = ((pilot == 0) | (pilot == 1)).all(dim=0)
        self._pieces: list[Callable[[Tensor], Tensor]] = []
        (low, high), is_flag, others = _range(pilot), flags.tolist(), []
        # All terms share the grids, for there can be as many factors as positions.
        steps = torch.linspace(0, 1, _CELLS + 1, dtype=torch.float64, device=low.device)
        nodes = torch.addcmul(low[:, None], (high - low)[:, None], steps)
        grids = [[nodes.T], [nodes.masked_fill(flags[:, None], value).T for value in (0, 1)]]
        for term in proxy.terms:
            factors = [parts[number].factors for number in term.parts.tolist()]
            if all(len(own) == 1 or (len(own) == 2 and is_flag[own[1]] and not is_flag[own[0]]) for own in factors):
                self._pieces.append(_Table(term, factors, low, high, grids[len(factors[0]) - 1]))
            elif (fused := fused_splines(term)) is not None:
                self._pieces.append(fused)
            else:
                others.append(term)
        self._pieces += [LinearProxy(others)] if others else []

    def __call__(self, scenarios: Tensor) -> Tensor:
        """The fitted loss [scenarios]."""
        first, *rest = (piece(scenarios) for piece in self._pieces)
        return sum(rest, first)


def _range(pilot: Tensor) -> tuple[Tensor, Tensor]:
    """That of each factor, without outliers so far off that they would take most of the cells."""
    ranked = sorted_rows(pilot.double().T.contiguous())
    low, first, last, high = ranked[:, [0, len(pilot) // 20, -1 - len(pilot) // 20, -1]].T
    reach = torch.where(last > first, 4 * (last - first), torch.inf)
    return low.maximum(first - reach), high.minimum(last + reach)


class _Table:
    """The `term` at `grids` [nodes, factors] from `low` to `high`: one, or one for each value of its flags."""

    def __init__(
        self, term: Term, factors: Sequence[tuple[int, ...]], low: Tensor, high: Tensor, grids: Sequence[Tensor]
    ) -> None:
        self._columns, *self._flags = torch.tensor(factors, device=low.device).T
        values = torch.cat([term.coefficients.unsqueeze(1) @ term.design(grid) for grid in grids], dim=1)
        # Without their levels, the parts lose nothing that matters to float32.
        levels = values[:, :1, _CELLS // 2, None]
        self._level = levels.sum()
        self._values = (values - levels)[..., :-1].float().flatten()
        self._slopes = values.diff(dim=2).float().flatten()
        self._low = low[self._columns, None]
        self._cells_in_unit = torch.where(high > low, _CELLS / (high - low), 0)[self._columns, None]
        self._firsts = torch.arange(len(factors), dtype=torch.int32, device=low.device)[:, None] * len(grids) * _CELLS

    def __call__(self, scenarios: Tensor) -> Tensor:
        length = max(_CACHE // len(self._columns), 512) if scenarios.is_cpu else len(scenarios)
        return torch.cat([self._read(block.T) for block in scenarios.split(length)]).double() + self._level

    def _read(self, factors: Tensor) -> Tensor:
        places = (factors.index_select(0, self._columns) - self._low).mul_(self._cells_in_unit).float()
        cells = places.nan_to_num().clamp_(0, _CELLS - 1).floor_()
        places -= cells
        rows = cells.int().add_(self._firsts)
        for flags in self._flags:
            rows.add_((factors.index_select(0, flags) > 0.5).int(), alpha=_CELLS)
        values, slopes = (column.index_select(0, rows.flatten()) for column in (self._values, self._slopes))
        return values.addcmul_(slopes, places.flatten()).view_as(places).sum(dim=0)
