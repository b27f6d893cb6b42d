"""Presents a plain `Problem` as a split one, and checks what it returns."""

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.noise import Noise, Stream
from torchrisk.proxies.parts import Part
from torchrisk.simulation.problem import Problem


class BlackBox:
    """Nothing is known, and the one part depends on every factor."""

    def __init__(self, problem: Problem, stream: Stream) -> None:
        self._problem = problem
        self._device = stream.device
        self.parts = [Part(tuple(range(self.scenarios(2, stream.noise()).shape[1])))]

    def scenarios(self, count: int, noise: Noise) -> Tensor:
        return self._checked("scenarios", self._problem.scenarios(count, noise), count, None)

    def inner_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        losses = self._problem.inner_losses(scenarios, samples, noise)
        return self._checked("inner_losses", losses, len(scenarios), samples)

    def known_loss(self, scenarios: Tensor) -> Tensor:
        return scenarios.new_zeros(len(scenarios), dtype=torch.float64)

    def simulated_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        return self.inner_losses(scenarios, samples, noise)

    def part_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        return self.inner_losses(scenarios, samples, noise)[None]

    def _checked(self, method: str, output: object, rows: int, columns: int | None) -> Tensor:
        if isinstance(output, Tensor | np.ndarray):
            tensor = torch.as_tensor(output, device=self._device)
            if tensor.ndim == 2 and len(tensor) == rows and columns in (None, tensor.shape[1]):
                return tensor if tensor.is_floating_point() else tensor.double()
            given = f"shape {list(tensor.shape)}"
        else:
            given = type(output).__name__
        owner = type(self._problem).__name__
        raise InputError(f"{owner}.{method} must return a tensor [{rows}, {columns or 'factors'}], not {given}")
