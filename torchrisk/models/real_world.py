"""Real-world paths from today to the horizon."""

import bisect
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.models.base import Model
from torchrisk.models.dividends import after_dividends, amounts_on
from torchrisk.models.moving_vols import VolMoves
from torchrisk.models.walk import Walk, bridge_extremes, root_among
from torchrisk.noise import Noise
from torchrisk.tensors import exp
from torchrisk.times import INSTANT


@dataclass(frozen=True)
class History:
    """What happened up to the horizon. The extremes have the noise's dtype, and the rest is float64."""

    final: Tensor
    """Prices at the horizon [assets, scenarios]."""
    returns: Tensor
    """Log returns since today [times, traced, scenarios]."""
    lows: Tensor
    """The least log return within each step [times - 1, watched, scenarios]."""
    highs: Tensor
    """The greatest, likewise."""
    variances: Tensor
    """The other factors at the horizon: Heston variances, or the scales of implied vols [factors, scenarios]."""


class RealWorld:
    """Draws every asset's price at the horizon first, then bridges back for those whose path matters.

    `traced` assets get prices at `dates`. `watched` assets are traced too, and get each step's extremes.
    Those are exact for GBM. A model with other dynamics is walked forward instead. Cash dividends are taken off
    afterwards. Times count from `start`, and prices move by the model's clock if it has one.
    """

    def __init__(
        self,
        model: Model,
        horizon: float,
        dates: Iterable[float],
        traced: Sequence[int],
        watched: Sequence[int],
        device: torch.device,
        start: float = 0.0,
    ) -> None:
        paying = (asset for asset, schedule in enumerate(model.schedules) if schedule)
        paid = {
            asset: [(time - start, amount) for time, amount in own]
            for asset in paying
            if (own := model.cash_dividends(asset, start, start + horizon))
        }
        self.times = _grid(horizon, [*dates, *(time for own in paid.values() for time, _ in own)])
        self.traced = list(dict.fromkeys([*watched, *paid, *traced]))
        self._amounts = None
        if paid:
            amounts = [amounts_on(self.times[1:], paid.get(asset, ())) for asset in dict.fromkeys([*watched, *paid])]
            self._amounts = torch.tensor(amounts, dtype=torch.float64).T[..., None].to(device)
        clock = model.clock
        self._clock = self.times if clock is None else [clock(start + time) - clock(start) for time in self.times]
        horizon = self._clock[-1]
        self._watched = len(watched)
        self._device = device
        self._spot = model.spot[:, None].to(device)
        self._vol = model.vol[:, None].to(device)
        self._growth = (model.drift - model.vol**2 / 2)[:, None].to(device)
        self._traced = torch.tensor(self.traced, dtype=torch.long, device=device)
        assets = range(len(model.symbols))
        self._root, self._traced_root, self._watched_root = (
            root_among(model, rows, torch.float64, device) for rows in (assets, self.traced, watched)
        )
        steps = torch.tensor(self._clock, dtype=torch.float64).diff()
        self._spreads = (steps[:, None] * model.vol[list(watched)] ** 2).unsqueeze(-1).to(device)
        self._variances = model.today[len(assets) :, None].to(device)
        self._law = None if model.law is None else model.law.sampler(model, horizon, device)
        self._vol_moves = VolMoves(model, horizon, device) if model.vol_columns else None
        self._walk = None
        if not model.is_lognormal:
            if model.law is not None:
                raise InputError("Heston and Merton assets bring their own scenarios, and mix with no other law")
            self._walk = Walk(model, assets, watched, self._clock, model.drift, torch.float64, device)

    @property
    def width(self) -> int:
        """Numbers held for each scenario."""
        held = (len(self._spot) + 3 * len(self._variances) * (self._walk is None)) * (
            1 if self._walk is None else 8 + len(self.times)
        )
        return held + len(self.times) * (len(self.traced) + 2 * self._watched)

    def time_index(self, time: float) -> int:
        """The place in `times` of one of the dates."""
        return bisect.bisect_left(self.times, time - INSTANT)

    def sample(self, count: int, noise: Noise, factors: Tensor | None = None) -> History:
        """Paths from today's prices and variances, or from those in `factors` [factors, scenarios]."""
        assets = len(self._spot)
        spot = self._spot if factors is None else factors[:assets]
        variances = self._variances.expand(-1, count) if factors is None else factors[assets:][: len(self._variances)]
        history = self._without_dividends(count, noise, spot, variances)
        if self._amounts is None:
            return history
        paying = self._traced[: self._amounts.shape[1]]
        first, watched = spot.index_select(0, paying), torch.arange(self._watched, device=self._device)
        path = history.returns[1:, : len(paying)], history.lows, history.highs
        own, lows, highs = after_dividends(*path, self._amounts / first, watched)
        returns = history.returns.clone() if history.returns.requires_grad else history.returns
        returns[1:, : len(paying)] = own
        final = history.final.index_copy(0, paying, exp(own[-1]) * first)
        return History(final, returns, lows, highs, history.variances)

    def _without_dividends(self, count: int, noise: Noise, spot: Tensor, variances: Tensor) -> History:
        assets, horizon = len(self._spot), self._clock[-1]
        if self._walk is not None:
            strides = self._walk.sample(variances.detach(), [count], noise)
            path = [stride.returns.index_select(0, self._traced) for stride in strides]
            lows, highs = (torch.stack([stride[side] for stride in strides]) for side in (1, 2))
            returns = torch.stack([torch.zeros_like(path[0]), *path])
            return History(exp(strides[-1].returns) * spot, returns, lows, highs, strides[-1].variances)
        if self._law is None:
            shocks = _normals(noise, assets, count, self._root)
            final = shocks.mul_(self._vol * math.sqrt(horizon)).add_(self._growth * horizon)
        else:
            final = self._law(count, noise)
        if self._vol_moves is not None:
            variances = variances * self._vol_moves(final, noise)
        returns = self._bridge(final.index_select(0, self._traced), noise)
        return History(exp(final).mul_(spot), returns, *self._extremes(returns, noise), variances)

    def _bridge(self, final: Tensor, noise: Noise) -> Tensor:
        """Log returns [times, traced, scenarios] that end at `final` [traced, scenarios]."""
        horizon, vol = self._clock[-1], self._vol.index_select(0, self._traced)
        path = [torch.zeros_like(final)]
        for before, now in zip(self._clock[:-2], self._clock[1:-1], strict=True):
            share = (now - before) / (horizon - before)
            shocks = _normals(noise, len(final), final.shape[1], self._traced_root)
            path.append(shocks.mul_(vol * math.sqrt(share * (horizon - now))).add_(path[-1].lerp(final, share)))
        return torch.stack([*path, final])

    def _extremes(self, returns: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
        """Each step's least and greatest log return, each from its exact law given the step's ends.

        One normal drives both, and the assets' normals have their correlation. That ties them together
        only roughly, which is why several barriers call for several steps.
        """
        if not self._watched:
            return returns[1:, :0], returns[1:, :0]
        shocks = noise.normals((len(self.times) - 1) * self._watched, returns.shape[2]).unflatten(
            0, (-1, self._watched)
        )
        if self._watched_root is not None:
            shocks = self._watched_root.to(shocks.dtype) @ shocks
        returns = returns[:, : self._watched].to(shocks.dtype)
        return bridge_extremes(returns[:-1], returns[1:], self._spreads.to(shocks.dtype), shocks)


def _normals(noise: Noise, assets: int, count: int, root: Tensor | None) -> Tensor:
    normals = noise.normals(assets, count).double()
    return normals if root is None else root @ normals


def _grid(horizon: float, dates: Iterable[float]) -> list[float]:
    """Today, the distinct `dates` strictly inside, and the horizon."""
    times = [0.0]
    for date in sorted(dates):
        if times[-1] + INSTANT < date < horizon - INSTANT:
            times.append(date)
    return [*times, horizon]
