"""Values the positions that need no paths at the horizon: by closed forms, on curves, and from the grid's tables."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchrisk.instruments import Portfolio
from torchrisk.models.currencies import conversion, converted
from torchrisk.pricing.batches import by_currency
from torchrisk.pricing.curve_pricer import CurvePricer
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
        model, book, self._outputs = layout.model, portfolio or layout.portfolio, outputs
        self._grids = [
            (
                GridPricer(layout, [(at, targets[at]) for at in own], outputs, portfolio=book),
                conversion(model, currency),
            )
            for currency, own in by_currency(book, (at for at in targets if at in layout.tabulated)).items()
        ]
        on_curves = {at: row for at, row in targets.items() if at in book.on_curves}
        self._curves = CurvePricer(model, book, on_curves, outputs, layout.time, layout.device)
        members = [member for member in targets if member not in layout.tabulated and member not in on_curves]
        self.formulas = FormulaPricer(model, book, members, layout.time, layout.states, layout.device)
        self._targets = torch.tensor([targets[at] for at in self.formulas.members], device=layout.device).long()
        self.tables = sum(own.tables.width for own, _ in self._grids)
        """How many a scenario reads."""
        self.width = max(self.formulas.width, self._curves.width // 2)

    def __call__(self, factors: Tensor) -> Tensor:
        """[outputs, scenarios], given `factors` [factors, scenarios]."""
        parts = [converted(own(factors), pairs, factors) for own, pairs in self._grids]
        parts += [self._curves(factors)] if self._curves.width else []
        values = sum(parts[1:], parts[0]) if parts else factors.new_zeros(self._outputs, factors.shape[1])
        if self._outputs == 1:
            return values + self.formulas.value(factors)
        return values.index_add_(0, self._targets, self.formulas.position_values(factors))

    def value(self, factors: Tensor) -> Tensor:
        """The first row [scenarios]."""
        return self(factors)[0]
