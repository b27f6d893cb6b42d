"""Exact Greeks of positions with a closed form."""

from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

from torchrisk.pricing.batches import Batch
from torchrisk.pricing.derivatives import Bumps, by_autograd, by_differences, rate_names, rate_shapes
from torchrisk.pricing.layout import BookLayout
from torchrisk.pricing.positions import BatchTables, Everything, Positions

_BUMP = 1e-4


class FormulaGreeks:
    def __init__(self, batch: Batch, layout: BookLayout, names: Collection[str], *, is_bumped: bool) -> None:
        self.members, self.legs, self._is_bumped = batch.members, len(batch.assets), is_bumped
        self._tables = tables = BatchTables(batch, layout.model, layout.states, torch.float64, layout.device)
        # The interest and dividends that a holding has earned are past, and do not move with the rate or the day.
        self._is_holding = not len(batch.dates)
        ends = torch.cat([batch.dates[batch.past_dates :], tables.expiries[None]]).clamp(layout.time + 1e-6, 1e3)
        left, shapes = ends[-1] - layout.time, rate_shapes(tables.model)
        added = [
            shapes[name].interest(ends[-1].numpy()) - shapes[name].interest(layout.time) for name in rate_names(names)
        ]
        self._shares = (
            torch.stack([left, *map(torch.from_numpy, added)])[1:].div(left)[..., None, None].to(layout.device)
        )
        """What each change of the curve adds to the mean rate."""
        # As time passes, the mean rate loses the first of its forward rates.
        drift = (
            tables.model.forward_rates(layout.time, ends[-1]) - tables.model.forward_rates(layout.time, layout.time)
        ) / left
        self._drift, self._room = (own.view(-1, 1, 1).to(layout.device) for own in (drift, ends[0] - layout.time))

    def __call__(self, factors: Tensor, normals: Tensor, names: Collection[str]) -> dict[str, Tensor]:
        positions = Positions(self._tables, Everything(factors))
        market, shape = positions.market(), (len(self.members), factors.shape[1], 1)
        spots = torch.stack(market.spots) if market.spots else factors.new_ones(0, *shape)

        def value(bumps: Bumps) -> Tensor:
            moved = market if bumps.along is None else replace(market, spots=tuple(spots * bumps.along.exp()))
            if bumps.vol is not None and not self._is_holding:
                moved = replace(moved, vols=tuple(vol + bump for vol, bump in zip(market.vols, bumps.vol, strict=True)))
            if bumps.rate is not None and not self._is_holding:
                moved = replace(moved, rate=moved.rate + (self._shares * bumps.rate).sum(dim=0))
            if bumps.time is not None and not self._is_holding:
                moved = replace(moved, rate=moved.rate + self._drift * bumps.time[0], elapsed=bumps.time[0])
            return positions.closed_form(moved).expand(shape)[..., 0]

        wanted = [name for name in names if market.spots or name not in ("delta", "gamma", "vega")]
        if self._is_bumped:
            return by_differences(value, spots, wanted, _BUMP, self._room)
        return by_autograd(value, spots, wanted, "along", "along")
