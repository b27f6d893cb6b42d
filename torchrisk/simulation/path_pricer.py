"""Values positions by risk-neutral simulation."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.instruments import Instrument, Portfolio
from torchrisk.models import Futures, Model
from torchrisk.noise import Noise
from torchrisk.simulation.batches import Batch, StateColumns, batches
from torchrisk.simulation.future_paths import FutureLayout, FuturePath
from torchrisk.simulation.repricing import by_vol, strand, window


class _PathBatch(NamedTuple):
    batch: Batch
    contract: Instrument
    layout: FutureLayout
    weights: Tensor
    """What each position's payoff adds to the loss [positions]."""
    parts: Tensor
    groups: Tensor


class PathPricer:
    """Samples of minus `scale` times the value at `time` of some positions: their share of the loss.

    The positions in one of `groups` share paths, and groups are independent. `parts` maps a position's
    number to its part's. `elapsed` moves `time` on a little, for theta.
    """

    def __init__(
        self,
        model: Model,
        portfolio: Portfolio,
        groups: Sequence[Sequence[int]],
        time: float,
        states: StateColumns,
        dtype: torch.dtype,
        device: torch.device,
        *,
        parts: Mapping[int, int] | None = None,
        scale: float = 1.0,
        smooth_first: bool = False,
        elapsed: float = 0.0,
    ) -> None:
        group_of = {member: number for number, group in enumerate(groups) for member in group}
        parts = group_of if parts is None else parts
        sharing = [own for group in groups for own in by_vol(portfolio, group)]
        strand_of = {member: number for number, own in enumerate(sharing) for member in own}
        strands = [strand(model, [portfolio.positions[member].instrument for member in own], time) for own in sharing]
        self._dtype = dtype
        self._groups, self._parts = len(groups), max(parts.values(), default=-1) + 1
        self._paths = Futures(model, time, strands, dtype, device, smooth_first=smooth_first, elapsed=elapsed)
        self._batches: list[_PathBatch] = []
        self.width, self.dimensions = self._paths.width, self._paths.dimensions
        for batch in batches(portfolio, group_of, model, time):
            own = [strand_of[member] for member in batch.members]
            dates = list(zip(*(item.dates()[batch.past_dates :] for item in batch.instruments), strict=True))
            rows = [[list(map(self._paths.row, own, leg, date)) for date in dates] for leg in batch.assets]
            windows = zip(own, (window(model, item, time) for item in batch.instruments), strict=True)
            extremes = [self._paths.extreme_row(group, item) for group, item in windows if item]
            layout = FutureLayout(batch, rows, model, time, states, dtype, device, extremes, elapsed)
            discounts = torch.exp(-model.interest(time + elapsed, batch.expiries()))
            weights = (-scale * batch.units * discounts).to(device, dtype)
            numbers = torch.tensor(
                [[among[member] for member in batch.members] for among in (parts, group_of)], device=device
            )
            self._batches.append(_PathBatch(batch, batch.contract(dtype, device), layout, weights, *numbers))
            self.width = max(self.width, len(batch) * len(batch.instruments[0].dates()))

    def losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        """The positions' sum [scenarios, samples], given `scenarios` [scenarios, factors]."""
        total: Tensor | None = None
        for item, payoffs in self._payoffs(scenarios, samples, noise):
            flat = payoffs.flatten(1)
            if total is not None:
                total.addmv_(flat.T, item.weights)
            elif len(flat) > 1 or len(self._batches) > 1 or samples == 1 or flat.requires_grad:
                total = item.weights @ flat
            else:  # A lone position: nothing else will read its payoffs.
                total = flat.contiguous().mul_(item.weights)
        if total is None:
            return scenarios.new_zeros(len(scenarios), samples, dtype=self._dtype)
        return total.view(-1, samples)

    def split_losses(self, scenarios: Tensor, samples: int, noise: Noise, *, by_group: bool = False) -> Tensor:
        """Each part [parts, scenarios, samples], or each group."""
        total = scenarios.new_zeros(
            self._groups if by_group else self._parts, len(scenarios), samples, dtype=self._dtype
        )
        for item, payoffs in self._payoffs(scenarios, samples, noise):
            total.index_add_(0, item.groups if by_group else item.parts, payoffs * item.weights.view(-1, 1, 1))
        return total

    def _payoffs(self, scenarios: Tensor, samples: int, noise: Noise) -> Iterator[tuple[_PathBatch, Tensor]]:
        """Each batch, with its payoffs [positions, scenarios, samples]."""
        columns = scenarios.T.unsqueeze(-1)
        simulated = self._paths.sample(columns, samples, noise)
        for item in self._batches:
            payoffs = item.contract.payoff(FuturePath(item.layout, columns, simulated, item is self._batches[-1]))
            yield item, item.batch.checked("payoff", payoffs, len(scenarios), samples).to(self._dtype)
