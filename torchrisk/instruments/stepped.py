"""Contracts that are written as a step over dated events, and the one routine that takes such a step."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.instruments.base import Alike, Instrument
from torchrisk.instruments.events import Event, Number, State, Step
from torchrisk.instruments.views import Path
from torchrisk.times import INSTANT

ALIVE, PROCEEDS = "alive", "proceeds"


class Traits(NamedTuple):
    """What a contract's steps are seen to do."""

    states: tuple[str, ...] = ()
    pays_early: bool = False
    is_exercisable: bool = False
    uses_initials: bool = False


@dataclass(frozen=True)
class Stepped(Instrument):
    """One that remembers nothing, and pays at expiry."""

    is_stepped = True

    def begin(self, initials: Sequence[Number]) -> State:
        """Its state when it is struck, at these prices of its symbols."""
        return {}

    def step(self, event: Event, state: State) -> Step:
        """What happens on each of its dates, in torch operations on each element."""
        raise InputError(f"{type(self).__name__} must define step(self, event, state)")

    def watch(self, event: Event, state: State) -> Step:
        """What happens between dates. It is called for stretches of any length, so survivals must be multiplied."""
        return Step()

    def resume_pricing(self, event: Event, state: State) -> Step:
        """What happens at the first instant of a risk-neutral path."""
        return Step()

    def traits(self) -> Traits:
        return Traits()

    def window(self) -> tuple[float, float | None] | None:
        """From when until when `watch` is called, if ever. None is the expiry."""
        return None

    def first_state(self, initials: Sequence[Number]) -> dict[str, Number]:
        return {ALIVE: 1.0, **self.begin(initials)} if self.traits().is_exercisable else dict(self.begin(initials))

    def payoff(self, path: Path) -> Tensor:
        return take_step(self, _event_on(self, path, -1, 1, is_last=True), {}, 0.0)[1]


@dataclass(frozen=True)
class Stateful(Stepped):
    """One with a state. What it pays early stays in the position, as `proceeds` with interest to expiry."""

    def traits(self) -> Traits:
        return _traits(Alike(self))

    def state_names(self, time: float) -> tuple[str, ...]:
        window = self.window()
        if not (self.past_dates(time) or (time and window and window[0] < time - INSTANT)):
            return ()
        traits = self.traits()
        return (*traits.states, *[PROCEEDS] * traits.pays_early)

    def state_today(self, spots: Sequence[float]) -> dict[str, float]:
        own = self.first_state([torch.tensor(own, device="cpu") for own in getattr(self, "initial", ()) or spots])
        own = dict(zip(own, self.seasoning.state, strict=True)) if self.seasoning else own
        return {name: float(value) for name, value in own.items()} | {PROCEEDS: 0.0}

    def with_policy(self, policy: Any) -> Self:
        result = copy.copy(self)
        result._set("policy", policy)
        return result

    def exercise_features(self, event: Event, state: State) -> list[Tensor]:
        """What its holder's choice turns on besides the vols, most telling first."""
        return [*event.prices, *(value for name, value in state.items() if name != ALIVE)]

    # The rest serves subclasses that were written against whole paths.

    def payoff(self, path: Path) -> Tensor:
        held = None if self.carries_prices() else path.state
        return self._over(path, max(self.date_count() - len(path.prices), 0), held)[1]

    def carry(self, path: Path) -> Tensor:
        return self._packed(*self._over(path, 0, None))

    def resume(self, state: Tensor, path: Path, dates: int) -> Tensor:
        return self._packed(*self._over(path, dates, state))

    def stretch(self, path: Path, first: int) -> tuple[Number, Number]:
        """Whether it outlives a path that begins at its date number `first`, and what it pays on it."""
        state, cash = self._over(path, first, None)
        return state.get(ALIVE, 1.0), cash

    def date_count(self) -> int:
        return len((self.unstacked or self).dates())

    def _over(self, path: Path, first: int, held: Tensor | None) -> tuple[State, Number]:
        traits, total = self.traits(), self.date_count()
        state = self.first_state([path.leg(leg).initial for leg in range(len(self.symbols))])
        if self.seasoning:
            state = cast(Any, path).positions.first_state()
        state |= dict(zip((*traits.states, PROCEEDS), () if held is None else held, strict=False))
        cash = state.pop(PROCEEDS, 0.0)
        if self.window() is not None:
            state, cash = take_step(
                self, replace(_event_on(self, path, 0, 0), is_date=False, is_watched=True), state, cash
            )
        for rank in range(-min(len(path.prices), total - first), 0):
            first += 1
            state, cash = take_step(self, _event_on(self, path, rank, first, is_last=first == total), state, cash)
        return state, cash

    def _packed(self, state: State, cash: Number) -> Tensor:
        traits = self.traits()
        values = [*(state[name] for name in traits.states), *[cash] * traits.pays_early]
        like = next(own for own in values if isinstance(own, Tensor))
        return torch.stack(torch.broadcast_tensors(*(own + 0 * like for own in values)))


