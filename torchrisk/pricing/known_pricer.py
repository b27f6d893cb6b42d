"""Values the positions that need no paths at the horizon: by closed forms, and from the grid's tables."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchrisk.instruments import Portfolio
from torchrisk.pricing.formula_pricer import FormulaPricer
from torchrisk.pricing.grid_pricer import GridPricer
from torchrisk.pricing.layout import BookLayout


class KnownPricer:
    """Adds the values of some of a layout's known positions to so many `outputs`, in float64.

    `targets` maps a position's number to its row. A `portfolio` gives the same contracts other sizes.
    """

    def __init__(
        self, layout: BookLayout, targets: Mapping[int, int], outputs: int, portfolio: Portfolio | None = None
    ) -> None:
        tabulated = [pair for pair in targets.items() if pair[0] in layout.tabulated]
        self._grid = GridPricer(layout, tabulated, outputs, portfolio=portfolio) if tabulated else None
        members = [member for member in targets if member not in layout.tabulated]
        setting = layout.model, portfolio or layout.portfolio, members, layout.time, layout.states, layout.device
        self.formulas, self._outputs = FormulaPricer(*setting), outputs
        self._targets = torch.tensor([targets[at] for at in self.formulas.members], device=layout.device).long()
        self.tables = 0 if self._grid is None else self._grid.tables.width
        """How many a scenario reads."""

    def __call__(self, factors: Tensor) -> Tensor:
        """[outputs, scenarios], given `factors` [factors, scenarios]."""
        values = factors.new_zeros(self._outputs, factors.shape[1]) if self._grid is None else self._grid(factors)
        if self._outputs == 1:
            return values + self.formulas.value(factors)
        return values.index_add_(0, self._targets, self.formulas.position_values(factors))

    def value(self, factors: Tensor) -> Tensor:
        """The first row [scenarios]."""
        return self(factors)[0]
