"""The third step: nested samples in the chosen scenarios, and how many to take in each."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.estimators.auto.pool import Pool
from torchrisk.estimators.auto.selection import Selection
from torchrisk.estimators.auto.tilting import threshold_of
from torchrisk.estimators.base import require_finite
from torchrisk.measures import Measure
from torchrisk.noise import Noise, Stream
from torchrisk.simulation import Sampler
from torchrisk.simulation.quiet import grouped_net_means
from torchrisk.tensors import spans

Shares = Callable[[Tensor, int, Noise], tuple[Tensor, Tensor]]
"""Draws the means of some shares of the loss [shares, scenarios], and samples of their sum [scenarios, samples]."""

LEAST_SCENARIOS = 128
_BLOCKS_IN_STEP = 64


class Accuracy(NamedTuple):
    """Root mean squared errors."""

    noise: float
    """Of a scenario's mean."""
    misfit: float
    """Of the proxy."""


def _accuracy(residuals: Tensor) -> Accuracy:
    """From the halves less the proxy [2, scenarios]. Their product is free of their noise, which is independent."""
    noise, misfit = (residuals[0] - residuals[1]).square().mean() / 4, residuals.prod(dim=0).mean().clamp(min=0)
    return Accuracy(math.sqrt(noise), math.sqrt(misfit))


@dataclass(frozen=True)
class Correction:
    """Two independent, unbiased estimates of the loss in each scenario of a `selection`."""

    selection: Selection
    halves: Tensor
    """[2, chosen]"""
    shares: Tensor
    """The mean of each share of the simulated loss [shares, chosen]."""
    samples: int
    """In each scenario, both halves together."""
    sample_variance: float
    """Of a single inner sample."""

    @property
    def inner_samples(self) -> int:
        return self.samples * len(self.selection)

    @property
    def proxies(self) -> Tensor:
        return self.selection.proxies

    @cached_property
    def noise(self) -> float:
        return _accuracy(self.halves - self.proxies).noise

    @cached_property
    def misfit(self) -> float:
        return _accuracy(self.halves - self.proxies).misfit

    @cached_property
    def usual(self) -> Accuracy:
        """That of all but the worst hundredth, which under a fat-tailed law would say nothing of the rest."""
        residuals = self.halves - self.proxies
        count = len(self.proxies) - len(self.proxies) // 100
        return _accuracy(residuals[:, residuals.abs().sum(dim=0).topk(count, largest=False).indices])

    def near(self, threshold: float, count: int) -> Accuracy:
        """That of the `count` scenarios whose proxies are nearest the threshold."""
        rows = (self.proxies - threshold).abs().topk(min(count, len(self.proxies)), largest=False).indices
        return _accuracy((self.halves - self.proxies)[:, rows])

    def noise_at(self, samples: int) -> float:
        """The noise with other `samples`, if Sobol nets go on gaining at the rate that they have so far."""
        rate = 1.0
        if self.noise and self.sample_variance and self.samples > 4:
            rate = math.log(self.sample_variance / 2 / self.noise**2) / math.log(self.samples / 2)
        return self.noise * (self.samples / samples) ** (min(max(rate, 1), 2) / 2)


def correct(sampler: Sampler, draw: Shares, selection: Selection, samples: int, stage: str) -> Iterator[Correction]:
    """Corrections from ever more of the selection, the last from all of it. Each scramble has its own inner noise."""
    pool, count, stream = selection.pool, len(selection), sampler.stream.child(stage)
    scenarios, proxies = selection.of(pool.candidates), selection.proxies
    halves, spreads = sampler.known_losses(scenarios).to(proxies.device).repeat(2, 1), proxies.new_zeros(count)
    shares: Tensor | None = None

    def with_spread(scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        means, total = draw(scenarios, samples, noise)
        return torch.cat([means, total.var(dim=1, correction=0)[None]]).unsqueeze(-1)

    def work(task: tuple[int, dict[Stream, Tensor]]) -> Tensor:
        counts = {own.child(task[0]): len(rows) for own, rows in task[1].items()}
        chosen = scenarios[torch.cat(list(task[1].values()))]
        return grouped_net_means(sampler, with_spread, chosen, counts, samples // 2).to(proxies.device)

    for step in spans(count, max(_BLOCKS_IN_STEP * sampler.samples_in_block // samples, 2 * LEAST_SCENARIOS)):
        # Neighbours in the proxy's order are alike, so the errors of their nets cancel best.
        order = step.start + proxies[step.start : step.stop].argsort(stable=True)
        numbers = range(len(pool.losses))
        groups = {stream.child(step.start, number): order[selection.scrambles[order] == number] for number in numbers}
        tasks = [(half, pack) for pack in _packed(groups, 2 * sampler.samples_in_block // samples) for half in (0, 1)]
        done = 2 * step.start
        for (half, pack), means in zip(tasks, sampler.workers.map(work, tasks), strict=True):
            rows = torch.cat(list(pack.values()))
            shares = means.new_zeros(len(means) - 1, count) if shares is None else shares
            halves[half, rows] += means[:-1].sum(dim=0)
            shares[:, rows] += means[:-1] / 2
            spreads[rows] += means[-1] / 2
            done += len(rows)
            sampler.progress(stage, done / count / 2)
        require_finite(halves.sum(dim=0))
        assert shares is not None
        first, variance = selection.first(step.stop), float(spreads[: step.stop].mean())
        yield Correction(first, halves[:, : step.stop], shares[:, : step.stop], samples, variance)


def _packed(groups: dict[Stream, Tensor], most: int) -> list[dict[Stream, Tensor]]:
    """The groups that have any rows, in packs of at most `most` rows or else of one group."""
    packs: list[dict[Stream, Tensor]] = []
    for stream, rows in groups.items():
        if len(rows):
            if not packs or sum(map(len, packs[-1].values())) + len(rows) > most:
                packs.append({})
            packs[-1][stream] = rows
    return packs


def tail_scale(pool: Pool, measures: Sequence[Measure]) -> float:
    """The least distance over which the density at a threshold changes much: the tail's mean excess, or less."""
    distribution = pool.distribution
    (least, most), scales = pool.range, [distribution.quantile(0.99) - distribution.quantile(0.01)]
    scales[0] = (scales[0] or most - least) / 4
    for measure in measures:
        if (threshold := threshold_of(measure, distribution)) is not None:
            tail = min(
                max(float(distribution.exceedance(torch.tensor([threshold], dtype=torch.float64, device="cpu"))), 1e-6),
                0.3,
            )
            scales.append((distribution.quantile(1 - tail / math.e) - distribution.quantile(1 - tail * math.e)) / 2)
    return max(min(scales), scales[0] / 20, 1e-12 * max(-least, most), 1e-150)


def samples_for(check: Correction, scale: float, budget: int, most_scenarios: int) -> int:
    """The samples a scenario, a power of two, that balance the noise's bias with the variance of few scenarios."""

    def squared_error(samples: int) -> float:
        noise, count = check.noise_at(samples), budget / samples
        # A proxy's worst errors are rare, so even one that looks perfect is checked in many scenarios.
        rare = (2 * math.sqrt(budget) / count) ** 4
        return (check.misfit**2 + noise**2) / count * (1 + rare) + (noise**2 / scale / 2) ** 2

    fewest = max(-(-budget // most_scenarios) - 1, 1).bit_length()
    powers = range(fewest, max((budget // LEAST_SCENARIOS).bit_length(), fewest + 1))
    return min((1 << power for power in powers), key=squared_error)
