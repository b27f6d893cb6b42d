"""Inner samples shared out among groups of positions by their variance and cost: Gordy and Juneja, section 2.4."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from torch import Tensor

from torchrisk.noise import Noise

GroupSampler = Callable[[Tensor, int, Noise], Tensor]
"""From scenarios [scenarios, factors], a count and noise to losses [scenarios, samples]."""

# A group whose variance the pilot missed still gets this share of the noisiest one's samples.
_MOST_RATIO = 32
_LEAST_GAIN = 1.1


@runtime_checkable
class GroupedProblem(Protocol):
    """A split problem whose simulated loss is a sum over groups of positions with independent noise."""

    @property
    def group_costs(self) -> Sequence[float]:
        """Each group's share of the cost of one inner sample."""
        ...

    def group_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        """Samples of each group [groups, scenarios, samples]."""
        ...

    def group_sampler(self, groups: Sequence[int]) -> GroupSampler:
        """Samples the sum of just these groups."""
        ...


@dataclass(frozen=True)
class Allocation:
    """One round draws `repeats` samples of each group, and costs as much as `cost` samples of the whole book."""

    repeats: tuple[int, ...]
    cost: float
    gain: float
    """By what factor the inner variance falls, for the same cost."""

    def sampler(self, problem: GroupedProblem) -> GroupSampler:
        """Samples whole rounds. Groups with equal repeats are simulated together."""
        levels = {
            level: problem.group_sampler([group for group, repeats in enumerate(self.repeats) if repeats == level])
            for level in sorted(set(self.repeats))
        }

        def sample(scenarios: Tensor, rounds: int, noise: Noise) -> Tensor:
            # Repeats lie on the slower axis and are drawn apart from rounds, so mirrored noise pairs rounds.
            first, *rest = (
                draw(scenarios.repeat(level, 1), rounds, noise).unflatten(0, (level, -1)).mean(dim=0)
                for level, draw in levels.items()
            )
            return sum(rest, first)

        return sample


def allocate(variances: Sequence[float], costs: Sequence[float], most_cost: float) -> Allocation | None:
    """Repeats in proportion to sqrt(variance / cost), as powers of two; None if that would gain too little."""
    needs = [math.sqrt(variance / cost) for variance, cost in zip(variances, costs, strict=True)]
    best, most = None, max(needs)
    for power in range(1, int(math.log2(_MOST_RATIO)) + 1 if most > 0 else 0):
        repeats = [2 ** round(math.log2(max(2**power * need / most, 1))) for need in needs]
        repeats = [count // least for least in [min(repeats)] for count in repeats]
        cost = sum(count * share for count, share in zip(repeats, costs, strict=True))
        gain = sum(variances) / cost / sum(variance / count for variance, count in zip(variances, repeats, strict=True))
        if cost <= most_cost and gain > (best.gain * 1.01 if best else _LEAST_GAIN):
            best = Allocation(tuple(repeats), cost, gain)
    return best
