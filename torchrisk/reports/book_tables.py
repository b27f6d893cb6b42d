"""A book's contributions and stresses as CSV, and its positions in words."""

from collections.abc import Iterable, Sequence

from torchrisk.estimators import Result
from torchrisk.instruments import TYPES, Portfolio, Position
from torchrisk.reports.figures import spreadsheet_text
from torchrisk.reports.trial_log import csv_bytes
from torchrisk.simulation.stresses import StressLoss

_TYPE_NAMES = {kind: name for name, kind in TYPES.items()}


def type_name(position: Position) -> str:
    kind = type(position.instrument)
    return _TYPE_NAMES.get(kind, kind.__name__)


def position_name(portfolio: Portfolio, index: int) -> str:
    return portfolio.positions[index].id or str(index + 1)


def contributions_csv(result: Result, portfolio: Portfolio) -> bytes:
    """A row for each position and measure."""
    rows = []
    for item in result.contributions:
        own = portfolio.positions[item.position]
        which = position_name(portfolio, item.position), own.instrument.symbol, type_name(own), own.quantity
        rows.append([*which, item.name, item.parameter, item.estimate, item.low, item.high])
    return _csv("position,symbol,type,quantity,name,parameter,estimate,low,high", rows)


def stresses_csv(losses: Sequence[StressLoss]) -> bytes:
    return _csv("name,loss,low,high", ([item.stress.name, item.estimate, item.low, item.high] for item in losses))


def _csv(header: str, rows: Iterable[Sequence[object]]) -> bytes:
    return csv_bytes([header.split(","), *(list(map(spreadsheet_text, row)) for row in rows)])
