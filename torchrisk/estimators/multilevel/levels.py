"""One level's estimates of each scenario's loss, fine and coarse: section 4 and Algorithm 4.1."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.measures import Moments
from torchrisk.noise import Stream
from torchrisk.simulation import Sampler
from torchrisk.tensors import spans

# The pilot's variance weighs as much as this many samples. Without it, an option whose few samples have all paid
# nothing would look certain.
_PRIOR_SAMPLES = 16


class Pair(NamedTuple):
    """Estimates of the loss in scenarios that have the same counts. Each is [sections, scenarios], in float64.

    The one with fewer samples has several sections, over which an integrand is averaged.
    """

    fine: Tensor
    coarse: Tensor | None
    samples: int
    """Behind a fine estimate."""


class Draw(NamedTuple):
    pairs: list[Pair]
    samples: int
    """All that were drawn, those that chose the counts included."""


class Focus(NamedTuple):
    """The losses near which a scenario needs many samples, and an inner sample's variance there. Both [thresholds]."""

    thresholds: Tensor
    variances: Tensor

    def margins(self, moments: Moments) -> Tensor:
        """How far each mean is from each threshold [thresholds, scenarios], in deviations of one sample."""
        variances = (moments.squares + _PRIOR_SAMPLES * self.variances[:, None]) / (moments.count - 1 + _PRIOR_SAMPLES)
        return (moments.mean - self.thresholds[:, None]).abs_() / variances.sqrt_().clamp_(min=1e-300)


@dataclass(frozen=True)
class Levels:
    """Level l takes `first` 4^l inner samples, or as few as `first` 2^l in a scenario far from the `focus`."""

    first: int
    last_level: int
    first_scenarios: int
    adaptive: bool
    antithetic: bool
    margin: float
    exponent: float
    focus: Focus | None = None

    def most(self, level: int) -> int:
        return self.first << 2 * level

    def least(self, level: int) -> int:
        return self.most(level) if self.focus is None or level < 2 else self.first << level

    def worst_cost(self, level: int) -> int:
        """The most samples that one scenario can take."""
        return self.most(level) + (self.most(level) // 4 if self.least(level) < self.most(level) else 0)

    def draw(self, sampler: Sampler, level: int, count: int, stream: Stream) -> Draw:
        """Both estimates in `count` fresh scenarios, on this thread."""
        scenarios = sampler.problem.scenarios(count, stream.child("outer").noise())
        known = sampler.problem.known_loss(scenarios)
        fine_counts, coarse_counts, samples = self._counts(sampler, level, scenarios, known, stream.child("counts"))
        pairs = []
        for rows, (fine, coarse) in _alike(fine_counts, coarse_counts, self.first):
            total, sections = max(fine, coarse), max(fine, coarse) // min(fine, coarse)
            means = _section_means(sampler, scenarios[rows], total, sections, stream.child(fine, coarse))
            means += known.index_select(0, rows)
            whole, split = means.mean(dim=0, keepdim=True), means if self.antithetic else means[:1]
            pairs.append(Pair(whole, split if level else None, fine) if fine == total else Pair(split, whole, fine))
            samples += total * len(rows)
        return Draw(pairs, samples)

    def _counts(
        self, sampler: Sampler, level: int, scenarios: Tensor, known: Tensor, stream: Stream
    ) -> tuple[Tensor, Tensor, int]:
        """The fine and the coarse count [scenarios], and the samples that it took to choose them.

        Each doubling keeps the samples before it, and both counts are read from the same ones. A level's count
        has the same law in either role, which is all that the telescoping sum needs.
        """
        pair = level, max(level - 1, 0)
        rows = torch.arange(len(scenarios), device=scenarios.device)
        counts = [torch.full_like(rows, self.most(each)) for each in pair]
        size, spent, moments = min(self.least(each) for each in pair), 0, None
        while self.focus is not None and level > 1 and 4 * size <= self.most(level) and len(rows):
            more = size if moments is None else size // 2
            drawn = _moments(sampler, scenarios.index_select(0, rows), more, stream.child(size))
            moments = drawn if moments is None else moments.merge(drawn)
            margins = self.focus.margins(moments.shifted(known.index_select(0, rows))).amin(dim=0)
            spent += more * len(rows)
            for each, chosen in zip(pair, counts, strict=True):
                if self.least(each) <= size <= self.most(each) // 4:
                    so_far = chosen.index_select(0, rows)
                    chosen.index_copy_(0, rows, so_far.clamp(max=size).where(margins >= self._bar(each, size), so_far))
            # The fine level's bar is the higher, so a scenario that has passed it has both counts.
            left = (counts[0].index_select(0, rows) > size).nonzero()[:, 0]
            rows, size = rows.index_select(0, left), 2 * size
            moments = Moments(*(c.index_select(0, left) for c in (moments.count, moments.mean, moments.squares)))
        return counts[0], counts[1], spent

    def _bar(self, level: int, size: int) -> float:
        """The margin from which `size` samples are enough: inequality (4.2), solved for it."""
        return float(self.margin / self.most(level) ** 0.5 * (self.most(level) / size) ** (1 / self.exponent))


def _alike(fine: Tensor, coarse: Tensor, least: int) -> Iterator[tuple[Tensor, tuple[int, int]]]:
    """The scenarios that share a pair of counts, with that pair. A count is `least` times a power of two."""
    first, second = (torch.frexp(counts.float() / least).exponent - 1 for counts in (fine, coarse))
    keys = first * 64 + second
    sizes = torch.bincount(keys).tolist()
    groups = keys.short().argsort(stable=True).split([size for size in sizes if size])
    for key, rows in zip((key for key, size in enumerate(sizes) if size), groups, strict=True):
        yield rows, (least << key // 64, least << key % 64)


def _blocks(sampler: Sampler, scenarios: Tensor, samples: int, stream: Stream) -> Iterator[Tensor]:
    """Blocks of losses [rows, columns] whose rows, end to end, hold each scenario's `samples` in turn."""
    pieces = 1
    while samples // pieces > sampler.samples_in_block:
        pieces *= 2
    rows = scenarios.repeat_interleave(pieces, dim=0) if pieces > 1 else scenarios
    for block in spans(len(rows), sampler.samples_in_block * pieces // samples):
        noise = stream.child(block.start).noise()
        yield sampler.problem.simulated_losses(rows[block.start : block.stop], samples // pieces, noise)


def _moments(sampler: Sampler, scenarios: Tensor, samples: int, stream: Stream) -> Moments:
    moments = Moments.concatenate([Moments.of(block) for block in _blocks(sampler, scenarios, samples, stream)])
    if (pieces := len(moments.mean) // len(scenarios)) == 1:
        return moments
    return moments.pooled(torch.arange(len(moments.mean), device=scenarios.device) // pieces, len(scenarios))


def _section_means(sampler: Sampler, scenarios: Tensor, samples: int, sections: int, stream: Stream) -> Tensor:
    """The means [sections, scenarios] of equal sections of `samples` simulated losses, in float64."""
    means = [
        block.reshape(-1, min(samples // sections, block.shape[1])).mean(dim=1)
        for block in _blocks(sampler, scenarios, samples, stream)
    ]
    pieces = torch.cat(means).double().view(len(scenarios), sections, -1)
    return (pieces[..., 0] if pieces.shape[2] == 1 else pieces.mean(dim=2)).T.contiguous()
