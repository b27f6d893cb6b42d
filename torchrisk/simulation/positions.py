"""A book's loss, position by position."""

from collections import Counter
from functools import cached_property

from torch import Tensor

from torchrisk.instruments import TYPES, Position
from torchrisk.noise import Noise
from torchrisk.pricing.known_pricer import KnownPricer
from torchrisk.simulation.portfolio_problem import PortfolioProblem
from torchrisk.simulation.quiet import smooth_pricer

_TYPE_NAMES = {kind: name for name, kind in TYPES.items()}


class PositionLosses:
    """The known and simulated terms of each position's loss. Over the positions they sum to the book's."""

    def __init__(self, book: PortfolioProblem) -> None:
        self._book, layout = book, book.layout
        self.simulated = list(layout.simulated)
        """Numbers of the positions that have a simulated term."""
        self._paths = smooth_pricer(book, {member: rank for rank, member in enumerate(self.simulated)})
        self._known = KnownPricer(layout, {member: member for member in layout.known}, len(self))

    def __len__(self) -> int:
        return len(self._book.portfolio)

    @cached_property
    def labels(self) -> list[str]:
        """Ids, or else kinds and symbols. Labels that are alike get their positions' numbers."""
        labels = [_label(position) for position in self._book.portfolio]
        counts = Counter(labels)
        return [label + f" ({number})" * (counts[label] > 1) for number, label in enumerate(labels, start=1)]

    def scenarios_and_payments(self, count: int, noise: Noise) -> tuple[Tensor, Tensor]:
        """Scenarios, and what each position that has expired by then has paid [scenarios, settled]."""
        return self._book.scenarios_and_payments(count, noise)

    def known_losses(self, scenarios: Tensor, payments: Tensor) -> Tensor:
        """Today's value less whatever of the value at the horizon needs no simulation [positions, scenarios]."""
        values = self._known(scenarios.T.contiguous())
        values[list(self._book.settled)] = payments.T
        return values.mul_(-self._book.layout.scale).add_(self._book.position_values.to(values.device)[:, None])

    def simulated_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        """Samples of the rest [simulated, scenarios, samples]."""
        return self._paths.split_losses(scenarios, samples, noise)

    def simulated_means(self, scenarios: Tensor, samples: int, noise: Noise) -> tuple[Tensor, Tensor]:
        """Their means [simulated, scenarios], and the samples of their sum [scenarios, samples]."""
        return self._paths.part_means(scenarios, samples, noise)


def _label(position: Position) -> str:
    kind = type(position.instrument)
    contract = f"{_TYPE_NAMES.get(kind, kind.__name__)} on {position.instrument.symbol}"
    return position.id or (contract if position.instrument.symbols else "cash")
