"""Derivatives of a batch of positions, by autograd through their own closed forms or payoffs.

Each position gets its own copy of the parameters in each scenario, so one backward pass gives every
position's derivative in every scenario, and one more for each of its symbols gives the second derivatives.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.models.correlation import square_root
from torchrisk.models.risk_neutral import smoothing_matrix
from torchrisk.simulation.batches import Batch
from torchrisk.simulation.formula_pricer import FormulaBatch
from torchrisk.simulation.future_paths import FutureLayout, FuturePath
from torchrisk.simulation.layout import BookLayout
from torchrisk.tensors import LOG2_E, Rows, exp

GREEKS = ("value", "delta", "gamma", "vega", "theta", "rho")


class Bumps(NamedTuple):
    """Zeros to differentiate by: [symbols, positions, scenarios, 1], or without symbols for the last two."""

    along: Tensor
    """Of the log price, carrying the path with it."""
    across: Tensor
    """Of the log price, leaving the path where it is and changing its likelihood."""
    vol: Tensor
    time: Tensor
    rate: Tensor


def differentiate(
    value: Callable[[Bumps], Tensor], spots: Tensor, names: Collection[str], first: str, second: str
) -> dict[str, Tensor]:
    """The named Greeks of `value` [positions, scenarios], with any symbol axes in front.

    `spots` is [symbols, positions, scenarios, 1]. Delta is by the bump `first`, and gamma by that and then `second`.
    """
    by_name = {"delta": [first], "gamma": [first, second], "vega": ["vol"], "theta": ["time"], "rho": ["rate"]}
    active = list(dict.fromkeys(bump for name in names for bump in by_name.get(name, ())))
    shapes = [spots.shape] * 3 + [spots.shape[1:]] * 2
    zeros = (
        spots.new_zeros(shape).requires_grad_(name in active) for name, shape in zip(Bumps._fields, shapes, strict=True)
    )
    bumps, prices = Bumps(*zeros), spots[..., 0]

    def gradients(output: Tensor, wanted: Sequence[str], *, again: bool) -> list[Tensor]:
        inputs = [getattr(bumps, name) for name in wanted]
        if not output.requires_grad:
            return [torch.zeros_like(tensor[..., 0]) for tensor in inputs]
        found = torch.autograd.grad(output.sum(), inputs, retain_graph=True, create_graph=again, materialize_grads=True)
        return [gradient[..., 0] for gradient in found]

    with torch.enable_grad():
        result = {"value": value(bumps)}
        slopes = dict(zip(active, gradients(result["value"], active, again="gamma" in names), strict=True))
        result |= {name: slopes[by_name[name][0]] for name in ("vega", "theta", "rho") if name in names}
        if first in slopes:
            result["delta"] = slopes[first] / prices
        if "gamma" in names:
            bends = torch.stack([gradients(slope, [second], again=False)[0] for slope in slopes[first]])
            diagonal = torch.diag_embed(slopes[first].movedim(0, -1), dim1=0, dim2=1)
            result["gamma"] = ((bends + bends.transpose(0, 1)) / 2 - diagonal) / (prices[:, None] * prices)
    return {name: result[name].detach() for name in names}


class FormulaGreeks:
    """Exact Greeks of positions with a closed form."""

    def __init__(self, batch: Batch, layout: BookLayout) -> None:
        self.batch = batch
        self._formula = FormulaBatch(batch, layout.model, layout.time, layout.states, layout.device)
        # The interest and dividends that a holding has earned are past, and do not move with the rate or the day.
        self._is_holding = len(batch.instruments[0].dates()) == 0

    def __call__(self, factors: Tensor, normals: Tensor, names: Collection[str]) -> dict[str, Tensor]:
        market = self._formula.market(factors)
        shape = len(self.batch), factors.shape[1], 1
        spots = torch.stack(market.spots) if market.spots else factors.new_ones(0, *shape)

        def value(bumps: Bumps) -> Tensor:
            bumped = replace(market, spots=tuple(spots * bumps.along.exp()))
            if not self._is_holding:
                vols = tuple(vol + bump for vol, bump in zip(market.vols, bumps.vol, strict=True))
                bumped = replace(bumped, vols=vols, rate=market.rate + bumps.rate, elapsed=bumps.time)
            return self.batch.checked("closed_form", self._formula.contract.closed_form(bumped), *shape[1:])[..., 0]

        wanted = [name for name in names if market.spots or name not in ("delta", "gamma", "vega")]
        return differentiate(value, spots, wanted, "along", "along")


class PathGreeks:
    """Unbiased samples of the Greeks of simulated positions. `rows` [symbols x dates x positions] picks their normals.

    A continuous payoff is differentiated along its path, and for gamma that derivative is differentiated
    through the first step's likelihood, since a kink has no second derivative. A payoff that jumps is
    differentiated through the whole path's likelihood. With `method` "plain" there is no likelihood, because
    a vol is zero or two symbols move as one, and both derivatives follow the path.
    """

    def __init__(self, batch: Batch, layout: BookLayout, rows: Sequence[int], method: str) -> None:
        model, device = layout.model, layout.device
        self.batch, self._method = batch, method
        dates = [[layout.time, *instrument.dates()[batch.past_dates :]] for instrument in batch.instruments]
        times = torch.tensor(dates, dtype=torch.float64).T[..., None, None]
        self._steps, self._rate = times.diff(dim=0).to(device), model.forward_rates(times[:-1], times[1:]).to(device)
        self._shape = len(batch.assets), len(self._steps), len(batch)
        places = torch.arange(len(rows)).view(self._shape).tolist()
        self._layout = FutureLayout(batch, places, model, layout.time, layout.states, torch.float64, device)
        self._contract = batch.contract(torch.float64, device)
        self._rows = Rows(rows, device)
        assets = torch.tensor(batch.assets)
        self._vols, self._dividends = (
            rows[:, None, :, None, None].to(device) for rows in (torch.stack(batch.vols(model)), model.dividend[assets])
        )
        correlations = model.correlation[assets.T[:, :, None], assets.T[:, None]]
        self._roots = square_root(correlations).to(device)
        self._precisions = torch.linalg.pinv(correlations, hermitian=True).to(device)
        smoothing = smoothing_matrix(len(self._steps))
        self._smoothing = None if smoothing is None else smoothing.to(device)

    @property
    def width(self) -> int:
        return self._shape[0] * self._shape[1] * self._shape[2]

    def __call__(self, factors: Tensor, normals: Tensor, names: Collection[str]) -> dict[str, Tensor]:
        """Means over the samples of `normals` [rows, scenarios or 1, samples]."""
        columns = factors.unsqueeze(-1)
        spots = torch.stack([rows(columns) for rows in self._layout.spots])
        shocks = self._rows(normals).unflatten(0, self._shape)
        if self._smoothing is not None:
            shocks = torch.einsum("de,lepnm->ldpnm", self._smoothing, shocks)
        shocks = self._mixed(self._roots, shocks)
        legs = zip(self._layout.vol_scales, self._vols, strict=True)
        today = torch.stack(torch.broadcast_tensors(*(scales.times(vols, columns) for scales, vols in legs)))
        is_jumping = self._method == "jumping"

        def value(bumps: Bumps) -> Tensor:
            steps = torch.cat([self._steps[:1] - bumps.time, self._steps[1:].expand(-1, *bumps.time.shape)])
            vols, rate = today + bumps.vol[:, None], self._rate + bumps.rate
            means, deviations = (rate - self._dividends - vols**2 / 2) * steps, vols * steps.clamp(min=1e-24).sqrt()
            moves = torch.addcmul(means, deviations, shocks)
            returns = moves.detach() if is_jumping else moves
            returns = returns.cumsum(dim=1) if len(steps) > 1 else returns
            starts = spots * bumps.along.exp()
            prices = exp(returns) * starts[:, None]
            bridge_rates = -2 * LOG2_E / (deviations**2).clamp(min=1e-24)
            path = FuturePath(
                self._layout, columns, prices.flatten(0, 2), False, 0, starts * bumps.across.exp(), bridge_rates
            )
            payoffs = self.batch.checked("payoff", self._contract.payoff(path), *prices.shape[-2:])
            if is_jumping:
                payoffs = payoffs * self._likelihood(moves.detach() - means, deviations, bumps.across)
            elif bumps.across.requires_grad:
                scores = self._mixed(self._precisions, shocks[:, :1])[:, 0] / deviations[:, 0].detach()
                payoffs = payoffs * (1 + (bumps.across * scores).sum(dim=0))
            return payoffs.mean(dim=-1) * exp(-(rate * steps).sum(dim=0))[..., 0]

        bumps = {"continuous": ("along", "across"), "jumping": ("across", "across"), "plain": ("along", "along")}
        return differentiate(value, spots, names, *bumps[self._method])

    def _likelihood(self, surprises: Tensor, deviations: Tensor, start: Tensor) -> Tensor:
        """The path's density under the bumps, over that without [positions, scenarios, samples]."""
        shocks = torch.cat([surprises[:, :1] - start[:, None], surprises[:, 1:]], dim=1) / deviations
        logs = -(shocks * self._mixed(self._precisions, shocks) / 2 + deviations.log()).sum(dim=(0, 1))
        return exp(logs - logs.detach())

    def _mixed(self, matrices: Tensor, shocks: Tensor) -> Tensor:
        """Each position's matrix, applied along the symbols of `shocks` [symbols, dates, positions, ...]."""
        return torch.einsum("plk,kdpnm->ldpnm", matrices, shocks) if self._shape[0] > 1 else shocks
