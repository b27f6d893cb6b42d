"""Options on cash flows under Hull and White: Jamshidian's formula for one date of exercise, and a grid for several.

Each takes the values of its flows as they would be now, and gives its own for some shifts of the short rate.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrisk.instruments.flows import FlowOption
from torchrisk.market.schedules import Doubles
from torchrisk.models.hull_white import HullWhite
from torchrisk.pricing.tables import cubic_weights
from torchrisk.tensors import spans

NODES = 1024
_DEVIATIONS, _NEWTON_STEPS, _BLOCK = 7.0, 5, 2**19


class Priced(NamedTuple):
    values: Doubles
    """[shifts]"""
    holdings: Doubles
    """With no shift, the value of the zero bonds of each date that replicate it [times]."""


def durations(rates: HullWhite, times: Doubles, now: float) -> Doubles:
    """What the log of each flow's value loses for a shift of 1. One that is paid has earned it as it came about."""
    return np.where(times >= now, rates.duration((times - now).clip(min=0)), (times**2 - now**2) / (2 * now or 1))


def option_values(
    options: Sequence[FlowOption],
    discounts: Sequence[Doubles],
    rates: HullWhite,
    now: float,
    shifts: Doubles,
    nodes: int = NODES,
) -> list[Priced]:
    """`shifts` are odd in number, and even around zero. A date of exercise that is past is taken to be `now`."""
    found: dict[int, Priced] = {}
    groups: dict[tuple[int, bool], list[int]] = {}
    for at, option in enumerate(options):
        if len(option.amounts) > 1:
            found[at] = _bermudan(option, discounts[at], rates, now, shifts, nodes)
        else:
            groups.setdefault((len(option.times), option.is_in_arrears), []).append(at)
    for (count, is_in_arrears), group in groups.items():
        for span in spans(len(group), max(_BLOCK // (count * len(shifts)), 1)):
            members = group[span.start : span.stop]
            times = np.array([options[at].times for at in members])
            present = np.array([options[at].amounts[0] * discounts[at] for at in members])
            left = (times - now).clip(min=0)
            variances = rates.duration(left - left[:, :1]) ** 2 * rates.variance(left[:, :1])
            variances += rates.integral_variance(left - left[:, :1]) if is_in_arrears else 0
            shifted = present[:, None] * np.exp(-durations(rates, times, now)[:, None] * shifts[:, None])
            holdings = _jamshidian(shifted, np.sqrt(variances)[:, None])
            found |= zip(members, map(Priced, holdings.sum(axis=2), holdings[:, len(shifts) // 2]), strict=True)
    return [found[at] for at in range(len(options))]


def _jamshidian(present: Doubles, deviations: Doubles) -> Doubles:
    """Each flow's value times its chance of being taken [..., flows]. The first is of one sign, and the last not."""
    side = np.sign(present[..., :1])
    own, root = side * present, np.zeros_like(present[..., :1])
    for _ in range(_NEWTON_STEPS):
        sizes = np.abs(own) * np.exp(-deviations * (root + deviations / 2))
        (gain, gain_slope), (loss, loss_slope) = (
            (part.sum(axis=-1, keepdims=True), (part * deviations).sum(axis=-1, keepdims=True))
            for part in (sizes * (own > 0), sizes * (own < 0))
        )
        root = (root - np.log(gain / loss) / (loss_slope / loss - gain_slope / gain).clip(min=1e-30)).clip(-30, 30)
    return present * special.ndtr(-side * (root + deviations))


def _bermudan(
    option: FlowOption, discounts: Doubles, rates: HullWhite, now: float, shifts: Doubles, nodes: int
) -> Priced:
    """Back through the dates of exercise. Between two, the rate is normal under the later one's bond.

    Each value is held times the discount to its date, so that only the flows' own values enter.
    """
    left = (option.times - now).clip(min=0)
    dates = left[: len(option.amounts)]
    reach = _DEVIATIONS * math.sqrt(rates.variance(dates[-1])) + shifts[-1] + 1e-4
    grid, step = np.linspace(-reach, reach, nodes, retstep=True)
    squares, ramp = (2 * np.pi * np.fft.rfftfreq(nodes, step)) ** 2, torch.from_numpy(grid / (2 * reach))

    def earlier(values: Tensor, start: float, end: float, states: Doubles) -> Tensor:
        line = (values[-1] - values[0]) * ramp
        kernel = torch.from_numpy(np.exp(-rates.variance(end - start) / 2 * squares))
        values = torch.fft.irfft(torch.fft.rfft(values - line) * kernel, nodes) + line
        duration, variance = rates.duration(end - start), rates.variance(start)
        places = ((states + variance * duration) * math.exp(-rates.mean_reversion * (end - start)) + reach) / step
        first = (places.astype(int) - 1).clip(0, nodes - 4)
        weights = np.stack(cubic_weights(places.clip(0, nodes - 1) - first))
        weights *= np.exp(-duration * (states + duration * variance / 2))
        return (values[torch.from_numpy(first + np.arange(4)[:, None])] * torch.from_numpy(weights)).sum(dim=0)

    with torch.enable_grad():
        own, values = torch.from_numpy(discounts).requires_grad_(), torch.zeros_like(ramp)
        for at in reversed(range(len(dates))):
            date, is_last = dates[at], at + 1 == len(dates)
            bends = rates.duration(left[at:] - date) if date else durations(rates, option.times[at:], now)
            bonds = option.amounts[at, at:] * np.exp(-bends * (grid[:, None] + bends * rates.variance(date) / 2))
            values = values if is_last else earlier(values, date, dates[at + 1], grid)
            values = values.maximum(torch.from_numpy(bonds) @ own[at:])
        values = earlier(values, 0.0, dates[0], shifts)
        (slopes,) = torch.autograd.grad(values[len(shifts) // 2], own)
    return Priced(values.detach().numpy().clip(min=0), slopes.numpy() * discounts)
