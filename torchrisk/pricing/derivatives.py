"""Greeks of a function of bumps: by autograd, or by central differences.

Each position gets its own bumps in each scenario, so one backward pass gives every position's derivatives in every
scenario, and one more for each of its symbols gives the second derivatives.
"""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.models import Model, ZeroCurve

GREEKS = ("value", "delta", "gamma", "vega", "theta", "rho")
BY_PILLAR, BY_EXPIRY = "rho_by_pillar", "vega_by_expiry"


class Bumps(NamedTuple):
    """Changes [symbols, positions, scenarios, 1], or None for none."""

    along: Tensor | None = None
    """Of the log price, carrying the path with it."""
    across: Tensor | None = None
    """Of the log price, leaving the path where it is and changing its likelihood."""
    vol: Tensor | None = None
    time: Tensor | None = None
    """With one row in place of the symbols."""
    rate: Tensor | None = None
    """With a row for each of the `rate_names`."""


Value = Callable[[Bumps], Tensor]
"""One unit's value [positions, scenarios]."""


class GreekRow(NamedTuple):
    member: int
    """The position's number."""
    greek: str
    assets: tuple[int, ...]
    """Those that the derivative is by."""


def pillars(model: Model) -> dict[str, tuple[str | None, ZeroCurve]]:
    """For each Greek by a pillar, its currency and the change of that one's zero curve."""
    home = model.curves.get(model.currency or "", model.curve)
    curves = {model.currency: home} | {
        name: own for name, own in sorted(model.curves.items()) if name != model.currency
    }
    return {
        name if currency == model.currency else name.replace("_", f"_{currency}_"): (currency, shape)
        for currency, curve in curves.items()
        if curve is not None and (len(curve.rates) > 1 or curve is model.curve)
        for name, shape in curve.pillars.items()
    }


def rate_shapes(model: Model, currency: str | None = None) -> dict[str, ZeroCurve]:
    """For each Greek by a rate, the change that it is by in the curve of a currency, by default the model's."""
    currency, none = model.currency and (currency or model.seen_in or model.currency), ZeroCurve({1: 0.0})
    return {"rho": ZeroCurve({1: 1.0})} | {
        name: own if of == currency else none for name, (of, own) in pillars(model).items()
    }


def rate_names(names: Collection[str]) -> list[str]:
    return [name for name in names if name.startswith("rho")]


def by_autograd(value: Value, spots: Tensor, names: Collection[str], first: str, second: str) -> dict[str, Tensor]:
    """The named Greeks, with any symbol axes in front. `spots` is [symbols, positions, scenarios, 1].

    Delta is by the bump `first`, and gamma by that and then `second`.
    """
    by_name, rates = {"delta": [first], "gamma": [first, second], "vega": ["vol"], "theta": ["time"]}, rate_names(names)
    active = list(dict.fromkeys([*(bump for name in names for bump in by_name.get(name, ())), *["rate"] * bool(rates)]))
    rows, prices = {"time": 1, "rate": len(rates)}, spots[..., 0]
    bumps = {name: spots.new_zeros(rows.get(name, len(spots)), *spots.shape[1:]).requires_grad_() for name in active}

    def gradients(output: Tensor, wanted: Sequence[str], *, again: bool) -> list[Tensor]:
        inputs = [bumps[name] for name in wanted]
        if not output.requires_grad or not inputs:
            return [torch.zeros_like(tensor[..., 0]) for tensor in inputs]
        found = torch.autograd.grad(output.sum(), inputs, retain_graph=True, create_graph=again, materialize_grads=True)
        return [gradient[..., 0] for gradient in found]

    with torch.enable_grad():
        result = {"value": value(Bumps(**bumps))}
        slopes = dict(zip(active, gradients(result["value"], active, again="gamma" in names), strict=True))
        result |= dict(zip(rates, slopes.get("rate", ()), strict=True))
        result |= {"theta": slopes["time"][0]} if "time" in slopes else {}
        result |= {"vega": slopes["vol"]} if "vol" in slopes else {}
        result |= {"delta": slopes[first] / prices} if first in slopes else {}
        if "gamma" in names:
            bends = torch.stack([gradients(slope, [second], again=False)[0] for slope in slopes[first]])
            diagonal = torch.diag_embed(slopes[first].movedim(0, -1), dim1=0, dim2=1)
            result["gamma"] = ((bends + bends.transpose(0, 1)) / 2 - diagonal) / (prices[:, None] * prices)
    return {name: result[name].detach() for name in names}


def by_differences(value: Value, spots: Tensor, names: Collection[str], size: float, room: Tensor) -> dict[str, Tensor]:
    """The same, by moves of the share `size` of a price, half that of vol, a tenth of it of rate and a fifth of a year.

    Time moves by no more than a tenth of the `room` [positions, 1, 1] that there is before the next date.
    """
    legs, rates, steps = range(len(spots)), rate_names(names), spots[..., 0] * size

    def changes(rows: int, *moves: tuple[int, float]) -> Tensor:
        bumps = spots.new_zeros(rows, *spots.shape[1:])
        for row, change in moves:
            bumps[row] = change
        return bumps

    @functools.cache
    def moved(*signs: tuple[int, int]) -> Tensor:
        return value(Bumps(along=changes(len(legs), *((leg, math.log1p(sign * size)) for leg, sign in signs))))

    def bend(first: int, second: int) -> Tensor:
        if first == second:
            return moved((first, 1)) - 2 * moved() + moved((first, -1))
        signs = itertools.product((1, -1), repeat=2)
        return torch.stack([a * b * moved(*sorted([(first, a), (second, b)])) for a, b in signs]).sum(dim=0) / 4

    def slope(bump: str, rows: int, row: int, step: float) -> Tensor:
        up, down = (value(Bumps(**{bump: changes(rows, (row, own))})) for own in (step, -step))
        return (up - down) / (2 * step)

    def theta() -> Tensor:
        step = (room / 10).clamp(1e-300, size / 5).expand(1, *spots.shape[1:])
        return (value(Bumps(time=step)) - value(Bumps(time=-step))) / (2 * step[0, ..., 0])

    greeks: dict[str, Callable[[], Tensor]] = {
        "value": moved,
        "delta": lambda: torch.stack([moved((leg, 1)) - moved((leg, -1)) for leg in legs]) / (2 * steps),
        "gamma": lambda: torch.stack([torch.stack([bend(a, b) for b in legs]) for a in legs]) / steps / steps[:, None],
        "vega": lambda: torch.stack([slope("vol", len(legs), leg, size / 2) for leg in legs]),
        "theta": theta,
    }
    greeks |= {name: functools.partial(slope, "rate", len(rates), row, size / 10) for row, name in enumerate(rates)}
    return {name: greeks[name]() for name in names}
