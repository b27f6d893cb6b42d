"""Recipes for linear proxies."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.proxies.blocks import Block, Joined, SideBySide
from torchrisk.proxies.linear import LinearProxy, Term
from torchrisk.proxies.parts import Part

PartPrices = Callable[[Sequence[int]], Callable[[Tensor], Tensor]]
"""Given parts' numbers, a function from scenarios to their closed-form prices [parts, scenarios]."""

# With the length of a block, this bounds the size of a design matrix.
_MOST_PARTS_IN_TERM = 32
# The folds' Gram matrices then take 1.2 GB.
MOST_FUNCTIONS = 3000


@dataclass(frozen=True)
class Setting:
    """What a basis is told in order to make the block of some like `parts`."""

    parts: Sequence[Part]
    numbers: Sequence[int]
    pilot: Tensor
    """Typical scenarios [scenarios, factors], in float64."""
    samples: int
    """How many the fit will have."""
    prices: PartPrices | None


class Basis(ABC):
    """A set of functions of each part's factors. Bases add: `Polynomials(2) + Hinges([95])` has both."""

    can_be_saved = True

    def __add__(self, other: "Basis") -> "Basis":
        return Combined([self, other])

    def build(
        self,
        parts: Sequence[Part],
        pilot: Tensor,
        samples: int,
        *,
        by_part: bool = True,
        prices: PartPrices | None = None,
    ) -> LinearProxy:
        """An unfitted proxy, scaled to `pilot` [scenarios, factors] and sized for a fit on `samples`."""
        pilot = pilot.double()
        groups: dict[Hashable, list[int]] = {}
        for index, part in enumerate(parts):
            groups.setdefault((len(part.factors), len(part.spots), self.kind(part, pilot)), []).append(index)
        size = _MOST_PARTS_IN_TERM
        batches = [group[start : start + size] for group in groups.values() for start in range(0, len(group), size)]
        blocks: list[Block] = [
            Joined([self.block(Setting([parts[number] for number in numbers], numbers, pilot, samples, prices))])
            for numbers in batches
        ]
        if not by_part:
            batches, blocks = [[]], [SideBySide(blocks, [len(numbers) for numbers in batches])]
        check_size(max(block.size for block in blocks))
        return LinearProxy([Term(numbers, block) for numbers, block in zip(batches, blocks, strict=True)])

    def kind(self, part: Part, pilot: Tensor) -> Hashable:
        """Equal for parts, with as many factors, that can share a block."""
        return None

    @abstractmethod
    def block(self, setting: Setting) -> Block:
        """The functions of the setting's parts."""


class Combined(Basis):
    """The functions of all `bases`."""

    def __init__(self, bases: Iterable[Basis]) -> None:
        self.bases = list(bases) if isinstance(bases, Iterable) else []
        if not self.bases or not all(isinstance(basis, Basis) for basis in self.bases):
            raise InputError(f"Combined needs a list of bases such as Polynomials(2), not {bases!r}")
        self.can_be_saved = all(basis.can_be_saved for basis in self.bases)

    def kind(self, part: Part, pilot: Tensor) -> Hashable:
        return tuple(basis.kind(part, pilot) for basis in self.bases)

    def block(self, setting: Setting) -> Block:
        return Joined([basis.block(setting) for basis in self.bases])


def check_size(functions: int) -> None:
    if functions > MOST_FUNCTIONS:
        raise InputError(
            f"the basis has {functions:,} functions in one fit, and {MOST_FUNCTIONS:,} is the most. "
            "Use a smaller one, or fit by part"
        )
