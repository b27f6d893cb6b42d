"""Values positions by risk-neutral simulation."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.instruments import Instrument, Portfolio
from torchrisk.models import Futures, Model
from torchrisk.noise import Noise
from torchrisk.simulation.batches import Batch, StateColumns, batches
from torchrisk.simulation.deliveries import Delivered, deliveries
from torchrisk.simulation.dividend_bridges import DividendBridges
from torchrisk.simulation.fused_payoffs import FusedPayoffs, has_kernel
from torchrisk.simulation.future_paths import FutureLayout, FuturePath
from torchrisk.simulation.repricing import by_vol, strand, window

# A kernel holds no payoffs, so its blocks can be longer. The torch code must still be able to take them over.
_KERNEL_SAVING = 4


class _PathBatch(NamedTuple):
    batch: Batch
    contract: Instrument
    layout: FutureLayout
    weights: Tensor
    """What each position's payoff adds to the loss [positions]."""
    fused: FusedPayoffs | None
    targets: Mapping[str, Tensor]
    """The rows that they add to [positions], in a sum by book, part or group."""
    delivered: tuple[Delivered, Tensor] | None
    """If some may have turned into shares, those, and what 1 grows to by their expiries [positions, 1]."""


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
        sums = {"book": dict.fromkeys(group_of, 0), "part": parts, "group": group_of}
        self._counts = {"book": 1, "part": max(parts.values(), default=-1) + 1, "group": len(groups)}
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
            if (
                layout.is_lognormal
                and not batch.instruments[0].pays_early
                and batch.instruments[0].sees_cash_dividends(model, time)
            ):
                layout.steps = DividendBridges(batch, model, time, elapsed, self._paths, own, dtype, device)
            discounts = torch.exp(-model.interest(time + elapsed, batch.expiries()))
            weights = (-scale * batch.units * discounts).to(device, dtype)
            targets = {by: torch.tensor([to[at] for at in batch.members], device=device) for by, to in sums.items()}
            contract = batch.contract(dtype, device)
            is_fused = weights.is_cpu and has_kernel(contract, layout)
            fused = FusedPayoffs(contract, layout, rows, weights) if is_fused else None
            chances = [deliveries(item, model, time, states) for item in batch.instruments]
            delivered = None
            if any(chances):
                delivered = Delivered(batch.assets[0], chances, device), (1 / discounts)[:, None].to(device)
            self._batches.append(_PathBatch(batch, contract, layout, weights, fused, targets, delivered))
            width = len(batch) * len(batch.instruments[0].dates())
            self.width = max(self.width, width // _KERNEL_SAVING if is_fused else width)

    @property
    def is_fused(self) -> bool:
        return all(item.fused is not None for item in self._batches)

    def losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        """The positions' sum [scenarios, samples], given `scenarios` [scenarios, factors]."""
        return self._sums(scenarios, samples, noise, "book")[0]

    def split_losses(self, scenarios: Tensor, samples: int, noise: Noise, *, by_group: bool = False) -> Tensor:
        """Each part [parts, scenarios, samples], or each group."""
        return self._sums(scenarios, samples, noise, "group" if by_group else "part")

    def _sums(self, scenarios: Tensor, samples: int, noise: Noise, by: str) -> Tensor:
        columns = scenarios.T.unsqueeze(-1)
        simulated = self._paths.sample(columns, samples, noise)
        lone = self._batches[0].fused if len(self._batches) == len(simulated) == self._counts[by] == 1 else None
        if lone is not None and lone.overwrite(simulated):
            return simulated
        total = scenarios.new_zeros(self._counts[by], len(scenarios), samples, dtype=self._dtype)
        for item in self._batches:
            path = FuturePath(item.layout, columns, simulated, item is self._batches[-1])
            if item.fused is not None and item.fused.add(path, total, item.targets[by]):
                continue
            payoffs = item.batch.checked("payoff", item.contract.payoff(path), len(scenarios), samples).to(self._dtype)
            if item.delivered is not None:
                alive, value = item.delivered[0](scenarios.T)
                payoffs = (alive[..., None] * payoffs + (value * item.delivered[1])[..., None]).to(self._dtype)
            if len(total) > 1:
                total.index_add_(0, item.targets[by], payoffs * item.weights.view(-1, 1, 1))
            elif len(payoffs) > 1:
                total.view(-1).addmv_(payoffs.flatten(1).T, item.weights)
            else:
                total.addcmul_(payoffs, item.weights)
        return total
