"""A book's value in its chain's states at a time before the horizon."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchrisk.instruments import Portfolio
from torchrisk.noise import Sobol, Stream
from torchrisk.pricing.grid_values import GridValues
from torchrisk.pricing.known_pricer import KnownPricer
from torchrisk.pricing.layout import BookLayout
from torchrisk.pricing.path_pricer import PathPricer
from torchrisk.pricing.repricing import group_positions
from torchrisk.pricing.tables import Axes
from torchrisk.pricing.valuers import GRID, PATHS, valuer
from torchrisk.simulation.scenarios import ScenarioSource
from torchrisk.simulation.transitions import MOMENT, Chain
from torchrisk.tensors import spans

_BLOCK = 2**21


def layout_at(
    chain: Chain, now: float, members: Collection[int] | None = None, pricing: str | None = None
) -> tuple[BookLayout, Tensor]:
    """That of the live positions among `members`, and the chain's rows that make one of its scenarios."""
    problem = chain.problem
    model, book = problem.model, problem.portfolio
    source = ScenarioSource(model, book, now, torch.device("cpu"))
    kinds = {
        member: valuer(book.positions[member].instrument, model, now, pricing or problem.pricing)
        for member in source.live
        if members is None or member in members
    }
    solved, reach = [at for at in kinds if kinds[at] == GRID], math.log(Axes.at(model, problem.horizon).scales[-1])
    grid = GridValues(model, book, solved, now, problem.threads, reach) if solved else None
    known, simulated = [at for at in kinds if kinds[at] != PATHS], {at: 0 for at in kinds if kinds[at] == PATHS}
    terms = source.states, known, simulated, source.pays_cash, 1.0, problem.device, grid, set(solved)
    rows = torch.tensor(list(map(chain.factors.index, source.names)), device=problem.device)
    return BookLayout(model, book, now, *terms), rows


def resized(book: Portfolio, quantities: Mapping[int, float]) -> Portfolio:
    """With these quantities by number, and none of any other position."""
    return Portfolio((replace(own, quantity=quantities.get(at, 0.0)) for at, own in enumerate(book)), asof=book.asof)


class Marks:
    """Of the whole book with its cash, or of some `quantities` by number. Formulas serve wherever there are any."""

    def __init__(self, chain: Chain, time: float, quantities: Mapping[int, float] | None = None) -> None:
        problem, now = chain.problem, max(time, MOMENT / 10)
        layout, self._rows = layout_at(chain, now, quantities, "auto")
        book = problem.portfolio if quantities is None else resized(problem.portfolio, quantities)
        self._known = KnownPricer(layout, dict.fromkeys(layout.known, 0), 1, book)
        self._has_cash, self._paths = layout.pays_cash and quantities is None, None
        if members := list(layout.simulated):
            groups = group_positions(layout.model, book, members, problem.repricing)
            setting = layout.model, book, groups, now, layout.states, problem.dtype, layout.device
            self._paths = PathPricer(*setting, parts=layout.simulated, scale=-1.0, smooth_first=True)
        self._dtype = problem.dtype

    def __call__(self, factors: Tensor, samples: int, stream: Stream) -> Tensor:
        """From the chain's `factors` [factors, states], with so many `samples` of what takes paths [states]."""
        own = factors.index_select(0, self._rows)
        values = self._known.value(own) + (own[-1] if self._has_cash else 0)
        if self._paths is None:
            return values
        stream, pieces = Stream(stream.seed, stream.path, self._dtype, stream.device), []
        for span in spans(len(values), max(int(_BLOCK // (samples * self._paths.width)), 1)):
            noise = Sobol(stream, range(span.start * samples, span.stop * samples))
            pieces.append(self._paths.losses(own.T[span.start : span.stop], samples, noise).mean(dim=1))
        return values + torch.cat(pieces)
