"""Records closed forms, so that a proxy can keep them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrisk.kernels.tracing import Trace
from torchrisk.models.currencies import converted
from torchrisk.pricing.positions import BatchTables, Positions
from torchrisk.proxies.formulas import OPERATIONS, Formula


class _Traced:
    """A view in which the scenarios are traced, and the terms are real."""

    def __init__(self, factors: Callable[[Tensor], Tensor]) -> None:
        self.factors = factors

    def terms(self, table: Tensor) -> Tensor:
        return table[..., None, None]


def traced_positions(tables: BatchTables, factors: Callable[[Tensor], Tensor]) -> Positions:
    """Those of a batch on the CPU. `factors` stands for the scenarios' values in each one's own column."""
    view: Any = _Traced(factors)
    positions: Any = Positions(tables, view)
    positions.held = tuple(map(factors, tables["state_columns"])) if tables.has_state else None
    return positions


def traced_value(positions: Positions) -> Tensor:
    """One unit's closed form, in the model's currency."""
    tables = positions.tables
    rates = {asset: positions.view.factors(torch.full((len(tables.batch),), asset)) for asset, _ in tables.pairs}
    return converted(positions.contract.closed_form(positions.market()), tables.pairs, rates)


def recorded(tables: BatchTables, parts: Tensor) -> Formula | None:
    """That of a batch on the CPU, whose positions are in `parts`. None if it is not arithmetic on each element."""
    trace, read, count = Trace(), list[Tensor](), len(tables.batch)

    def factors(columns: Tensor) -> Tensor:
        read.append(columns)
        return trace.input(len(read) - 1)

    try:
        program = trace.program([traced_value(traced_positions(tables, factors))])
        constants = [
            torch.as_tensor(own, dtype=torch.float64).expand(count, 1, 1).flatten() for own in program.constants
        ]
    except Exception:
        return None
    if not {name for name, _ in program.operations} <= {*OPERATIONS, "input", "constant"}:
        return None
    columns = torch.stack([parts, *(read[key] for key in program.inputs)])[1:]
    return Formula(
        program.operations, columns, torch.stack([tables.batch.units, *constants])[1:], tables.batch.units, parts
    )
