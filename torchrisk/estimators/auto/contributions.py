"""Each position's Euler contribution: its mean loss where the book's is at its VaR, or beyond it for ES."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.estimators.auto.rounds import RoundResult
from torchrisk.estimators.auto.selection import Selection
from torchrisk.estimators.base import Interval, Request
from torchrisk.estimators.result import Contribution
from torchrisk.measures import ExpectedShortfall, ValueAtRisk
from torchrisk.simulation.positions import PositionLosses

_LEAST_SCENARIOS = 8
# Of the tail's scale. A narrower kernel holds few scenarios, and a local line has little bias within it.
_LEAST_WIDTH = 0.4


class _Shares(NamedTuple):
    means: Tensor
    """[positions]"""
    slopes: Tensor
    """How each moves with the book's loss [positions]."""
    errors: Tensor
    """Each scramble's pull on the means [positions, scrambles]."""


def contributions(
    positions: PositionLosses, reached: RoundResult, request: Request, intervals: Sequence[Interval]
) -> list[Contribution]:
    """Closed forms are averaged over many scenarios by the proxy's loss, and corrected as the measures are."""
    wide, correction, pool = reached.wide, reached.correction, reached.pool
    known, proxies = positions.known_losses(wide.of(pool.candidates), wide.of(pool.extras)), wide.proxies
    multiple = pool.multiple(request.confidence)
    is_simulated = torch.zeros(len(positions), dtype=torch.bool, device=proxies.device)
    is_simulated[positions.simulated] = True
    count = len(wide if correction is None else correction.selection)
    if correction is not None:
        means, losses = correction.halves.mean(dim=0), known[:, :count].clone()
        losses[positions.simulated] += correction.shares.to(losses.device)
    result = []
    for measure, interval in zip(request.measures, intervals, strict=True):
        if not isinstance(measure, ValueAtRisk | ExpectedShortfall):
            continue
        own, quantile = measure.evaluate(pool.distribution), pool.distribution.quantile(measure.level)
        window = _Window(measure, reached, quantile, proxies[:count])
        shares = _conditional(known, proxies, window.weights(proxies), own, wide)
        if correction is not None:
            few, change = correction.selection, interval.estimate - own
            less = _conditional(known[:, :count], proxies[:count], window.weights(proxies[:count]), own, few)
            more = _conditional(losses, means, window.weights(means - change), interval.estimate, few)
            shares = _Shares(
                shares.means + more.means - less.means, more.slopes, shares.errors + more.errors - less.errors
            )
        margins = multiple * shares.errors.std(dim=1) / math.sqrt(len(pool.losses))
        # What the shares lack of the total goes to the simulated positions, as far as each is uncertain.
        options = margins**2 * is_simulated, margins**2, shares.means.abs(), torch.ones_like(margins)
        blame = next(option for option in options if option.sum() > 0)
        estimates = shares.means + blame / blame.sum() * (interval.estimate - shares.means.sum())
        margins = margins.hypot(shares.slopes * interval.half_width)
        rows = zip(positions.labels, estimates.tolist(), margins.tolist(), strict=True)
        result += [
            Contribution(place, label, measure.name, measure.level, share, share - margin, share + margin)
            for place, (label, share, margin) in enumerate(rows)
        ]
    return result


class _Window:
    """The losses that a measure conditions on: for VaR a kernel around the proxy's `quantile`, for ES all beyond."""

    def __init__(
        self, measure: ValueAtRisk | ExpectedShortfall, reached: RoundResult, quantile: float, few: Tensor
    ) -> None:
        self._is_tail, self._quantile = isinstance(measure, ExpectedShortfall), quantile
        beside = few.new_tensor([math.nextafter(quantile, -math.inf), quantile])
        from_here, beyond = reached.pool.distribution.exceedance(beside).tolist()
        self._share_of_atom = (1 - measure.level - beyond) / max(from_here - beyond, 1e-300)
        residual = (
            0.0 if reached.correction is None else math.hypot(reached.correction.misfit, reached.correction.noise)
        )
        nearest = float((few - quantile).abs().quantile(0.2))
        self._width = min(max(nearest, 3 * residual, _LEAST_WIDTH * reached.scale), reached.scale)

    def weights(self, losses: Tensor) -> Tensor:
        if self._is_tail:
            least = min(self._quantile, float(losses.topk(_LEAST_SCENARIOS).values[-1]))
            return (losses > least) + (losses == least) * min(max(self._share_of_atom, 1e-9), 1.0)
        distances = (losses - self._quantile).abs()
        width = max(self._width, 1.1 * float(distances.kthvalue(_LEAST_SCENARIOS).values), 1e-300)
        return (1 - (distances / width) ** 2).clamp(min=0)


def _conditional(losses: Tensor, totals: Tensor, window: Tensor, target: float, selection: Selection) -> _Shares:
    """The mean of `losses` [positions, chosen] in the `window`, moved by regression on `totals` to `target`."""
    weights = window * selection.weights
    mass = weights.sum()
    centre = totals @ weights / mass
    offsets = totals - centre
    spread = offsets.square() @ weights
    # All that is needed of the losses is one product, which spares a large book several passes over them.
    by_scramble = selection.shares * window[:, None]
    columns = torch.cat([weights[:, None], (offsets * weights)[:, None], by_scramble], dim=1)
    products = (losses @ columns.to(losses.device)).to(totals.device)
    means = products[:, 0] / mass
    slopes = torch.where(spread > 1e-20 * mass * centre**2, (products[:, 1] - means * (offsets @ weights)) / spread, 0)
    sums = products[:, 2:] - means.outer(by_scramble.sum(dim=0)) - slopes.outer(offsets @ by_scramble)
    errors = sums * (len(selection.pool.losses) / mass)
    return _Shares(means + slopes * (target - centre), slopes, errors)
