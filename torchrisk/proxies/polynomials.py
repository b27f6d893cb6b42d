"""Polynomial bases."""

import math
from itertools import chain, combinations_with_replacement

import torch
from torch import Tensor, nn

from torchrisk.errors import whole_number
from torchrisk.proxies.basis import Basis, Setting, check_size
from torchrisk.proxies.blocks import Block, Expansion
from torchrisk.proxies.features import Features


class Monomials(nn.Module):
    """1, each feature's powers up to `degree`, and products of features up to `cross_degree`."""

    def __init__(self, features: int, degree: int, cross_degree: int, device: torch.device) -> None:
        super().__init__()
        self.size = 1 + features
        self.degree = max(degree, cross_degree)
        previous: dict[tuple[int, ...], int] = {(feature,): feature for feature in range(features)}
        for order in range(2, self.degree + 1):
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
        for order in range(2, self.degree + 1):
            parents, factors = self.get_buffer(f"order_{order}")
            orders.append(orders[-1].index_select(1, parents).mul_(features.index_select(1, factors)))
        return torch.cat(orders, dim=1)


def affordable_cross_degree(features: int, degree: int, most: int) -> int:
    """The highest order, up to `degree`, whose full polynomial has at most `most` monomials."""
    return max((order for order in range(1, degree + 1) if math.comb(features + order, order) <= most), default=1)


class MixedMonomials(nn.Module):
    """The monomials, up to `degree`, that have more than one feature in them."""

    kept: Tensor

    def __init__(self, features: int, degree: int, device: torch.device) -> None:
        super().__init__()
        self.monomials = Monomials(features, 1, degree, device)
        orders = (combinations_with_replacement(range(features), order) for order in range(degree + 1))
        kept = [index for index, monomial in enumerate(chain(*orders)) if len(set(monomial)) > 1]
        self.register_buffer("kept", torch.tensor(kept, dtype=torch.long, device=device))

    def forward(self, features: Tensor) -> Tensor:
        return self.monomials(features).index_select(1, self.kept)


class Polynomials(Basis):
    """A constant, and each factor's powers up to `degree`."""

    def __init__(self, degree: int = 5) -> None:
        self.degree = whole_number("the degree of Polynomials", degree, most=12)

    def block(self, setting: Setting) -> Block:
        monomials = Monomials(len(setting.parts[0].factors), self.degree, 1, setting.pilot.device)
        features = Features.standardising(setting.parts, setting.pilot)
        return Expansion(features, monomials, setting.pilot.new_zeros(monomials.size), has_constant=True)


class CrossTerms(Basis):
    """The products of two or more of a part's factors, up to a total `degree`."""

    def __init__(self, degree: int = 2) -> None:
        self.degree = whole_number("the degree of CrossTerms", degree, least=2, most=12)

    def block(self, setting: Setting) -> Block:
        factors = len(setting.parts[0].factors)
        size = math.comb(factors + self.degree, self.degree) - 1 - factors * self.degree
        check_size(size)
        monomials = MixedMonomials(factors, self.degree, setting.pilot.device)
        features = Features.standardising(setting.parts, setting.pilot)
        return Expansion(features, monomials, setting.pilot.new_zeros(size), has_constant=False)
