"""The one step of a price that every path takes: real-world or risk-neutral, in torch or in a generated kernel."""

import copy
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk.models.process import Interval, Process
from torchrisk.tensors import exp

# A price that cannot pay a dividend keeps this share of itself, so that its log stays finite.
_LEAST_KEPT = 1e-6

Fields = dict[str, Any]
"""What is known of an asset after a step, by name.

- `price`, its `log`, and its `growth`: the price over the first
- `before`: the log just before the step's jump or dividend
- `return`: the log's change since the start, and `variance`: that of its continuous part
- `factor`: the variance a year, if it moves
- `move`: the step's own change of the log, dividends apart, with its `deviation` and the `log_chance` of its jumps
"""


def step_price(
    process: Process,
    interval: Interval,
    dividend: Tensor | None,
    held: Mapping[str, Any],
    normals: Sequence[Tensor],
    wanted: Collection[str],
    add: Callable[[Any, Tensor], Tensor] = operator.add,
) -> Fields:
    """The `wanted` fields and those to carry on. `held` has the last step's, and the first `spot` and `log_spot`."""
    factor = held["log_spot"] + held["return"] if process.is_local else held["factor"] if process.has_variance else None
    move = process.step(interval, factor, normals)
    change = move.diffusion if move.jump is None else move.diffusion + move.jump
    total = reached = add(held["return"], change)
    if dividend is not None:
        total = total + (1 - dividend / (held["spot"] * exp(total)).clamp(min=1e-30)).clamp(min=_LEAST_KEPT).log()
    growth = functools.cache(lambda: exp(total))
    fields: dict[str, Callable[[], Any]] = {
        "return": lambda: total,
        "factor": lambda: move.factor if process.has_variance else torch.zeros_like(total),
        "growth": growth,
        "price": lambda: held["spot"] * growth(),
        "log": lambda: held["log_spot"] + total,
        "before": lambda: held["log_spot"] + (reached if move.jump is None else reached - move.jump),
        "variance": lambda: add(held["variance"], move.variance),
        "move": lambda: change,
        "deviation": lambda: move.variance.clamp(min=1e-30).sqrt(),
        "log_chance": lambda: move.log_chance,
    }
    return {name: fields[name]() for name in ("return", *["factor"] * process.has_variance, *wanted)}


def walk(
    process: Process,
    intervals: Interval,
    dividends: Tensor | None,
    start: Mapping[str, Any],
    normals: Sequence[Tensor],
    wanted: Collection[str],
) -> Fields:
    """`step_price` in torch, from a `start` with any `spot`, `log_spot` and `factor`. Steps are the first axis."""
    held = {"return": None, "variance": None, **start}
    if dividends is None and not process.has_variance and not process.is_local:
        # No step depends on the last, so all are taken at once.
        return step_price(
            process, intervals, None, held, normals, wanted, lambda _, x: x.cumsum(0) if len(x) > 1 else x
        )
    held |= {"return": 0.0, "variance": 0.0}
    paid, steps = [None] * len(normals[0]) if dividends is None else dividends.unbind(), []
    rows = zip(*(own.unbind() for own in (*intervals[:3], *intervals.terms)), strict=True)
    for row, dividend, *own in zip(rows, paid, *(x.unbind() for x in normals), strict=True):
        interval = Interval(row[0], row[1], row[2], intervals.most_jumps, row[3:])
        steps.append(step_price(process, interval, dividend, held, own, wanted))
        held |= steps[-1]
    names = (name for name in steps[0] if steps[0][name] is not None)
    return {name: torch.stack(torch.broadcast_tensors(*(step[name] for step in steps))) for name in names}


def parameters(processes: Sequence[Process]) -> dict[str, Tensor]:
    """Those of processes of one class [processes]."""
    names = (field.name for field in dataclasses.fields(processes[0]) if not processes[0].is_local)
    return {name: torch.tensor([getattr(own, name) for own in processes], dtype=torch.float64) for name in names}


def with_terms(template: Any, terms: Mapping[str, Any]) -> Any:
    """A copy of a frozen process or contract, with tensors in place of some of its numbers."""
    result = copy.copy(template)
    vars(result).update(terms)
    return result


def step_count(length: float, steps_a_year: float) -> int:
    return max(math.ceil(length * steps_a_year - 1e-6), 1)


def refined(times: Sequence[float], steps_a_year: float) -> list[float]:
    """Rising `times`, with each gap cut into even steps."""
    result = list(times[:1] if steps_a_year else times)
    for time in times[1:] if steps_a_year else ():
        last, count = result[-1], step_count(time - result[-1], steps_a_year)
        result += [*(last + (time - last) * step / count for step in range(1, count)), time]
    return result
