"""The positions that take paths at one valuation: a proxy of each, and nested samples that measure its error."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.instruments.stepped import ALIVE
from torchrisk.noise import Sobol, Stream
from torchrisk.pricing.layout import BookLayout
from torchrisk.pricing.path_pricer import PathPricer
from torchrisk.pricing.repricing import group_positions
from torchrisk.proxies import Network
from torchrisk.proxies.linear import FOLDS
from torchrisk.simulation import PortfolioProblem
from torchrisk.simulation.partition import partition
from torchrisk.tensors import spans
from torchrisk.training.fitting import FitContext, Fitter
from torchrisk.training.sources import Block

_BLOCK, _TRAINING_SAMPLES, _NESTED_SHARE, _FEWEST_NESTED = 2**21, 8, 8, 64


class Nesting(NamedTuple):
    fitter: Fitter | None
    """With none, every path is nested."""
    samples: int
    """On each nested path, in two halves. It is a power of two."""

    def paths(self, count: int) -> int:
        """How many of a block's are nested."""
        return count if self.fitter is None else max(count // _NESTED_SHARE, min(count, _FEWEST_NESTED))


@dataclass(frozen=True)
class _Samples:
    scenarios: Tensor
    values: Tensor
    blocks: int = FOLDS

    @property
    def count(self) -> int:
        return len(self.scenarios)

    def block(self, number: int) -> Block:
        rows = slice(number * self.count // FOLDS, (number + 1) * self.count // FOLDS)
        return Block(self.scenarios[rows], self.values[:, rows])


class Regressed:
    """Those of a layout that are simulated. `members` are their numbers."""

    def __init__(self, layout: BookLayout, problem: PortfolioProblem, nesting: Nesting) -> None:
        model, book, now, members = layout.model, layout.portfolio, layout.time, list(layout.simulated)
        self.members, self._nesting = torch.tensor(members, device=layout.device), nesting
        self._parts = [partition(model, book, [member], now, layout.states)[0][0] for member in members]
        setting = (
            model,
            book,
            group_positions(model, book, members, problem.repricing),
            now,
            layout.states,
            problem.dtype,
        )
        ranks = {member: rank for rank, member in enumerate(members)}
        self._pricer, self._dtype = (
            PathPricer(*setting, layout.device, parts=ranks, scale=-1.0, smooth_first=True),
            problem.dtype,
        )
        names = (book.positions[member].instrument.state_names(now) for member in members)
        alive = [
            (rank, layout.states[members[rank]][own.index(ALIVE)]) for rank, own in enumerate(names) if ALIVE in own
        ]
        self._alive = torch.tensor(alive, dtype=torch.long, device=layout.device).view(-1, 2).T
        self._proxy: Any = None

    def fit(self, scenarios: Tensor, context: FitContext) -> list[str]:
        fitter, pilot = self._nesting.fitter, scenarios[: 2**12]
        assert fitter is not None
        source = _Samples(scenarios, self._means(scenarios, _TRAINING_SAMPLES, context.stream.child("inner")))
        if isinstance(fitter.recipe, Network):
            self._proxy, warnings = fitter.fit_network(self._parts, pilot, source, context)
            return warnings
        self._proxy = fitter.fit_linear(fitter.unfitted(self._parts, pilot, len(scenarios), None), source, context)
        return []

    def __call__(self, scenarios: Tensor) -> Tensor:
        """[positions, scenarios]. One that has ended is worth nothing, whatever the proxy says."""
        values = scenarios.new_zeros(len(self._parts), len(scenarios))
        if self._proxy is None:
            return values
        for parts, own in self._proxy.by_part(scenarios):
            values.index_copy_(0, parts, own)
        ranks, columns = self._alive
        return values.index_copy_(0, ranks, values.index_select(0, ranks) * (scenarios.T.index_select(0, columns) > 0))

    def errors(self, scenarios: Tensor, stream: Stream) -> Tensor:
        """Two independent estimates of the values less the proxy's [2, positions, scenarios]."""
        halves = [self._means(scenarios, self._nesting.samples // 2, stream.child(half)) for half in range(2)]
        return torch.stack(halves) - self(scenarios)

    def _means(self, scenarios: Tensor, samples: int, stream: Stream) -> Tensor:
        """Each scenario takes a net of one Sobol sequence. In their own order, near ones would take the same net."""
        generator = torch.Generator().manual_seed(stream.child("order").noise().seed())
        order = torch.randperm(len(scenarios), generator=generator).to(scenarios.device)
        scenarios = scenarios.index_select(0, order)
        stream, pieces = Stream(stream.seed, stream.path, self._dtype, stream.device), []
        for span in spans(len(scenarios), max(_BLOCK // (samples * max(self._pricer.width, len(self._parts))), 1)):
            noise = Sobol(stream, range(span.start * samples, span.stop * samples))
            pieces.append(
                self._pricer.split_losses(scenarios[span.start : span.stop], samples, noise).mean(dim=2).double()
            )
        return torch.cat(pieces, dim=1).index_select(1, order.argsort())
