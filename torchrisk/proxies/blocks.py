"""Blocks of basis functions, and ways to put them together."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchrisk.proxies.features import Features


class Block(nn.Module):
    """Maps scenarios [scenarios, factors] to functions [parts, size, scenarios].

    `penalty` [size] is added to the diagonal of the normal equations.
    """

    penalty: Tensor

    def __init__(self, penalty: Tensor, *, has_constant: bool) -> None:
        super().__init__()
        self.register_buffer("penalty", penalty)
        self.size = len(penalty)
        self.has_constant = has_constant


class Expansion(Block):
    """`functions` of each part's `features`."""

    def __init__(self, features: Features, functions: nn.Module, penalty: Tensor, *, has_constant: bool) -> None:
        super().__init__(penalty, has_constant=has_constant)
        self.features = features
        self.functions = functions

    def forward(self, scenarios: Tensor) -> Tensor:
        return self.functions(self.features(scenarios))


class Joined(Block):
    """The functions of several blocks of the same parts, and a constant if none of them has one."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        adds_constant = not any(block.has_constant for block in blocks)
        penalties = [blocks[0].penalty.new_zeros(int(adds_constant)), *(block.penalty for block in blocks)]
        super().__init__(torch.cat(penalties), has_constant=True)
        self.adds_constant = adds_constant
        self.blocks = nn.ModuleList(blocks)

    def forward(self, scenarios: Tensor) -> Tensor:
        pieces = [block(scenarios) for block in self.blocks]
        if self.adds_constant:
            pieces.insert(0, torch.ones_like(pieces[0].sum(dim=1, keepdim=True)))
        return torch.cat(pieces, dim=1) if len(pieces) > 1 else pieces[0]


class SideBySide(Block):
    """Every part's functions as those of a single fit. `counts` are the blocks' numbers of parts."""

    def __init__(self, blocks: Sequence[Block], counts: Sequence[int]) -> None:
        penalties = [block.penalty.repeat(count) for block, count in zip(blocks, counts, strict=True)]
        super().__init__(torch.cat(penalties), has_constant=True)
        self.blocks = nn.ModuleList(blocks)

    def forward(self, scenarios: Tensor) -> Tensor:
        pieces = [block(scenarios).flatten(0, 1) for block in self.blocks]
        return (torch.cat(pieces) if len(pieces) > 1 else pieces[0])[None]
