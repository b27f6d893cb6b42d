"""Options on cash flows under Hull and White: Jamshidian's formula for one date of exercise, and a grid for several.

Each takes the values of its flows as they would be now, and gives its own for some shifts of the short rate.
"""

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
from torchrisk.tensors import exp, spans

NODES = 1024
_DEVIATIONS, _NEWTON_STEPS, _BLOCK = 7.0, 5, 2**19
_TOGETHER, _MOST_BONDS = 32, 2**15


class Priced(NamedTuple):
    values: Doubles
    """[shifts]"""
    holdings: Doubles
    """With no shift, the value of the zero bonds of each date that replicate it [times]. It needs several shifts."""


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
        if len(option.amounts) == 1:
            groups.setdefault((len(option.times), option.is_in_arrears), []).append(at)
    bermudans = [at for at, own in enumerate(options) if len(own.amounts) > 1]
    bermudans.sort(key=lambda at: -len(options[at].amounts))
    while bermudans:
        # Autograd keeps every bond of every date.
        size = min(max(_MOST_BONDS // len(options[bermudans[0]].amounts) ** 2, 1), _TOGETHER)
        members, bermudans = bermudans[:size], bermudans[size:]
        chosen = [options[at] for at in members], [discounts[at] for at in members]
        found |= zip(members, _bermudans(*chosen, rates, now, shifts, nodes), strict=True)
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


def _bermudans(
    options: Sequence[FlowOption],
    discounts: Sequence[Doubles],
    rates: HullWhite,
    now: float,
    shifts: Doubles,
    nodes: int,
) -> list[Priced]:
    """Back through their dates of exercise together. Those with the most come first.

    Between two dates, the rate is normal under the later one's bond. Each value is held times the discount to its
    date, so that only the flows' own values enter.
    """
    counts = np.array([len(own.amounts) for own in options])

    def aligned(rows: Sequence[Doubles]) -> Doubles:
        return np.array([np.pad(row, (counts[0] + 1 - len(row), 0), "edge") for row in rows])

    times = aligned([own.times for own in options])
    left, own = (times - now).clip(min=0), torch.from_numpy(aligned(discounts))
    reaches = _DEVIATIONS * np.sqrt(rates.variance(left[:, -2:-1])) + shifts[-1] + 1e-4
    ramp, squares = (
        torch.linspace(-1, 1, nodes, dtype=torch.float64),
        (np.pi * (nodes - 1) * np.fft.rfftfreq(nodes)) ** 2,
    )
    grids = torch.from_numpy(reaches) * ramp

    def earlier(values: Tensor, starts: Doubles, ends: Doubles, states: Tensor) -> Tensor:
        reach, line = reaches[: len(values)], (values[:, -1:] - values[:, :1]) / 2 * ramp
        kernel = torch.from_numpy(-rates.variance(ends - starts) / 2 / reach**2 * squares).clamp_(min=-300).exp_()
        values = torch.fft.irfft(torch.fft.rfft(values - line) * kernel, nodes) + line
        terms = (
            rates.duration(ends - starts),
            rates.variance(starts),
            np.exp(-rates.mean_reversion * (ends - starts)) / reach,
        )
        duration, variance, scale = map(torch.from_numpy, terms)
        places = (((states + variance * duration) * scale + 1) * ((nodes - 1) / 2)).clamp_(0, nodes - 1)
        first = (places.floor() - 1).clamp_(0, nodes - 4)
        weights, columns = cubic_weights(places - first), first.long()
        read = sum(weight * values.gather(1, columns + node) for node, weight in enumerate(weights))
        return read * exp(-duration * (states + duration * variance / 2))

    with torch.set_grad_enabled(len(shifts) > 1):
        own.requires_grad_(len(shifts) > 1)
        values, firsts = torch.zeros_like(grids), list[Tensor]()
        for step in range(counts[0]):
            count, at = int((counts > step).sum()), counts[0] - 1 - step
            dates, values, firsts = left[:count, at : at + 1], values[:count], [values[count:], *firsts]
            values = earlier(values, dates, left[:count, at + 1 : at + 2], grids[:count]) if step else values
            bends = np.where(
                dates > 0, rates.duration(left[:count, at:] - dates), durations(rates, times[:count, at:], now)
            )
            amounts = np.array([option.amounts[-1 - step, -2 - step :] for option in options[:count]])
            present = torch.from_numpy(amounts * np.exp(-(bends**2) * rates.variance(dates) / 2)) * own[:count, at:]
            bonds = exp(torch.from_numpy(-bends)[..., None] * grids[:count, None])
            values = values.maximum((present[:, None] @ bonds)[:, 0])
        values = earlier(torch.cat([values, *firsts]), 0 * left[:, :1], left[:, :1], torch.from_numpy(shifts))
        slopes = torch.autograd.grad(values[:, len(shifts) // 2].sum(), own)[0] if own.requires_grad else 0 * own
    rows = zip(values.detach().numpy().clip(min=0), (slopes * own).detach().numpy(), counts, strict=True)
    return [Priced(row, holdings[-1 - count :]) for row, holdings, count in rows]
