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
    with torch.set_grad_enabled(len(shifts) > 1):
        rollback = Rollback(options, discounts, rates, now, shifts[-1], nodes)
        values, own = rollback.first(shifts), rollback.discounts
        slopes = torch.autograd.grad(values[:, len(shifts) // 2].sum(), own)[0] if own.requires_grad else 0 * own
    rows = zip(values.detach().numpy().clip(min=0), (slopes * own).detach().numpy(), options, strict=True)
    return [Priced(row, holdings[-len(option.times) :]) for row, holdings, option in rows]


class Rollback:
    """Back through the options' dates of exercise together. Those with the most come first.

    Between two dates, the rate is normal under the later one's bond. Each value is held times the discount to its
    date, so that only the flows' own values enter. The grid allows for a shift of up to `reach` now.
    """

    def __init__(
        self,
        options: Sequence[FlowOption],
        discounts: Sequence[Doubles],
        rates: HullWhite,
        now: float,
        reach: float,
        nodes: int,
    ) -> None:
        self._counts, self._rates = (counts := np.array([len(own.amounts) for own in options])), rates

        def aligned(rows: Sequence[Doubles]) -> Doubles:
            """From their last dates of exercise."""
            table = np.zeros(
                (len(rows), counts[0] + max(len(row) - count for row, count in zip(rows, counts, strict=True)))
            )
            for own, row, count in zip(table, rows, counts, strict=True):
                own[: counts[0] - count], own[counts[0] - count :][: len(row)] = row[0], row
            return table

        times, self.discounts = aligned([own.times for own in options]), torch.from_numpy(aligned(discounts))
        self.discounts.requires_grad_(torch.is_grad_enabled())
        self._left = left = (times - now).clip(min=0)
        self._reaches = _DEVIATIONS * np.sqrt(rates.variance(left[:, counts[0] - 1, None])) + reach + 1e-4
        self._ramp = torch.linspace(-1, 1, nodes, dtype=torch.float64, device="cpu")
        self._squares = (np.pi * (nodes - 1) * np.fft.rfftfreq(nodes)) ** 2
        self._grids = grids = torch.from_numpy(self._reaches) * self._ramp
        self._values, self._gains, values = list[Tensor](), list[Tensor](), torch.zeros_like(grids)
        for step in range(counts[0]):
            count, at = int((counts > step).sum()), counts[0] - 1 - step
            dates, values, rows = left[:count, at, None], values[:count], np.arange(count)
            values = self._earlier(values, rows, dates, left[:count, at + 1, None], grids[:count]) if step else values
            bends = np.where(
                dates > 0,
                rates.duration((left[:count, at:] - dates).clip(min=0)),
                durations(rates, times[:count, at:], now),
            )
            amounts = np.zeros_like(bends)
            for row, option in zip(amounts, options, strict=False):
                own = option.amounts[-1 - step, len(option.amounts) - 1 - step :]
                row[: len(own)] = own
            present = (
                torch.from_numpy(amounts * np.exp(-(bends**2) * rates.variance(dates) / 2))
                * self.discounts[:count, at:]
            )
            taken = (present[:, None] @ exp(torch.from_numpy(-bends)[..., None] * grids[:count, None]))[:, 0]
            self._gains.append((taken - values).detach())
            self._values.append(values := values.maximum(taken))

    def first(self, shifts: Doubles) -> Tensor:
        """The values now [options, shifts]."""
        values = torch.stack([self._values[count - 1][row] for row, count in enumerate(self._counts)])
        return self._earlier(
            values, np.arange(len(values)), 0 * self._left[:, :1], self._left[:, :1], torch.from_numpy(shifts)
        )

    def later(self, time: float, cutoff: float, shifts: Doubles, count: int) -> tuple[list[int], Doubles]:
        """Those of the first `count` that have a date after `cutoff`, and their values at `time` times its discount."""
        steps = np.minimum((self._left[:count, : self._counts[0]] > cutoff).sum(axis=1), self._counts[:count]) - 1
        if not len(rows := np.flatnonzero(steps >= 0)):
            return [], np.empty((0, len(shifts)))
        values, ends = (
            torch.stack([self._values[steps[row]][row] for row in rows]),
            self._left[rows, self._counts[0] - 1 - steps[rows], None],
        )
        return rows.tolist(), self._earlier(
            values, rows, 0 * ends + time, ends.clip(min=time), torch.from_numpy(shifts)
        ).numpy()

    def boundaries(self) -> list[list[float]]:
        """For each option and date, the shift at which exercise begins to pay."""
        found: list[list[float]] = [[] for _ in self._counts]
        # The grid's ends wrap around, and so say nothing.
        inside = slice(len(self._ramp) // 8, -len(self._ramp) // 8)
        for gains in reversed(self._gains):
            for own, row, grid in zip(found, gains.numpy()[:, inside], self._grids.numpy()[:, inside], strict=False):
                order = 1 if row[-1] > row[0] else -1
                own.append(
                    float(
                        np.interp(
                            0, np.maximum.accumulate(row[::order]), grid[::order], -order * np.inf, order * np.inf
                        )
                    )
                )
        return found

    def _earlier(self, values: Tensor, rows: np.ndarray, starts: Doubles, ends: Doubles, states: Tensor) -> Tensor:
        rates, nodes, reach = self._rates, len(self._ramp), self._reaches[rows]
        line = (values[:, -1:] - values[:, :1]) / 2 * self._ramp
        kernel = torch.from_numpy(-rates.variance(ends - starts) / 2 / reach**2 * self._squares).clamp_(min=-300).exp_()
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
