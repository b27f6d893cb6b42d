"""Records closed forms, so that a proxy can keep them."""

from typing import Any

import torch
from torch import Tensor

from torchrisk.kernels.tracing import Trace
from torchrisk.models.currencies import converted
from torchrisk.pricing.positions import BatchTables, Positions
from torchrisk.proxies.formulas import OPERATIONS, Formula


class _Traced:
    """A view in which the scenarios are traced, and the terms are real."""

    def __init__(self) -> None:
        self.trace, self.columns = Trace(), list[Tensor]()

    def terms(self, table: Tensor) -> Tensor:
        return table[..., None, None]

    def factors(self, columns: Tensor) -> Tensor:
        self.columns.append(columns)
        return self.trace.input(len(self.columns) - 1)


def recorded(tables: BatchTables, parts: Tensor) -> Formula | None:
    """That of a batch on the CPU, whose positions are in `parts`. None if it is not arithmetic on each element."""
    view, count = _Traced(), len(tables.batch)
    positions: Any = Positions(tables, view)
    try:
        positions.held = tuple(map(view.factors, tables["state_columns"])) if tables.has_state else None
        rates = {asset: view.factors(torch.full((count,), asset)) for asset, _ in tables.pairs}
        program = view.trace.program(
            [converted(positions.contract.closed_form(positions.market()), tables.pairs, rates)]
        )
        constants = [
            torch.as_tensor(own, dtype=torch.float64).expand(count, 1, 1).flatten() for own in program.constants
        ]
    except Exception:
        return None
    if not {name for name, _ in program.operations} <= {*OPERATIONS, "input", "constant"}:
        return None
    columns = torch.stack([parts, *(view.columns[key] for key in program.inputs)])[1:]
    return Formula(
        program.operations, columns, torch.stack([tables.batch.units, *constants])[1:], tables.batch.units, parts
    )
