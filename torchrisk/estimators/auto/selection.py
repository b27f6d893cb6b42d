"""Chooses the scenarios in which the proxy's error could change a measure."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk.estimators.auto.pool import Pool
from torchrisk.estimators.auto.tilting import threshold_of
from torchrisk.measures import ExcessLoss, ExpectedShortfall, Measure
from torchrisk.measures.expectations import MeanOf
from torchrisk.noise import Stream
from torchrisk.tensors import place_for

# Shares of the scenarios: near the thresholds, spread evenly over every distance from them, and anywhere at all.
_NEAR, _AROUND, _ANYWHERE = 0.6, 0.3, 0.1
_NUMBERS_A_SCENARIO = 8


@dataclass(frozen=True)
class Selection:
    """Candidates of a pool in order of priority, so that the first so many are a fair sample too.

    This is priority sampling (Duffield, Lund and Thorup): a candidate's key is a uniform over its importance.
    Its tensors are on the CPU if they are small.
    """

    pool: Pool
    scrambles: Tensor
    places: Tensor
    proxies: Tensor
    masses: Tensor
    """These two are the pool's losses and weights."""
    importances: Tensor
    keys: Tensor
    """One more than the others: the least key that was left out."""

    def __len__(self) -> int:
        return len(self.places)

    def first(self, count: int) -> "Selection":
        columns = (
            column[:count] for column in (self.scrambles, self.places, self.proxies, self.masses, self.importances)
        )
        return Selection(self.pool, *columns, keys=self.keys[: count + 1])  # type: ignore[misc]

    def of(self, column: Tensor) -> Tensor:
        """The chosen rows of one of the pool's columns [scrambles, scenarios, ...]."""
        return column[self.scrambles, self.places]

    @property
    def weights(self) -> Tensor:
        """What each chosen scenario stands for in its scramble [chosen]."""
        chances = (self.importances * self.keys[-1]).clamp(max=1)
        return self.masses / chances / self.pool.kept

    @property
    def shares(self) -> Tensor:
        """The `weights` in the columns of their own scrambles [chosen, scrambles]."""
        return torch.nn.functional.one_hot(self.scrambles, len(self.pool.losses)) * self.weights[:, None]

    def sums(self, values: Tensor) -> Tensor:
        """Each scramble's estimate [..., scrambles] of the mean of what `values` [..., chosen] sample."""
        return values @ self.shares


def select(pool: Pool, measures: Sequence[Measure], reach: float, count: int, stream: Stream) -> Selection:
    """`count` candidates, if the proxy's losses may be off by about `reach`."""
    losses, weights = pool.losses[:, : pool.kept].flatten(), pool.weights[:, : pool.kept].flatten()
    importances = _importances(pool, measures, reach, losses).mul_(weights).clamp_(min=1e-300)
    keys = torch.special.ndtr(stream.noise().normals(1, len(losses))[0].double()).div_(importances)
    count = min(count, len(keys) - 1)
    keys, rows = keys.topk(count + 1, largest=False)
    place, rows = place_for(_NUMBERS_A_SCENARIO * count, keys.device), rows[:count]
    columns, rows = [own[rows].to(place) for own in (losses, weights, importances)], rows.to(place)
    return Selection(pool, rows // pool.kept, rows % pool.kept, *columns, keys=keys.to(place))  # type: ignore[misc]


def _importances(pool: Pool, measures: Sequence[Measure], reach: float, losses: Tensor) -> Tensor:
    """For each of `losses`, about the size of its correction. It is a step function, to be quick to apply."""
    distribution = pool.distribution
    thresholds = [threshold_of(measure, distribution) for measure in measures]
    ranked = torch.cat([distribution.losses[:: len(distribution) // 128], distribution.losses[-1:]]).cpu()
    steps = torch.linspace(-8, 8, 65, dtype=torch.float64, device="cpu").sinh() * reach / 2
    marks = [steps + threshold for threshold in thresholds if threshold is not None]
    edges = torch.cat([ranked, *marks]).clamp(ranked[0], ranked[-1]).unique()
    # A bin holds the losses above one edge, up to the next. The first holds only the least loss.
    beyond = distribution.exceedance(edges)
    masses = -beyond.diff(prepend=beyond.new_ones(1))
    centres, ranks = (edges + torch.cat([edges[:1], edges[:-1]])) / 2, beyond + masses / 2

    def scaled(sizes: Tensor) -> Tensor:
        return (sizes + 1e-300) / ((sizes + 1e-300) @ masses)

    near, around = [], []
    for measure, threshold in zip(measures, thresholds, strict=True):
        if threshold is None:
            assert isinstance(measure, MeanOf)
            below, at, above = (measure.integrand(centres + shift) for shift in (-reach, 0, reach))
            near.append(scaled((above - at).abs() + (below - at).abs()))
            around.append(scaled(1 / (ranks * (1 - ranks) + 1e-3)))
            continue
        distances = (centres - threshold) / reach
        sizes = (1 + distances**2 / 3) ** -2
        if isinstance(measure, ExcessLoss | ExpectedShortfall):
            # The furthest losses are where a proxy has seen least, and may be wild.
            excess = distances.clamp(min=0)
            usual = excess @ masses / (masses[distances > 0].sum() + 1e-300) + 1
            sizes = torch.where(distances > 0, 1 + (excess / usual / 2) ** 2, sizes)
        near.append(scaled(sizes))
        outer, tail, inner = distribution.exceedance(threshold + reach * edges.new_tensor([1, 0, -1]))
        around.append(scaled(1 / ((ranks - tail).abs() + (inner - outer).clamp(min=tail / 10 + 1e-6))))
    sizes = _NEAR * torch.stack(near).mean(dim=0) + _AROUND * torch.stack(around).mean(dim=0) + _ANYWHERE
    return sizes.to(losses.device)[torch.searchsorted(edges.to(losses.device), losses)]
