"""Values positions by risk-neutral simulation."""

from collections.abc import Iterable, Iterator, Mapping

import torch
from torch import Tensor

from torchrisk.instruments import Instrument, Portfolio
from torchrisk.models import GBM, RiskNeutral, Strand
from torchrisk.noise import Noise
from torchrisk.simulation.batches import Batch, StateColumns, batches
from torchrisk.simulation.future_paths import FutureLayout, FuturePath


class PathPricer:
    """Samples of minus the value at `time` of some positions: their share of the loss.

    `parts` maps each position's number to its part. Positions on the same symbols share paths, so
    hedges cancel. Other positions get independent paths: a value is a mean, so it needs no correlation
    between them, and their noise diversifies (Gordy and Juneja, section 2.6).
    """

    def __init__(
        self,
        model: GBM,
        portfolio: Portfolio,
        parts: Mapping[int, int],
        time: float,
        states: StateColumns,
        dtype: torch.dtype,
        device: torch.device,
        *,
        smooth_first: bool = False,
    ) -> None:
        self._dtype = dtype
        self._parts = max(parts.values(), default=-1) + 1
        strands = _strands((portfolio.positions[member].instrument for member in parts), model, time)
        numbers = {strand.assets: number for number, strand in enumerate(strands)}
        self._paths = RiskNeutral(model, time, strands, dtype, device, smooth_first=smooth_first)
        self._batches: list[tuple[Batch, Instrument, FutureLayout, Tensor, Tensor]] = []
        widest = 0
        for batch in batches(portfolio, parts, model, time):
            own = [numbers[_asset_set(instrument, model)] for instrument in batch.instruments]
            dates = list(zip(*(item.dates()[batch.past_dates :] for item in batch.instruments), strict=True))
            rows = [[list(map(self._paths.row, own, leg, date)) for date in dates] for leg in batch.assets]
            layout = FutureLayout(batch, rows, model, time, states, dtype, device)
            weights = -batch.units * torch.exp(-model.rate * (batch.expiries() - time))
            targets = torch.tensor([parts[member] for member in batch.members], device=device)
            self._batches.append((batch, batch.contract(dtype, device), layout, weights.to(device, dtype), targets))
            widest = max(widest, len(batch) * len(batch.instruments[0].dates()))
        self.width = max(self._paths.rows, widest, 1)

    def losses(self, factors: Tensor, samples: int, noise: Noise) -> Tensor:
        """All parts' sum [scenarios, samples], given `factors` [factors, scenarios]."""
        total: Tensor | None = None
        for payoffs, weights, _ in self._payoffs(factors, samples, noise):
            flat = payoffs.flatten(1)
            if total is not None:
                total.addmv_(flat.T, weights)
            elif len(weights) > 1 or len(self._batches) > 1 or samples == 1 or flat.requires_grad:
                total = weights @ flat
            else:  # A lone position: nothing else will read its payoffs.
                total = flat.contiguous().mul_(weights)
        if total is None:
            return factors.new_zeros(factors.shape[1], samples, dtype=self._dtype)
        return total.view(-1, samples)

    def part_losses(self, factors: Tensor, samples: int, noise: Noise) -> Tensor:
        """Each part [parts, scenarios, samples]."""
        total = factors.new_zeros(self._parts, factors.shape[1], samples, dtype=self._dtype)
        for payoffs, weights, targets in self._payoffs(factors, samples, noise):
            total.index_add_(0, targets, payoffs * weights.view(-1, 1, 1))
        return total

    def _payoffs(self, factors: Tensor, samples: int, noise: Noise) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each batch: payoffs [positions, scenarios, samples], their weights and their parts."""
        columns = factors.unsqueeze(-1)
        simulated = self._paths.sample(self._paths.medians(columns), samples, noise)
        for batch, contract, layout, weights, targets in self._batches:
            payoffs = contract.payoff(FuturePath(layout, columns, simulated, batch is self._batches[-1][0]))
            yield batch.checked("payoff", payoffs, factors.shape[1], samples).to(self._dtype), weights, targets


def _asset_set(instrument: Instrument, model: GBM) -> tuple[int, ...]:
    return tuple(sorted(map(model.index, instrument.symbols)))


def _strands(instruments: Iterable[Instrument], model: GBM, time: float) -> list[Strand]:
    dates: dict[tuple[int, ...], set[float]] = {}
    for instrument in instruments:
        dates.setdefault(_asset_set(instrument, model), set()).update(instrument.dates()[instrument.past_dates(time) :])
    return [Strand(assets, tuple(sorted(times))) for assets, times in dates.items()]
