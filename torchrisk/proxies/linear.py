"""A proxy that is linear in its coefficients."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from torchrisk.proxies.blocks import Block

FOLDS = 16
"""A fit's samples fall into this many folds, each of which gives one draw of its error."""


class Term(nn.Module):
    """The fits of several like parts, as one batch. With no `parts`, one fit of the sum of all."""

    parts: Tensor
    errors: Tensor
    """Draws of the coefficients' sampling error [folds, parts, functions]."""

    def __init__(self, parts: Sequence[int], block: Block) -> None:
        super().__init__()
        self.block = block
        zeros = block.penalty.new_zeros(max(len(parts), 1), block.size)
        self.register_buffer("parts", torch.tensor(parts, dtype=torch.long, device=zeros.device))
        self.register_buffer("errors", zeros.repeat(FOLDS, 1, 1))
        self.coefficients = nn.Parameter(zeros)

    def design(self, scenarios: Tensor) -> Tensor:
        """The basis functions [parts, functions, scenarios] at `scenarios` [scenarios, factors]."""
        return self.block(scenarios)

    def targets(self, losses: Tensor) -> Tensor:
        """What this term fits [parts, scenarios], from every part's `losses` [parts, scenarios]."""
        return losses.index_select(0, self.parts).double() if len(self.parts) else losses.double().sum(0, keepdim=True)

    def forward(self, scenarios: Tensor, with_errors: bool = False) -> Tensor:
        fits: Tensor = self.coefficients
        if with_errors:
            fits = torch.cat([fits[None], fits + self.errors])
        return fits.flatten(-2) @ self.design(scenarios).flatten(0, 1)

    @property
    def block_length(self) -> int:
        """Scenarios whose design matrix fits a CPU's cache, or a modest share of a GPU's memory."""
        return max((2**18 if self.coefficients.is_cpu else 2**25) // self.coefficients.numel(), 512)


class LinearProxy(nn.Module):
    """The sum of a book's parts, each a combination of basis functions of its own factors."""

    def __init__(self, terms: Sequence[Term]) -> None:
        super().__init__()
        self.all_terms = nn.ModuleList(terms)

    @property
    def terms(self) -> list[Term]:
        return [term for term in self.all_terms if isinstance(term, Term)]

    def by_part(self, scenarios: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The numbers of some parts, and their fits [parts, scenarios]."""
        for term in self.terms:
            blocks = scenarios.split(term.block_length)
            yield term.parts, torch.cat([(term.coefficients[:, None] @ term.design(own))[:, 0] for own in blocks], 1)

    def forward(self, scenarios: Tensor, with_errors: bool = False) -> Tensor:
        """The fitted loss [scenarios]. `with_errors`, it is [1 + folds, scenarios]: the fit, then its neighbours."""

        def evaluate(term: Term) -> Tensor:
            blocks = [scenarios] if torch.compiler.is_compiling() else scenarios.split(term.block_length)
            return torch.cat([term(block, with_errors) for block in blocks], dim=-1)

        first, *rest = map(evaluate, self.terms)
        return sum(rest, first)
