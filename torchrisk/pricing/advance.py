"""Takes a batch's positions through the events of a path."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.instruments.events import Event, Number
from torchrisk.instruments.stepped import PROCEEDS, is_nothing, settle, take_step
from torchrisk.pricing.adapter import WholePath
from torchrisk.pricing.positions import Positions


def runs_by_step(contract: Any, has_state: bool) -> bool:
    """If not, it runs by its `payoff` on the whole path, past prices included."""
    return contract.is_stepped and not (has_state and contract.carries_prices())


def opening(positions: Positions, start: Event) -> tuple[dict[str, Number], Number]:
    """The state and the cash with which a path begins."""
    state, cash = positions.state()
    if not start.is_priced:
        return state, cash
    if not is_nothing(delivered := positions.delivered(state)):
        cash = cash + delivered * start.term("accrual")
    return settle(positions.contract, positions.contract.resume_pricing(start, state), start, state, cash)


def payments(positions: Positions, events: Sequence[Event]) -> Tensor:
    """All that one unit pays, with interest to expiry, given the `events` from the start to then."""
    if runs_by_step(positions.contract, positions.held is not None):
        method, paid = "step", advanced(positions, events)[1]
        paid = paid if isinstance(paid, Tensor) else paid + 0 * events[-1].price
    else:
        method, paid = "payoff", positions.contract.payoff(WholePath(positions, events))
    return positions.checked(method, paid, events[-1].prices).to(positions.tables.dtype)


def states(positions: Positions, events: Sequence[Event], count: int) -> Tensor:
    """So many states [states, positions, scenarios, 1] after real-world `events` that end before expiry."""
    contract, shape = positions.contract, positions.start("price", 0).shape
    if runs_by_step(contract, has_state=True):
        values = stepped_states(positions, events, count)
        return torch.stack(
            [(own if isinstance(own, Tensor) else own + 0 * events[0].price).expand(shape) for own in values]
        )
    path = WholePath(positions, events)
    if positions.held is None or contract.carries_prices():
        result = contract.carry(path)
    else:
        result = contract.resume(positions.held, path, positions.tables.batch.past_dates)
    if result.shape != (count, *shape):
        raise InputError(
            f"{type(contract).__name__}.carry must return shape {[count, *shape]}, not {list(result.shape)}"
        )
    return result


def stepped_states(positions: Positions, events: Sequence[Event], count: int) -> list[Number]:
    contract, (state, cash) = positions.contract, advanced(positions, events)
    if count == len(state) and not is_nothing(cash):
        raise InputError(f"{type(contract).__name__} pays before its expiry on some dates. Set pays_early = True")
    return [(state | {PROCEEDS: cash})[name] for name in (*contract.traits().states, PROCEEDS)[:count]]


def advanced(positions: Positions, events: Sequence[Event]) -> tuple[dict[str, Number], Number]:
    """The state and the cash after the `events`, step by step."""
    state, cash = opening(positions, events[0])
    for event in events[1:]:
        state, cash = take_step(positions.contract, event, state, cash)
    return state, cash
