"""A proxy that is linear in its coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor, nn

from torchrisk.proxies.features import Features
from torchrisk.proxies.parts import Part

# With the length of a block, this bounds the size of a design matrix.
_MOST_PARTS_IN_TERM = 32


class Term(nn.Module):
    """The fits of several like parts, as one batch.

    `functions` maps features to [parts, functions, scenarios]. `penalty` [functions] is added to the
    diagonal of the normal equations.
    """

    parts: Tensor
    penalty: Tensor

    def __init__(self, parts: Sequence[int], features: Features, functions: nn.Module, penalty: Tensor) -> None:
        super().__init__()
        self.features = features
        self.functions = functions
        self.register_buffer("parts", torch.tensor(parts, device=penalty.device))
        self.register_buffer("penalty", penalty)
        self.coefficients = nn.Parameter(penalty.new_zeros(len(parts), len(penalty)), requires_grad=False)

    def design(self, scenarios: Tensor) -> Tensor:
        """The basis functions [parts, functions, scenarios] at `scenarios` [scenarios, factors]."""
        design: Tensor = self.functions(self.features(scenarios))
        return design

    def forward(self, scenarios: Tensor, coefficients: Tensor | None = None) -> Tensor:
        """The parts' sum [scenarios], or [fits, scenarios] under other `coefficients` [fits, parts, functions]."""
        chosen = self.coefficients if coefficients is None else coefficients
        return chosen.flatten(-2) @ self.design(scenarios).flatten(0, 1)


class LinearProxy(nn.Module):
    """The sum of a book's simulated parts, each a combination of basis functions of its own factors."""

    def __init__(self, terms: Sequence[Term]) -> None:
        super().__init__()
        self._terms = nn.ModuleList(terms)

    @property
    def terms(self) -> list[Term]:
        return [term for term in self._terms if isinstance(term, Term)]

    def forward(self, scenarios: Tensor, coefficients: Sequence[Tensor] | None = None) -> Tensor:
        """The fitted loss [scenarios], or [fits, scenarios] under other `coefficients` for each term."""
        total = None
        for index, term in enumerate(self.terms):
            chosen = None if coefficients is None else coefficients[index]
            values = torch.cat([term(block, chosen) for block in scenarios.split(block_length(term))], dim=-1)
            total = values if total is None else total + values
        assert total is not None
        return total


def block_length(term: Term) -> int:
    """Scenarios whose design matrix fits a CPU's cache, or a modest share of a GPU's memory."""
    return max((2**18 if term.coefficients.is_cpu else 2**25) // term.coefficients.numel(), 512)


class Basis(ABC):
    """A recipe for a `LinearProxy`."""

    def build(self, parts: Sequence[Part], pilot: Tensor, samples: int) -> LinearProxy:
        """An unfitted proxy, scaled to `pilot` [scenarios, factors] and sized for a fit on `samples`."""
        pilot = pilot.double()
        groups: dict[Hashable, list[int]] = {}
        for index, part in enumerate(parts):
            groups.setdefault((len(part.factors), self.kind(part, pilot)), []).append(index)
        terms = []
        for group in groups.values():
            for start in range(0, len(group), _MOST_PARTS_IN_TERM):
                members = group[start : start + _MOST_PARTS_IN_TERM]
                terms.append(Term(members, *self.modules([parts[member] for member in members], pilot, samples)))
        return LinearProxy(terms)

    def kind(self, part: Part, pilot: Tensor) -> Hashable:
        """Equal for parts, with as many factors, that can share a term."""
        return None

    @abstractmethod
    def modules(self, parts: Sequence[Part], pilot: Tensor, samples: int) -> tuple[Features, nn.Module, Tensor]:
        """The features, functions and penalty of the term for `parts`."""
