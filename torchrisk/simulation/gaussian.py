"""The Gaussian toy problems of the two papers on nested sampling."""

import math

import torch
from torch import Tensor

from torchrisk.errors import number, one_of, whole_number
from torchrisk.noise import Noise
from torchrisk.proxies.parts import Part
from torchrisk.simulation.devices import resolve_device, resolve_dtype
from torchrisk.simulation.portfolio_problem import PRICING


class GaussianProblem:
    """A normal loss of deviation `loss_std`, seen through normal noise of deviation `noise_std`.

    The defaults are those of Broadie, Du and Moallemi's slides. With `pricing` "auto" the loss is seen exactly.
    """

    value = 0.0
    width = 1
    scenario_width = 1
    scenario_cost = 1.0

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

    def inner_variances(self, scenarios: Tensor) -> Tensor:
        return scenarios.new_full((len(scenarios),), self.noise_std**2)

    def known_loss(self, scenarios: Tensor) -> Tensor:
        return scenarios[:, 0].double() * (not self.parts)

    def simulated_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        return (
            self.inner_losses(scenarios, samples, noise) if self.parts else scenarios.new_zeros(len(scenarios), samples)
        )

    def part_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        return self.simulated_losses(scenarios, samples, noise)[None][: len(self.parts)]


class GordyJunejaProblem(GaussianProblem):
    """Gordy and Juneja's book of equal `positions` (section 3), as the normal laws that it adds up to.

    Each position loses a common standard normal plus its own normal of deviation `idiosyncratic_std`, and
    is repriced with an error of deviation `pricing_error_std`. As in the paper, a scenario costs nothing.
    """

    scenario_cost = 0.0

    def __init__(
        self,
        positions: int = 100,
        idiosyncratic_std: float = 3.0,
        pricing_error_std: float = 10.0,
        *,
        pricing: str = "simulate",
        device: str | torch.device = "auto",
        dtype: str | torch.dtype = "float32",
    ) -> None:
        root = math.sqrt(whole_number("positions", positions))
        loss_std = math.hypot(1, number("idiosyncratic_std", idiosyncratic_std, least=0) / root)
        noise_std = number("pricing_error_std", pricing_error_std, least=0) / root
        super().__init__(loss_std, noise_std, pricing=pricing, device=device, dtype=dtype)
