"""pfhedge's path generators in float32, on all of torch's threads, with the payoffs in torch.

Its steps are even, so a first step of another length is a call of its own.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from pfhedge.stochastic import generate_geometric_brownian, generate_heston
from torch import Tensor

from peers import books as b


def _in_blocks(
    payoff: Callable[[Tensor], Tensor], width: int, scenarios: np.ndarray, inner: int, seed: int
) -> np.ndarray:
    """`payoff` takes a scenario for each path [paths, columns]."""
    torch.manual_seed(seed)
    blocks = torch.from_numpy(scenarios).float().split(max(2**19 // (width * inner), 1))
    return (
        torch.cat([payoff(rows.repeat_interleave(inner, 0)).view(-1, inner).mean(1) for rows in blocks])
        .double()
        .numpy()
    )


def _paths(starts: Tensor, vol: float, rate: float, steps: np.ndarray) -> Tensor:
    """Prices [*starts, steps]."""
    first = generate_geometric_brownian(starts.numel(), 2, (1.0,), vol, rate, steps[0])[:, 1:].mul_(
        starts.reshape(-1, 1)
    )
    if len(steps) > 1:
        first = generate_geometric_brownian(starts.numel(), len(steps), (1.0,), vol, rate, steps[1]).mul_(first)
    return first.view(*starts.shape, -1)


def put(scenarios: np.ndarray, inner: int, seed: int) -> np.ndarray:
    def payoff(rows: Tensor) -> Tensor:
        return (b.PUT_STRIKE - _paths(rows[:, 0], b.VOL, b.RATE, [b.PUT_LEFT])[:, 0]).relu_()

    return math.exp(-b.RATE * b.PUT_LEFT) * _in_blocks(payoff, 2, scenarios, inner, seed)


def barrier(scenarios: np.ndarray, inner: int, seed: int) -> np.ndarray:
    def payoff(rows: Tensor) -> Tensor:
        last = _paths(rows[:, 0], b.VOL, b.RATE, [b.BARRIER_LEFT])[:, 0]
        total, ends = torch.zeros_like(last), (rows[:, 0].log(), last.log())
        for quantity, strike, level in b.BARRIERS:
            near, far = ((end - math.log(level)).relu_() for end in ends)
            touch = near.mul_(far).mul_(-2 / (b.VOL**2 * b.BARRIER_LEFT)).clamp_(min=-40).exp_().sub_(1)
            total.addcmul_(touch, (strike - last).relu_(), value=-quantity)
        return total

    return math.exp(-b.RATE * b.BARRIER_LEFT) * _in_blocks(payoff, 2, scenarios, inner, seed)


def asian(scenarios: np.ndarray, inner: int, seed: int) -> np.ndarray:
    def payoff(rows: Tensor) -> Tensor:
        return (_paths(rows[:, 0], b.VOL, b.RATE, b.ASIAN_STEPS).mean(dim=1) - b.ASIAN_STRIKE).relu_()

    return math.exp(-b.RATE * b.ASIAN_STEPS.sum()) * _in_blocks(payoff, 12, scenarios, inner, seed)


def heston(scenarios: np.ndarray, inner: int, seed: int) -> np.ndarray:
    def payoff(rows: Tensor) -> Tensor:
        terms = b.KAPPA, b.THETA, b.ETA, b.RHO, b.PUT_LEFT / b.HESTON_STEPS
        last = generate_heston(len(rows), b.HESTON_STEPS + 1, (rows[:, 0], rows[:, 1]), *terms).spot[:, -1]
        return (b.PUT_STRIKE - last * math.exp(b.RATE * b.PUT_LEFT)).relu_()

    return math.exp(-b.RATE * b.PUT_LEFT) * _in_blocks(payoff, 24, scenarios, inner, seed)


def himalayan(scenarios: np.ndarray, inner: int, seed: int) -> np.ndarray:
    def payoff(rows: Tensor) -> Tensor:
        total, left = torch.zeros(len(rows)), torch.ones_like(rows.T)
        for date in _paths(rows.T / 100, b.HIMALAYAN_VOL, b.WIDE_RATE, b.HIMALAYAN_STEPS).unbind(-1):
            best = (returns := date * left).amax(dim=0)
            total, left = total + (best - 1).relu_(), left * (returns != best)
        return total

    return math.exp(-b.WIDE_RATE * b.HIMALAYAN_STEPS.sum()) * _in_blocks(payoff, 25, scenarios, inner, seed)


def ex100(scenarios: np.ndarray, inner: int, seed: int) -> np.ndarray:
    def payoff(rows: Tensor) -> Tensor:
        groups = zip(rows.split([30, 40, 30], dim=1), (0.5, 0.3, 0.1), strict=True)
        return sum(
            _paths(own, vol, b.WIDE_RATE, [b.STRADDLE_LEFT]).sub_(100).abs_().sum(dim=(1, 2)) for own, vol in groups
        )

    return -10 * math.exp(-b.WIDE_RATE * b.STRADDLE_LEFT) * _in_blocks(payoff, 100, scenarios, inner, seed)
