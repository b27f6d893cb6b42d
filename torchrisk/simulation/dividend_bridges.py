"""The steps in which a barrier is watched when its asset pays cash dividends."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrisk.models import Futures, Model, Strand
from torchrisk.simulation.batches import Batch
from torchrisk.tensors import LOG2_E, Rows
from torchrisk.times import INSTANT


class DividendBridges:
    """Between ex-dates a price is GBM, so each step is a Brownian bridge up to the price before the dividend.

    Each date is followed by a step of no length, which sees whether the fall itself went past the barrier.
    `strands` numbers each position's among the `paths`.
    """

    def __init__(
        self,
        batch: Batch,
        model: Model,
        time: float,
        elapsed: float,
        paths: Futures,
        strands: Sequence[int],
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self._positions, self._legs = len(batch), list[tuple[Rows, list[Tensor]]]()
        for assets, vols in zip(batch.assets, batch.vols(model), strict=True):
            steps = []
            for item, asset, strand in zip(batch.instruments, assets, strands, strict=True):
                own = Strand((asset,), tuple(item.dates()[batch.past_dates :])).with_ex_dates(model, time)
                amounts = own.amounts(model, time)
                paid = [0.0] * len(own.dates) if amounts is None else amounts[:, 0].tolist()
                dates = [
                    (paths.row(strand, asset, date), date, amount) for date, amount in zip(own.dates, paid, strict=True)
                ]
                steps.append([step for row, date, amount in dates for step in ((row, date, amount), (row, date, 0.0))])
            most = max(map(len, steps))
            table = torch.tensor([own + own[-1:] * (most - len(own)) for own in steps], dtype=torch.float64)
            rows, ends, amounts = table.permute(2, 1, 0)
            starts = torch.cat([torch.full_like(ends[:1], time), ends[:-1]])
            lengths = ends - starts - elapsed * (starts == time)
            rates = -2 * LOG2_E / (vols**2 * lengths).clamp(min=1e-24)
            terms = starts, ends, amounts.to(dtype), rates.to(dtype)
            picked = Rows(rows.flatten().long().tolist(), device)
            self._legs.append((picked, [own[..., None, None].to(device) for own in terms]))

    def __call__(
        self, leg: int, start: Tensor, simulated: Tensor, scale: Tensor | None, since: float, until: float | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each step's first and last price, -2 / its variance in base 2, and whether it is in the window.

        All broadcast to [steps, positions, scenarios, samples]. `start` [positions, scenarios, 1] is the first price.
        """
        rows, (starts, ends, amounts, rates) = self._legs[leg]
        prices = rows(simulated).unflatten(0, (-1, self._positions))
        before = torch.cat([start.to(prices.dtype).expand_as(prices[0])[None], prices[:-1]])
        rates = rates if scale is None else (rates / (scale**2).clamp(min=1e-12)).to(rates.dtype)
        is_watched = (starts >= since - INSTANT) & (ends <= (math.inf if until is None else until + INSTANT))
        return before, prices + amounts, rates, is_watched
