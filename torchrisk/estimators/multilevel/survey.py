"""A first look at the loss: where the measures' thresholds lie, and how noisy a sample is there."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.estimators.base import require_finite
from torchrisk.estimators.multilevel.levels import Focus
from torchrisk.estimators.multilevel.tallies import Grid
from torchrisk.measures import ExcessLoss, ExpectedShortfall, LossProbability, Measure, Moments, ValueAtRisk
from torchrisk.noise import Stream
from torchrisk.simulation import Sampler

AT_LEVEL = ValueAtRisk, ExpectedShortfall
AT_THRESHOLD = LossProbability, ExcessLoss

_FIRST_SAMPLES, _MOST_SAMPLES = 4, 2**14
_TAIL_SCENARIOS = 32
_MOST_SCENARIOS, _MOST_NUMBERS = 2**20, 2**26
_DOUBTFUL = 3.0


class Survey(NamedTuple):
    focus: Focus
    """With a threshold for each measure. One that has none of its own gets the median."""
    noise: float
    """An inner sample's variance, at a threshold or on average, whichever is greatest."""
    grid: Grid
    samples: int
    scenarios: int


def survey(sampler: Sampler, measures: Sequence[Measure], budget: int, stream: Stream) -> Survey:
    """Doubles the samples of the scenarios that might lie on either side of a threshold, until few are left."""
    tail = min((min(item.level, 1 - item.level) for item in measures if isinstance(item, AT_LEVEL)), default=1.0)
    most = min(budget // (8 * _FIRST_SAMPLES), _MOST_SCENARIOS, _MOST_NUMBERS // sampler.scenario_width)
    count = max(min(max(round(_TAIL_SCENARIOS / tail), 512), most), 16)
    scenarios = sampler.scenarios(count, stream.child("outer"))
    known = sampler.known_losses(scenarios)
    moments = sampler.simulated_moments(scenarios, _FIRST_SAMPLES, stream.child(0)).shifted(known)
    spent = count * _FIRST_SAMPLES
    while True:
        require_finite(moments.mean)
        focus = _focus(measures, moments)
        doubtful = focus.margins(moments) * moments.count.sqrt() < _DOUBTFUL
        beyond = (moments.mean > focus.thresholds[:, None]).sum(dim=1)
        few = (2 * beyond.minimum(count - beyond)).clamp(16, count // 2)
        wanted = (doubtful & (doubtful.sum(dim=1) > few)[:, None]).any(dim=0) & (moments.count < _MOST_SAMPLES)
        rows = wanted.nonzero()[:, 0]
        more = moments.count[rows].long()
        if not len(rows) or spent + int(more.sum()) > budget:
            break
        moments.merge_at(
            rows, sampler.simulated_moments(scenarios[rows], more, stream.child(spent)).shifted(known[rows])
        )
        spent += int(more.sum())
    noise = max(float(focus.variances.max()), float(moments.variance.mean()))
    return Survey(focus, noise, _grid(measures, focus.thresholds, moments.mean), spent, count)


def _focus(measures: Sequence[Measure], moments: Moments) -> Focus:
    ordered = moments.mean.sort().values
    thresholds = ordered.new_tensor(
        [
            item.threshold
            if isinstance(item, AT_THRESHOLD)
            else float(ordered[int((item.level if isinstance(item, AT_LEVEL) else 0.5) * len(ordered))])
            for item in measures
        ]
    )
    nearest = (moments.mean - thresholds[:, None]).abs().topk(min(_TAIL_SCENARIOS, len(ordered)), largest=False).indices
    return Focus(thresholds, moments.squares[nearest].sum(dim=1) / (moments.count[nearest] - 1).sum(dim=1))


def _grid(measures: Sequence[Measure], thresholds: Tensor, losses: Tensor) -> Grid:
    """Finest where the quantiles are."""
    found = [x for item, x in zip(measures, thresholds.tolist(), strict=True) if isinstance(item, AT_LEVEL)]
    low, high = (min(found), max(found)) if found else [float(torch.median(losses))] * 2
    return Grid((low + high) / 2, max(float(losses.std()), (high - low) / 2, 1e-9 * abs(high), 1e-100))
