"""Groups positions so that each group is one tensor operation."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.instruments import Instrument, Portfolio
from torchrisk.instruments.base import stack
from torchrisk.models import Model
from torchrisk.tensors import Rows
from torchrisk.times import INSTANT


class Fixing(NamedTuple):
    """An asset's price at a time before the horizon."""

    asset: int
    time: float


StateColumns = Mapping[int | Fixing, Sequence[int]]
"""The columns of a scenario that hold the state of the position of some number, or a fixing that positions share."""

# Bounds a block's memory, whatever the size of the book.
_MOST_ROWS = 256


class Batch:
    """Positions of one kind, with as many dates before `time` and as many after."""

    def __init__(self, portfolio: Portfolio, members: Sequence[int], model: Model, time: float) -> None:
        self.members = members
        self.instruments = [portfolio.positions[member].instrument for member in members]
        self.units = torch.tensor([portfolio.positions[member].units for member in members], dtype=torch.float64)
        self.past_dates = self.instruments[0].past_dates(time)
        self.assets = [
            [model.index(symbol) for symbol in leg]
            for leg in zip(*(instrument.symbols for instrument in self.instruments), strict=True)
        ]
        """Each position's asset [symbols][positions]."""

    def __len__(self) -> int:
        return len(self.members)

    def contract(self, dtype: torch.dtype, device: torch.device) -> Instrument:
        return stack(self.instruments, dtype, device)

    def expiries(self) -> Tensor:
        return torch.tensor([instrument.expiry for instrument in self.instruments], dtype=torch.float64)

    def vols(self, model: Model) -> list[Tensor]:
        """The vols that price each position today [symbols][positions]."""
        vols = [model.vol[leg] for leg in self.assets]
        for place, item in enumerate(self.instruments):
            if item.implied_vol is not None:
                vols[0][place] = model.pricing_vol(self.assets[0][place], item.implied_vol)
        return vols

    def accruals(self, model: Model, dates: slice) -> Tensor:
        """What 1 on each of these dates grows to by expiry [dates, positions, 1, 1]."""
        times = torch.tensor([item.dates()[dates] for item in self.instruments], dtype=torch.float64).T
        return model.interest(times, self.expiries()).exp()[..., None, None]

    def state_rows(self, columns: StateColumns, device: torch.device) -> Rows | None:
        """Picks the states, to be viewed as [states, positions], from a scenario's columns."""
        by_state = zip(*(columns.get(member, ()) for member in self.members), strict=True)
        rows = [column for state in by_state for column in state]
        return Rows(rows, device) if rows else None

    def checked(self, method: str, values: object, *shape: int) -> Tensor:
        """`values`, from a contract's `method`, broadcast to [positions, *shape]."""
        wanted = (len(self), *shape)
        if isinstance(values, Tensor) and values.shape == wanted:
            return values
        # Lower ranks would broadcast too, but along the wrong axes.
        fits = isinstance(values, Tensor) and values.ndim in (0, len(wanted))
        if isinstance(values, Tensor) and fits and all(a in (1, b) for a, b in zip(values.shape, wanted, strict=False)):
            return values.expand(wanted)
        given = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise InputError(
            f"{type(self.instruments[0]).__name__}.{method} must return a tensor [positions, scenarios, samples], "
            f"here {list(wanted)}, not {given}"
        )


def batches(portfolio: Portfolio, members: Iterable[int], model: Model, time: float) -> list[Batch]:
    """The positions numbered `members`, in batches for valuation at `time`."""
    groups: dict[Hashable, list[int]] = {}
    is_lognormal, has_dividends = model.is_lognormal, any(model.schedules)
    for member in members:
        instrument = portfolio.positions[member].instrument
        shape = len(instrument.dates()), instrument.past_dates(time), len(instrument.state_names(time))
        dynamics = () if is_lognormal or not shape[0] else model.dynamics_of(instrument.symbols)
        falls = has_dividends and instrument.sees_cash_dividends(model, time)
        groups.setdefault((instrument.batch_key(), shape, dynamics, falls), []).append(member)
    result = []
    for group in groups.values():
        size = max(_MOST_ROWS // max(len(portfolio.positions[group[0]].instrument.dates()), 1), 1)
        result += [Batch(portfolio, group[start : start + size], model, time) for start in range(0, len(group), size)]
    return result


def check_dates(portfolio: Portfolio) -> None:
    """Refuse a contract whose dates the engine would misread."""
    for index, position in enumerate(portfolio):
        dates, expiry = position.instrument.dates(), position.instrument.expiry
        if len(dates) == 0 and expiry == float("inf"):
            continue
        ordered = all(earlier <= later for earlier, later in pairwise([0.0, *dates]))
        if len(dates) == 0 or not ordered or abs(dates[-1] - expiry) > INSTANT:
            name = type(position.instrument).__name__
            raise InputError(f"{portfolio.describe(index)}: {name}.dates must rise from 0 or later to the expiry")
