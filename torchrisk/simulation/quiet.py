"""Means of inner samples with little noise: each scenario gets a scrambled Sobol net of its own."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchrisk.noise import Noise, Sobol, Stream
from torchrisk.noise.sobol import Scrambles
from torchrisk.pricing.path_pricer import PathPricer
from torchrisk.pricing.repricing import group_positions
from torchrisk.simulation.portfolio_problem import PortfolioProblem
from torchrisk.simulation.sampler import Sampler
from torchrisk.tensors import spans

Draw = Callable[[Tensor, int, Noise], Tensor]
"""From scenarios, a count and noise to samples of some shares of the loss [shares, scenarios, samples]."""


def net_means(sampler: Sampler, draw: Draw, scenarios: Tensor, samples: int, stream: Stream) -> Tensor:
    """Unbiased means [shares, scenarios] of `samples` samples, a power of two, on this thread.

    The scenarios take successive nets of one sequence, so the errors of neighbours tend to cancel.
    """
    width = min(samples, 1 << (sampler.samples_in_block.bit_length() - 1))
    means = []
    for rows in spans(len(scenarios), max(sampler.samples_in_block // samples, 1)):
        blocks = spans(len(rows) * samples, len(rows) * width)
        points = (range(rows.start * samples + block.start, rows.start * samples + block.stop) for block in blocks)
        pieces = (draw(scenarios[rows.start : rows.stop], width, Sobol(stream, span)) for span in points)
        means.append(torch.stack([piece.mean(dim=2) for piece in pieces]).double().mean(dim=0))
    return torch.cat(means, dim=1)


def grouped_net_means(
    sampler: Sampler, draw: Draw, scenarios: Tensor, counts: Mapping[Stream, int], samples: int
) -> Tensor:
    """`net_means`, where each stream has so many of the scenarios. Those of several must fit in one block."""
    if len(counts) == 1:
        return net_means(sampler, draw, scenarios, samples, next(iter(counts)))
    noise = Scrambles(list(counts), [count * samples for count in counts.values()])
    return draw(scenarios, samples, noise).mean(dim=2).double()


def book_of(sampler: Sampler) -> PortfolioProblem | None:
    """The problem if it is a plain book. A subclass may sample in its own way, which only its methods know."""
    return sampler.original if type(sampler.original) is PortfolioProblem else None


def draws(sampler: Sampler) -> tuple[Draw, Draw]:
    """Samples of each part of the simulated loss, and of their sum as one share."""
    book = book_of(sampler)
    if book is None:
        by_part, total = sampler.problem.part_losses, sampler.problem.simulated_losses
    else:
        pricer = smooth_pricer(book, book.layout.simulated)
        by_part, total = pricer.split_losses, pricer.losses
    return by_part, lambda scenarios, samples, noise: total(scenarios, samples, noise)[None]


def smooth_pricer(book: PortfolioProblem, shares: Mapping[int, int]) -> PathPricer:
    """The book's paths, shaped to gain most from Sobol points. `shares` numbers each simulated position's share."""
    layout = book.layout
    groups = group_positions(layout.model, layout.portfolio, layout.simulated, book.repricing)
    setting = layout.model, layout.portfolio, groups, layout.time, layout.states, book.dtype, layout.device
    return PathPricer(*setting, parts=shares, scale=layout.scale, smooth_first=True)
