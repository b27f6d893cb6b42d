"""Scenarios whose inner samples go where they are likeliest to change a count beyond a threshold.

In Broadie, Du and Moallemi's rule the next sample goes to the least margin, m |mean - threshold| / s. A
scenario's margin is a random walk of unit variance, and the rule runs every walk until it passes a common
bar. So each round here raises that bar, and gives each scenario below it part of the samples that it should
need to get there.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchrisk.estimators.base import require_finite
from torchrisk.measures import LossProbability, Measure, Moments, ValueAtRisk
from torchrisk.simulation import Sampler

# An estimated deviation is averaged with the pool's, which counts as this many samples.
_POOL_WEIGHT = 5
# A round draws at least this share of the samples so far. Less follows the rule more closely, in more rounds.
_ROUND_SHARE = 0.06
_RISE = 1.06


class Population:
    """Scenarios with running moments. `variances`, if known, maps scenarios to their inner variance [scenarios]."""

    def __init__(
        self, sampler: Sampler, measures: Sequence[Measure], variances: Callable[[Tensor], Tensor] | None
    ) -> None:
        self._sampler = sampler
        self._measures = measures
        self._variances = variances
        self._rounds = 0
        self._bar = 1.0
        self._scenarios = self._known = self._deviations = torch.empty(
            0, dtype=torch.float64, device=sampler.stream.device
        )
        self.moments = Moments.empty(0, sampler.stream.device)
        self.spent = 0

    def __len__(self) -> int:
        return len(self._known)

    def add(self, count: int, samples: int) -> None:
        """Draw `count` more scenarios, with `samples` inner samples each."""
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

    def spend(self, total: int, report: Callable[[int], None]) -> None:
        """Draw inner samples until `total` are spent, or until none could change anything."""
        while self.spent < total:
            # The last rounds shrink, so that few walks are left short of the bar.
            wanted = min(_ROUND_SHARE * self.spent, max((total - self.spent) / 3, _ROUND_SHARE * self.spent / 8))
            rows, counts = self._next_round(min(wanted, total - self.spent), total - self.spent)
            if len(rows) == 0:
                return
            self._rounds += 1
            stream = self._sampler.stream.child("round", self._rounds)
            drawn = self._sampler.simulated_moments(self._scenarios.index_select(0, rows), counts, stream)
            require_finite(drawn.mean)
            self.moments.merge_at(rows, drawn.shifted(self._known[rows]))
            self.spent += int(counts.sum())
            report(self.spent)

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

    def deviations(self) -> Tensor:
        """Each scenario's inner standard deviation [scenarios]."""
        if self._variances is not None:
            return self._deviations
        own, count = self.moments.variance.sqrt_(), self.moments.count
        return (count * own).add_(own.mean(), alpha=_POOL_WEIGHT).div_(count + _POOL_WEIGHT)

    def _next_round(self, wanted: float, most: int) -> tuple[Tensor, Tensor]:
        """The rows to top up and their counts, which add up to about `wanted` and at most `most`."""
        count, deviations = self.moments.count, self.deviations()
        first, *others = ((self.moments.mean - threshold).abs_() for threshold in self.thresholds())
        for distance in others:
            first = first.minimum(distance)
        drifts = first.div_(deviations).nan_to_num_(nan=torch.inf, posinf=torch.inf)
        margins = count * drifts
        # A scenario on an atom, or the quantile itself, never leaves the threshold. It stops where 99% of
        # the walks that start there have passed the bar.
        margins = margins.maximum(count.sqrt().mul_(0.5)).masked_fill_(deviations == 0, torch.inf)
        if not (least := float(margins.min())) < torch.inf:
            return count[:0].long(), count[:0].long()
        self._bar = max(self._bar, least * _RISE)
        while True:
            rows = (margins < self._bar).nonzero()[:, 0]
            gaps = self._bar - margins[rows]
            # A walk needs gap / drift steps, or gap^2 without drift. An early drift is too noisy to trust far.
            steps = (gaps / drifts[rows]).minimum(gaps * gaps).minimum(4 * count[rows])
            counts = steps.clamp_(min=1).float().log2_().floor_().exp2_().long()
            if (asked := int(counts.sum())) >= wanted:
                break
            self._bar *= _RISE
        if asked > most:
            order = margins[rows].argsort(stable=True)
            rows, counts = rows[order], counts[order]
            counts = counts.minimum(most - (counts.cumsum(0) - counts))
            rows, counts = rows[counts > 0], counts[counts > 0]
        return rows, counts


def _order_statistic(values: Tensor, rank: int) -> float:
    """The `rank`-th least of `values`, counted from 1."""
    rank = max(rank, 1)
    return float(np.partition(values.numpy(), rank - 1)[rank - 1] if values.is_cpu else values.kthvalue(rank).values)
