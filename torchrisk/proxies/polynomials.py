"""Polynomial bases."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement

import torch
from torch import Tensor, nn

from torchrisk.errors import whole_number
from torchrisk.proxies.features import Features
from torchrisk.proxies.linear import Basis
from torchrisk.proxies.parts import Part

MOST_MONOMIALS = 256


class Monomials(nn.Module):
    """1, each feature's powers up to `degree`, and products of features up to `cross_degree`."""

    def __init__(self, features: int, degree: int, cross_degree: int, device: torch.device) -> None:
        super().__init__()
        self.size = 1 + features
        self._orders = range(2, max(degree, cross_degree) + 1)
        previous: dict[tuple[int, ...], int] = {(feature,): feature for feature in range(features)}
        for order in self._orders:
            powers = [(feature,) * order for feature in range(features)]
            current = list(combinations_with_replacement(range(features), order)) if order <= cross_degree else powers
            # Each monomial is one of the order below, times one feature.
            recipe = [[previous[monomial[:-1]] for monomial in current], [monomial[-1] for monomial in current]]
            self.register_buffer(f"order_{order}", torch.tensor(recipe, device=device))
            previous = {monomial: index for index, monomial in enumerate(current)}
            self.size += len(current)

    def forward(self, features: Tensor) -> Tensor:
        """[parts, functions, scenarios] from `features` [parts, features, scenarios]."""
        orders = [torch.ones_like(features[:, :1]), features]
        for order in self._orders:
            parents, factors = self.get_buffer(f"order_{order}")
            orders.append(orders[-1].index_select(1, parents).mul_(features.index_select(1, factors)))
        return torch.cat(orders, dim=1)


def affordable_cross_degree(features: int, degree: int, most: int = MOST_MONOMIALS) -> int:
    """The highest order, up to `degree`, whose full polynomial has at most `most` monomials."""
    return max((order for order in range(1, degree + 1) if math.comb(features + order, order) <= most), default=1)


class Polynomials(Basis):
    """Each factor's powers up to `degree`, and cross terms to the highest order that needs at most 256 functions."""

    def __init__(self, degree: int = 5) -> None:
        self.degree = whole_number("proxy.degree", degree, most=12)

    def modules(self, parts: Sequence[Part], pilot: Tensor, samples: int) -> tuple[Features, nn.Module, Tensor]:
        factors = len(parts[0].factors)
        monomials = Monomials(factors, self.degree, affordable_cross_degree(factors, self.degree), pilot.device)
        return Features.standardising(parts, pilot), monomials, pilot.new_zeros(monomials.size)
