"""Initial margin: the 99% quantile of a netting set's gain over the margin period, given the market at its start.

The log of the gain's mean size is regressed on the set's value and on the three factors that move it most. The margin
is that size times the quantile of the gain over it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

LEVEL = 0.99
MULTIPLES = (0.6, 0.8, 0.9, 1.0, 1.1, 1.25, 1.6)
"""Of the margin. How often fresh gains pass each of them corrects it."""
BUCKETS = ("low", "middle", "high")
"""Thirds of the paths, by the set's value."""
_FACTORS, _ROUNDS, _MOST_DEVIATIONS, _MOST_RATIO = 3, 10, 4.0, 30.0


class Margin(NamedTuple):
    """One date's. The first axis of each is the sets."""

    factors: Tensor
    centres: Tensor
    scales: Tensor
    """These two standardise the value and the factors."""
    thirds: Tensor
    coefficients: Tensor
    bounds: Tensor
    """Of the log size."""

    def __call__(self, values: Tensor, factors: Tensor) -> Tensor:
        """From `values` [sets, paths] and `factors` [factors, paths]. A set with no trade left has none."""
        logs = (self.coefficients @ self._features(values, factors))[:, 0]
        return logs.clamp(self.bounds[:, :1], self.bounds[:, 1:]).exp() * (values != 0)

    def tests(self, values: Tensor, gains: Tensor, margins: Tensor, scrambles: int = 1) -> Tensor:
        """Shares of paths: with a margin, past each of `MULTIPLES`, in each bucket, and past it there.

        They are [sets, tests, scrambles], for paths of so many `scrambles` that take turns.
        """
        is_live, buckets = margins > 0, (values > self.thirds[:, :1]).long() + (values > self.thirds[:, 1:])
        rows = [is_live, *(is_live & (gains > own * margins) for own in MULTIPLES)]
        inside = [is_live & (buckets == at) for at in range(len(BUCKETS))]
        passed = torch.stack([*rows, *inside, *(own & (gains > margins) for own in inside)], dim=1)
        return passed.unflatten(2, (-1, scrambles)).sum(dim=2) / (values.shape[1] // scrambles)

    @classmethod
    def fitted(cls, values: Tensor, gains: Tensor, factors: Tensor, moves: Tensor) -> "Margin":
        """`moves` [factors, paths] are the factors' own changes over the period."""
        live = (values != 0).double()
        count = live.sum(dim=1, keepdim=True).clamp(min=1)
        squares = (moves - moves.mean(dim=1, keepdim=True)) ** 2
        ties = gains.abs() @ (squares / squares.mean(dim=1, keepdim=True).clamp(min=1e-300) - 1).T
        chosen = ties.topk(min(_FACTORS, len(factors)), dim=1).indices
        inputs = torch.cat([values[:, None], factors[chosen]], dim=1)
        centres = (inputs @ live[..., None]) / count[..., None]
        scales = (((inputs - centres) ** 2 @ live[..., None]) / count[..., None]).sqrt()
        scales = torch.where(scales > 1e-9 * centres.abs(), scales, torch.inf)
        thirds = values.where(live > 0, torch.nan).nanquantile(values.new_tensor([1 / 3, 2 / 3]), dim=1).T.nan_to_num()
        margin = cls(chosen, centres, scales, thirds, values, values)
        features = margin._features(values, factors) * live[:, None]
        gram = features @ features.transpose(1, 2)
        inverse = torch.linalg.inv(
            gram + 1e-4 * count[..., None] * torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
        )
        usual = ((gains.abs() * live).sum(dim=1, keepdim=True) / count).clamp(min=1e-300)
        coefficients = torch.zeros_like(gram[:, :1])
        for _ in range(_ROUNDS):
            ratios = (gains.abs() / usual * (-(coefficients @ features)[:, 0]).exp()).clamp(max=_MOST_RATIO)
            step = (ratios - 1)[:, None] @ features.transpose(1, 2) @ inverse
            coefficients = coefficients + step / (
                (step @ features).square().mean(dim=2, keepdim=True).sqrt() * 2
            ).clamp(min=1)
        logs = (coefficients @ features)[:, 0]
        level = (gains * (-logs).exp()).where(live > 0, torch.nan).nanquantile(LEVEL, dim=1, keepdim=True)
        level = level.nan_to_num().clamp(min=1e-300).log()
        coefficients[:, :, 0] += level
        return margin._replace(
            coefficients=coefficients, bounds=torch.cat(logs.aminmax(dim=1, keepdim=True), 1) + level
        )

    def _features(self, values: Tensor, factors: Tensor) -> Tensor:
        inputs = (torch.cat([values[:, None], factors[self.factors]], dim=1) - self.centres) / self.scales
        inputs = inputs.clamp(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        hinges = ((inputs[:, :1] - knot).relu() for knot in (-0.7, 0.0, 0.7))
        return torch.cat([torch.ones_like(inputs[:, :1]), inputs, inputs[:, 1:] ** 2, *hinges], dim=1)
