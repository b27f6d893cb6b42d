"""Powers of hinges."""

import math
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor, nn

from torchrisk.errors import InputError, number, whole_number
from torchrisk.proxies.basis import Basis, Setting
from torchrisk.proxies.blocks import Block, Expansion
from torchrisk.proxies.features import Features
from torchrisk.proxies.parts import Part


class HingePowers(nn.Module):
    """(x - level)+ to the powers 1 to `degree`, for `levels` [parts, features, levels] of the first features."""

    levels: Tensor

    def __init__(self, levels: Tensor, degree: int) -> None:
        super().__init__()
        self.register_buffer("levels", levels.unsqueeze(-1))
        self.degree = degree

    def forward(self, features: Tensor) -> Tensor:
        powers = [(features[:, : self.levels.shape[1], None] - self.levels).relu().flatten(1, 2)]
        while len(powers) < self.degree:
            powers.append(powers[-1] * powers[0])
        return torch.cat(powers, dim=1)


class Hinges(Basis):
    """(price - level)+ and its powers up to `degree`: for each price and each of `levels`, or else at the barriers."""

    def __init__(self, levels: Sequence[float] | None = None, degree: int = 1) -> None:
        if levels is not None and not isinstance(levels, Sequence):
            raise InputError(f"the levels of Hinges must be a list, not {levels!r}")
        self.levels = None if levels is None else [number("a hinge's level", level) for level in levels]
        self.degree = whole_number("the degree of Hinges", degree, most=12)

    def kind(self, part: Part, pilot: Tensor) -> Hashable:
        return len(part.kinks) if self.levels is None else None

    def block(self, setting: Setting) -> Block:
        parts, features = setting.parts, Features.standardising(setting.parts, setting.pilot)
        count = 1 if self.levels is None else len(parts[0].spots) or len(parts[0].factors)
        levels = setting.pilot.new_tensor([part.kinks if self.levels is None else self.levels for part in parts])
        scales = features.weights.diagonal(dim1=1, dim2=2)[:, :count, None]
        standard = (levels[:, None] - features.centres[:, :count]) * scales
        penalty = standard.new_zeros(math.prod(standard.shape[1:]) * self.degree)
        return Expansion(features, HingePowers(standard, self.degree), penalty, has_constant=False)
