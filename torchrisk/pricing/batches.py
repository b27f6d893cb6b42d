"""Groups positions so that each group is one tensor operation."""

import bisect
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.instruments import Instrument, Portfolio
from torchrisk.market.dividends import with_ex_dates
from torchrisk.models import Model
from torchrisk.times import INSTANT


class Fixing(NamedTuple):
    """An asset's price at a time before the horizon."""

    asset: int
    time: float


StateColumns = Mapping[int | Fixing, Sequence[int]]
"""The columns of a scenario that hold the state of the position of some number, or a fixing that positions share."""

# Bounds a block's memory, whatever the size of the book.
_MOST_ROWS = 256


@dataclass(frozen=True, eq=False)
class Batch:
    """Positions of one kind, with as many dates before `time` and as many after.

    Tensors are on the CPU, in float64 or int64, and their last axis is the positions.
    """

    contract: Instrument
    """The first position's."""
    time: float
    units: Tensor
    assets: Tensor
    """[symbols, positions]"""
    dates: Tensor
    """[dates, positions]"""
    terms: Mapping[str, Tensor]
    """The batched ones."""
    members: Sequence[int] = ()
    instruments: Sequence[Instrument] = field(default=(), repr=False)
    """Empty for a book that is made as tensors, in which no position has a vol, policy or past of its own."""

    @classmethod
    def of(cls, portfolio: Portfolio, members: Sequence[int], model: Model, time: float) -> "Batch":
        items = [portfolio.positions[member].instrument for member in members]
        names = (name for name in items[0].batched or () if getattr(items[0], name) is not None)
        return cls(
            items[0],
            time,
            table([portfolio.positions[member].units for member in members]),
            torch.tensor([[model.index(symbol) for symbol in item.symbols] for item in items], dtype=torch.long).T,
            table([item.dates() for item in items]),
            {name: table([getattr(item, name) for item in items]) for name in names},
            members,
            items,
        )

    def __len__(self) -> int:
        return len(self.units)

    @property
    def past_dates(self) -> int:
        return self.dates_by(self.time)

    def dates_by(self, time: float) -> int:
        return int((self.dates[:, 0] <= time + INSTANT).sum()) if time else 0


def table(rows: Sequence[object]) -> Tensor:
    """From a number or a row for each position to [..., positions]."""
    return torch.tensor(rows, dtype=torch.float64).movedim(0, -1).contiguous()


def alike(
    portfolio: Portfolio, members: Iterable[int], model: Model, *times: float, own_paths: bool = False
) -> list[list[int]]:
    """The positions numbered `members`, in groups that have one shape at each of the `times`.

    Those that take `own_paths` also meet their ex-dates in the same order.
    """
    groups: dict[Hashable, list[int]] = {}
    is_lognormal, has_dividends = model.is_lognormal, any(model.schedules)
    for member in members:
        item = portfolio.positions[member].instrument
        dates = item.dates()
        key: list[Hashable] = [item.batch_key(), len(dates)]
        key += [(item.past_dates(time), len(item.state_names(time))) for time in times]
        key += [] if is_lognormal or not len(dates) else [model.dynamics_of(item.symbols)]
        if has_dividends and len(dates):
            key += [item.sees_cash_dividends(model, time) for time in (0.0, *times)]
            for time in ex_dates(model, map(model.index, item.symbols), 0.0, item.expiry) if own_paths else ():
                ranks = (bisect.bisect_left(own, time + gap) for own in (dates, times) for gap in (-INSTANT, INSTANT))
                key.append(tuple(ranks))
        groups.setdefault(tuple(key), []).append(member)
    return list(groups.values())


def batches(
    portfolio: Portfolio, members: Iterable[int], model: Model, time: float, *later: float, own_paths: bool = False
) -> list[Batch]:
    """Those groups, cut to a size that suits a block."""
    result = []
    for group in alike(portfolio, members, model, time, *later, own_paths=own_paths):
        size = max(_MOST_ROWS // max(len(portfolio.positions[group[0]].instrument.dates()), 1), 1)
        result += [Batch.of(portfolio, group[at : at + size], model, time) for at in range(0, len(group), size)]
    return result


def by_currency(portfolio: Portfolio, members: Iterable[int]) -> dict[str | None, list[int]]:
    """By the currency in which they pay, with None for the model's own."""
    groups: dict[str | None, list[int]] = {}
    for member in members:
        groups.setdefault(portfolio.positions[member].instrument.paid_in, []).append(member)
    return groups


def ex_dates(model: Model, assets: Iterable[int], start: float, end: float) -> list[float]:
    return with_ex_dates([], (own for asset in assets for own in model.cash_dividends(asset, start, end)))


def check_dates(portfolio: Portfolio) -> None:
    """Refuse a contract whose dates the engine would misread."""
    for index, position in enumerate(portfolio):
        dates, expiry = position.instrument.dates(), position.instrument.expiry
        if len(dates) == 0 and (expiry == float("inf") or position.instrument.is_on_curves):
            continue
        ordered = all(earlier <= later for earlier, later in pairwise([0.0, *dates]))
        if len(dates) == 0 or not ordered or abs(dates[-1] - expiry) > INSTANT:
            name = type(position.instrument).__name__
            raise InputError(f"{portfolio.describe(index)}: {name}.dates must rise from 0 or later to the expiry")
