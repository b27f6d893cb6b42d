"""Scenarios whose inner samples go where they are likeliest to change a count beyond a threshold.

In Broadie, Du and Moallemi's rule the next sample goes to the least margin, m |mean - threshold| / s. A
scenario's margin is a random walk of unit variance, and the rule runs every walk until it passes a common
bar. So each round here raises that bar, and gives each scenario below it part of the samples that it should
need to get there.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchrisk.estimators.base import require_finite
from torchrisk.measures import LossProbability, Measure, Moments, ValueAtRisk
from torchrisk.simulation import Sampler

# An estimated variance is averaged with the pool's, which counts as a mean scenario's samples, or this many.
# With less weight, an option whose samples have all paid nothing so far looks certain and is left too soon.
_LEAST_POOL_WEIGHT = 5
# A round draws at least this share of the samples so far. Less follows the rule more closely, in more rounds.
_ROUND_SHARE = 0.1
# Toward the end rounds shrink to this share, so that few walks are left short of the bar.
_LAST_SHARE = 0.004
# A smaller top-up costs more in handling than it saves, and an early drift is too noisy to trust for a larger one.
_LEAST_GROWTH, _MOST_GROWTH = 1 / 8, 8
_ROUNDS_TO_SETTLE = 8


class Population:
    """Scenarios with running moments. `variances`, if known, maps scenarios to their inner variance [scenarios]."""

    def __init__(
        self, sampler: Sampler, measures: Sequence[Measure], variances: Callable[[Tensor], Tensor] | None
    ) -> None:
        self._sampler = sampler
        self._measures = measures
        self._variances = variances
        self._rounds = 0
        self.bar = 1.0
        self._scenarios = self._known = self._deviations = torch.empty(
            0, dtype=torch.float64, device=sampler.stream.device
        )
        self.moments = Moments.empty(0, sampler.stream.device)
        self.spent = 0

    def __len__(self) -> int:
        return len(self._known)

    def add(self, count: int, samples: int) -> None:
        """Draw `count` more scenarios, with `samples` inner samples each."""
        self._sampler.require_room(count, 160, are_kept=True)
        stream = self._sampler.stream.child("add", len(self))
        scenarios = self._sampler.scenarios(count, stream.child("outer"))
        known = self._sampler.known_losses(scenarios)
        moments = self._sampler.simulated_moments(scenarios, samples, stream.child("inner")).shifted(known)
        require_finite(moments.mean)
        if self._variances is not None:
            self._deviations = torch.cat([self._deviations, self._variances(scenarios).double().sqrt()])
        self._scenarios = torch.cat([self._scenarios, scenarios]) if len(self) else scenarios
        self._known = torch.cat([self._known, known])
        self.moments = Moments.concatenate([self.moments, moments])
        self.spent += count * samples

    def spend(self, budget: int) -> None:
        """Raise the bar in rounds until exactly `budget` samples are spent, or until none could matter."""
        while self.spent < budget:
            share = min(_ROUND_SHARE, max((budget - self.spent) / self.spent / 3, _LAST_SHARE))
            drifts, margins = self._margins(slice(None), self.thresholds(), self._pool())
            if not (least := float(margins.min())) < torch.inf:
                return
            # The samples grow about as the bar does.
            self.bar = max(self.bar * (1 + share / 2), least * (1 + share))
            while True:
                rows = (margins < self.bar).nonzero()[:, 0]
                counts = self._steps(rows, drifts[rows], margins[rows])
                if int(counts.sum()) >= min(share * self.spent / 2, budget - self.spent):
                    break
                self.bar *= 1 + share
            self._draw(rows, counts, margins[rows], budget)

    def settle(self, bar: float, budget: int) -> None:
        """Run every walk until it has passed `bar`, or the `budget` is spent. Rounds skip those that have."""
        self.bar, moved = bar, True
        while moved:
            rows = torch.arange(len(self), device=self._known.device)
            thresholds, pool = self.thresholds(), self._pool()
            for _ in range(_ROUNDS_TO_SETTLE):
                drifts, margins = self._margins(rows, thresholds, pool)
                below = (margins < bar).nonzero()[:, 0]
                if len(below) == 0 or self.spent == budget:
                    break
                rows, drifts, margins = rows[below], drifts[below], margins[below]
                self._draw(rows, self._steps(rows, drifts, margins), margins, budget)
            # A quantile moves as the scenarios around it are refined, and others then need a look.
            pairs = zip(thresholds, self.thresholds(), strict=True)
            moved = self.spent < budget and any(abs(old - new) * bar > math.sqrt(pool) for old, new in pairs)

    def thresholds(self) -> list[float]:
        """Each measure's threshold. That of a VaR is the quantile of the means so far."""
        result = []
        for measure in self._measures:
            if isinstance(measure, LossProbability):
                result.append(measure.threshold)
            else:
                assert isinstance(measure, ValueAtRisk)
                result.append(_order_statistic(self.moments.mean, int(np.ceil(measure.level * len(self) - 1e-9))))
        return result

    def scores(self, threshold: float) -> Tensor:
        """How many standard errors each scenario's mean lies above `threshold` [scenarios]."""
        errors = self._deviations_of(slice(None), self._pool()) / self.moments.count.sqrt()
        return ((self.moments.mean - threshold) / errors).nan_to_num_(-1e30, 1e30, -1e30).clamp_(-1e30, 1e30)

    def _pool(self) -> float:
        """The inner variance over all samples, most of which are drawn near the threshold."""
        if self._variances is not None:
            return float(self.moments.count @ self._deviations**2) / self.spent
        return float(self.moments.squares.sum()) / (self.spent - len(self))

    def _deviations_of(self, rows: Tensor | slice, pool: float) -> Tensor:
        if self._variances is not None:
            return self._deviations[rows]
        weight = max(self.spent / len(self), _LEAST_POOL_WEIGHT)
        return (self.moments.squares[rows] + weight * pool).div_(self.moments.count[rows] + (weight - 1)).sqrt_()

    def _margins(self, rows: Tensor | slice, thresholds: Sequence[float], pool: float) -> tuple[Tensor, Tensor]:
        """The walks' drifts and margins [rows], from the nearest threshold. Without noise both are infinite."""
        count, means = self.moments.count[rows], self.moments.mean[rows]
        distances = functools.reduce(torch.minimum, ((means - threshold).abs_() for threshold in thresholds))
        drifts = distances.div_(self._deviations_of(rows, pool)).nan_to_num_(nan=torch.inf, posinf=torch.inf)
        # A scenario on an atom, or the quantile itself, never leaves the threshold. It stops where 99% of
        # the walks that start there have passed the bar.
        return drifts, (count * drifts).maximum(count.sqrt().mul_(0.5))

    def _steps(self, rows: Tensor, drifts: Tensor, margins: Tensor) -> Tensor:
        """Samples [rows] for a walk to reach the bar, as a power of two: gap / drift, or gap^2 without drift."""
        gaps, count = self.bar - margins, self.moments.count[rows]
        steps = (gaps / drifts).minimum(gaps * gaps).clamp_(_LEAST_GROWTH * count, _MOST_GROWTH * count)
        return steps.float().clamp_(min=1).log2_().round_().exp2_().long()

    def _draw(self, rows: Tensor, counts: Tensor, margins: Tensor, budget: int) -> None:
        """One round. If the budget cannot pay for all of it, the least margins come first."""
        if int(counts.sum()) > (left := budget - self.spent):
            order = margins.argsort(stable=True)
            rows, counts = rows[order], counts[order]
            counts = counts.minimum(left - (counts.cumsum(0) - counts))
            rows, counts = rows[counts > 0], counts[counts > 0]
        self._rounds += 1
        stream = self._sampler.stream.child("round", self._rounds)
        drawn = self._sampler.simulated_moments(self._scenarios.index_select(0, rows), counts, stream)
        require_finite(drawn.mean)
        self.moments.merge_at(rows, drawn.shifted(self._known[rows]))
        self.spent += int(counts.sum())
        self._sampler.progress("Sampling", self.spent / budget)


def _order_statistic(values: Tensor, rank: int) -> float:
    """The `rank`-th least of `values`, counted from 1."""
    rank = max(rank, 1)
    return float(np.partition(values.numpy(), rank - 1)[rank - 1] if values.is_cpu else values.kthvalue(rank).values)
