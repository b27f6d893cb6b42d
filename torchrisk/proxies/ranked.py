"""Functions of prices in order of their performance."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.proxies.basis import Basis, Setting
from torchrisk.proxies.blocks import Block
from torchrisk.proxies.parts import Part


class RankedBlock(Block):
    """`inner`, on each part's factors `columns` [parts, factors] with the prices divided by `spots` and sorted."""

    columns: Tensor
    spots: Tensor

    def __init__(self, columns: Tensor, spots: Tensor, inner: Block) -> None:
        super().__init__(inner.penalty, has_constant=inner.has_constant)
        self.register_buffer("columns", columns)
        self.register_buffer("spots", spots)
        self.inner = inner

    def forward(self, scenarios: Tensor) -> Tensor:
        return self.inner(_ranked(scenarios, self.columns, self.spots))


class Ranked(Basis):
    """`basis`, applied to each part's prices over today's, best first. A problem with no spots ranks its factors."""

    def __init__(self, basis: Basis) -> None:
        if not isinstance(basis, Basis) or not basis.can_be_saved:
            raise InputError(f"Ranked needs a basis of polynomials, cross terms, hinges or splines, not {basis!r}")
        self.basis = basis

    def block(self, setting: Setting) -> Block:
        columns = torch.tensor([part.factors for part in setting.parts], device=setting.pilot.device)
        count = columns.shape[1]
        spots = setting.pilot.new_tensor([part.spots or (1.0,) * count for part in setting.parts])
        ones = (1.0,) * spots.shape[1]
        parts = [Part(tuple(range(first, first + count)), spots=ones) for first in range(0, columns.numel(), count)]
        inner = self.basis.block(
            replace(setting, parts=parts, prices=None, pilot=_ranked(setting.pilot, columns, spots))
        )
        return RankedBlock(columns, spots, inner)


def _ranked(scenarios: Tensor, columns: Tensor, spots: Tensor) -> Tensor:
    """Scenarios [scenarios, parts x factors] that hold each part's ranked prices, then its states."""
    picked = scenarios.double().index_select(1, columns.flatten()).unflatten(1, columns.shape)
    prices = (picked[:, :, : spots.shape[1]] / spots).sort(dim=2, descending=True).values
    return torch.cat([prices, picked[:, :, spots.shape[1] :]], dim=2).flatten(1)
