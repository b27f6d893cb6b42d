"""The toy problem of Giles and Haji-Ali's work on multilevel nested simulation."""

import math

import torch
from torch import Tensor

from torchrisk.errors import one_of, probability
from torchrisk.noise import Noise
from torchrisk.proxies.parts import Part
from torchrisk.simulation.devices import resolve_device, resolve_dtype
from torchrisk.simulation.portfolio_problem import PRICING


class QuadraticProblem:
    """A delta-hedged book in miniature: short the square of a Brownian motion at time 1, until the `horizon` t.

    The scenario Y is the motion at t in its own deviations, and the loss is t (Y^2 - 1). An inner sample is the
    payoff from Y less that from a fresh scenario, on one path. With `pricing` "auto" the loss is seen exactly.
    """

    value = -1.0
    width = 2
    scenario_width = 1
    scenario_cost = 10.0

    def __init__(
        self,
        horizon: float = 0.02,
        *,
        pricing: str = "simulate",
        device: str | torch.device = "auto",
        dtype: str | torch.dtype = "float32",
    ) -> None:
        self.horizon = probability("the horizon of the quadratic problem", horizon)
        self.parts = [Part((0,))] if one_of("pricing", pricing, PRICING) == "simulate" else []
        self.device, self.dtype = resolve_device(device), resolve_dtype(dtype)

    def scenarios(self, count: int, noise: Noise) -> Tensor:
        return noise.normals(1, count).T

    def inner_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        return self.known_loss(scenarios)[:, None] + self.simulated_losses(scenarios, samples, noise)

    def inner_variances(self, scenarios: Tensor) -> Tensor:
        return 2 * self.horizon**2 + 4 * self.horizon * (1 - self.horizon) * (scenarios[:, 0].double() ** 2 + 1)

    def known_loss(self, scenarios: Tensor) -> Tensor:
        return self.horizon * (scenarios[:, 0].double() ** 2 - 1) * (not self.parts)

    def simulated_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        if not self.parts:
            return scenarios.new_zeros(len(scenarios), samples)
        fresh, path = noise.normals(2, len(scenarios), samples)
        # A difference of squares, as a product.
        total = path.mul_(2 * math.sqrt(1 / self.horizon - 1)).add_(fresh).add_(scenarios)
        return fresh.sub_(scenarios).mul_(total).mul_(-self.horizon)

    def part_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        return self.simulated_losses(scenarios, samples, noise)[None][: len(self.parts)]
