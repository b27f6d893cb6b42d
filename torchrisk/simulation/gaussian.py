"""The Gaussian toy problem of Broadie, Du and Moallemi's slides on sequential sampling."""

import torch
from torch import Tensor

from torchrisk.errors import number, one_of
from torchrisk.noise import Noise
from torchrisk.proxies.parts import Part
from torchrisk.simulation.devices import resolve_device, resolve_dtype
from torchrisk.simulation.portfolio_problem import PRICING


class GaussianProblem:
    """A normal loss of deviation `loss_std`, seen through normal noise of deviation `noise_std`.

    With `pricing` "auto" the loss is seen exactly.
    """

    value = 0.0
    width = 1
    scenario_width = 1

    def __init__(
        self,
        loss_std: float = 1.0,
        noise_std: float = 5.0,
        *,
        pricing: str = "simulate",
        device: str | torch.device = "auto",
        dtype: str | torch.dtype = "float32",
    ) -> None:
        self.loss_std = number("loss_std", loss_std, least=0)
        self.noise_std = number("noise_std", noise_std, least=0)
        self.parts = [Part((0,))] if one_of("pricing", pricing, PRICING) == "simulate" else []
        self.device, self.dtype = resolve_device(device), resolve_dtype(dtype)

    def scenarios(self, count: int, noise: Noise) -> Tensor:
        return noise.normals(1, count).mul_(self.loss_std).T

    def inner_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        if not self.parts:
            return scenarios.expand(-1, samples)
        return noise.normals(1, len(scenarios), samples)[0].mul_(self.noise_std).add_(scenarios)

    def known_loss(self, scenarios: Tensor) -> Tensor:
        return scenarios[:, 0].double() * (not self.parts)

    def simulated_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        return (
            self.inner_losses(scenarios, samples, noise) if self.parts else scenarios.new_zeros(len(scenarios), samples)
        )

    def part_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        return self.simulated_losses(scenarios, samples, noise)[None][: len(self.parts)]