def take_step(contract: Any, event: Event, state: State, cash: Number) -> tuple[dict[str, Number], Number]:
    """The state after an event, and all the `cash` that has been paid, with interest to expiry.

    Past fixings, scenarios, a monitor's transitions, inner paths and generated kernels all go through here.
    """
    after = dict(state)
    for method in [contract.watch] * event.is_watched + [contract.step] * event.is_date:
        after, cash = settle(contract, method(event, after), event, after, cash)
    return after, cash


def settle(contract: Any, step: Step, event: Event, state: State, cash: Number) -> tuple[dict[str, Number], Number]:
    if not isinstance(step, Step) or not step.state.keys() <= state.keys():
        raise InputError(f"{type(contract).__name__} must answer an event with a Step, whose states are those of begin")
    after, paid = {**state, **step.state}, step.cash
    if contract.traits().is_exercisable:
        paid = paid if is_nothing(paid) else state[ALIVE] * paid
        if step.exercise is not None and event.is_last:
            after[ALIVE], paid = 0.0, paid + after[ALIVE] * step.exercise.relu()
        elif step.exercise is not None and contract.policy is not None:
            is_taken = contract.policy.exercises(contract, event, after, step.exercise)
            taken = after[ALIVE] * is_taken.to(step.exercise.dtype)
            after[ALIVE], paid = after[ALIVE] - taken, paid + taken * step.exercise
    if is_nothing(paid):
        return after, cash
    accrual = event.term("accrual")
    paid = paid if isinstance(accrual, float) and accrual == 1 else paid * accrual
    return after, paid if is_nothing(cash) else cash + paid


def is_nothing(value: Number) -> bool:
    return isinstance(value, int | float) and value == 0


@functools.lru_cache(4096)
def _traits(alike: Alike) -> Traits:
    """From a trial of its steps on a date that is not the last."""
    contract: Any = alike.contract
    one = torch.ones(1, 1, 1, dtype=torch.float64, device="cpu")
    initial = one.clone().requires_grad_()
    asked = []

    def term(name: str, *_: int) -> Tensor:
        asked.append(name)
        return one

    event = Event(len(contract.symbols), term, lambda *_: one, lambda *_: one, is_priced=False)
    with torch.enable_grad():
        state = {name: one * value for name, value in contract.begin([initial] * event.legs).items()}
    steps = [contract.step(event, state), *([contract.watch(event, state)] if contract.window() else ())]
    contract.step(replace(event, is_last=True), state)
    if not all(isinstance(step, Step) for step in steps) or PROCEEDS in state:
        raise InputError(f"{type(contract).__name__} must answer an event with a Step, and name no state {PROCEEDS}")
    is_exercisable = steps[0].exercise is not None
    names = tuple(dict.fromkeys([*[ALIVE] * is_exercisable, *state]))
    pays_early = contract.pays_early or is_exercisable or not all(is_nothing(step.cash) for step in steps)
    return Traits(names, pays_early, is_exercisable, "initial" in asked or any(x.requires_grad for x in state.values()))


@dataclass(frozen=True)
class _OnPath(Event):
    path: Any = None
    window: Any = None

    def survival(self, level: Number, side: int, leg: int = 0) -> Tensor:
        return self.path.leg(leg).survival(level, side, *self.window)


def _event_on(contract: Stepped, path: Any, rank: int, number: int, *, is_last: bool = False) -> Event:
    """The event of a path's date `rank`, which counts from its end."""

    def term(name: str, *index: int) -> Number:
        if name == "initial":
            return (getattr(contract, "initial", ()) or {index[0]: path.leg(index[0]).initial})[index[0]]
        return number if name == "number" else 1.0 if name == "accrual" and is_last else path.term(name, rank, *index)

    def now(name: str, leg: int) -> Tensor:
        own = path.leg(leg)
        return own.seen(name, rank) if name != "price" else own.final if rank == -1 else own.prices[rank]

    setting = {"is_last": is_last, "is_priced": False, "path": path, "window": contract.window()}
    return _OnPath(len(contract.symbols), term, now, now, **setting)
