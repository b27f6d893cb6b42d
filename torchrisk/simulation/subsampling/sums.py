"""A book's loss as a known term plus samples that follow a schedule."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.memory import block_size
from torchrisk.noise import Noise, Stream
from torchrisk.noise.choices import Choices
from torchrisk.simulation.subsampling.families import FORMULA, TensorBook
from torchrisk.simulation.subsampling.picks import Listed, Picks, Scattered
from torchrisk.simulation.subsampling.records import Records
from torchrisk.simulation.subsampling.schedules import Schedule, work
from torchrisk.simulation.subsampling.terms import Terms
from torchrisk.tensors import spans

# Draws in one tensor. Fewer would fit a CPU's cache better, but lose more to the interpreter.
_BLOCK = 2**17


class _Scheduled(NamedTuple):
    """A family with its schedule, on the device."""

    terms: Terms
    known: Tensor
    listed: Tensor
    """Positions, each as many times as it is drawn."""
    choices: Choices | None
    draws: int
    weights: Tensor
    """What one unit of a draw adds to a sample [positions]."""
    parts: Tensor
    records: Records


class TermSum:
    """The methods of a `SplitProblem` that concern the loss, and what they cost."""

    def __init__(
        self,
        book: TensorBook,
        families: Sequence[Terms],
        schedules: Sequence[Schedule],
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self._book, self._dtype, self._device = book, dtype, device
        self._families: list[_Scheduled] = []
        slopes, self._offset = torch.zeros_like(book.model.spot), 0.0
        for terms, schedule in zip(families, schedules, strict=True):
            slopes.index_add_(0, terms.family.batch.assets.flatten(), terms.slopes.flatten())
            self._offset += float(terms.offsets.sum())
            weights = terms.weights / schedule.expected.where(schedule.expected > 0, 1)
            places = schedule.known.nonzero()[:, 0].to(device), torch.repeat_interleave(schedule.counts).to(device)
            choices = Choices(schedule.chances, device) if schedule.draws else None
            tables = weights.to(device, terms.dtype), terms.family.parts.to(device)
            records = Records([*terms.needed, tables[0]] if schedule.draws else [])
            self._families.append(_Scheduled(terms, *places, choices, schedule.draws, *tables, records))
        self._offset -= float(slopes @ book.model.spot)
        self._slopes = slopes.to(device)
        self.draws = sum(len(scheduled.listed) + scheduled.draws for scheduled in self._families)
        """In one sample."""
        self.parts = list(book.parts) if self.draws else []
        widest = max(
            (
                _numbers(scheduled.terms) * max(scheduled.draws, min(len(scheduled.listed), 64))
                for scheduled in self._families
            ),
            default=1,
        )
        self.width = max(widest * 2**20 // _BLOCK, 1)

    def known_loss(self, scenarios: Tensor) -> Tensor:
        """All but the sampled terms, less the means of their controls."""
        loss = self._book.rest.loss(scenarios) - self._offset - scenarios[:, : len(self._slopes)] @ self._slopes
        rows = scenarios.contiguous()
        for scheduled in self._families:
            for picks in self._listed(scheduled.terms, scheduled.known, rows, 1):
                draws = scheduled.terms.draw(picks, Stream(0).noise())
                loss = loss + scheduled.weights.index_select(0, picks.positions) @ draws[..., 0]
        return loss

    def simulated_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        total = scenarios.new_zeros(len(scenarios) * samples, dtype=self._dtype)
        for scheduled, picks, draws in self._draws(scenarios, samples, noise):
            weights = picks.terms(scheduled.weights).expand(len(picks.positions), 1, 1).flatten()
            total += weights @ draws if isinstance(picks, Listed) else (draws * weights.reshape_as(draws)).sum(dim=0)
        return total.view(-1, samples)

    def part_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        total = scenarios.new_zeros(len(self.parts), len(scenarios) * samples, dtype=self._dtype)
        for scheduled, picks, draws in self._draws(scenarios, samples, noise):
            weights, parts = (
                table.index_select(0, picks.positions).view(len(draws), -1)
                for table in (scheduled.weights, scheduled.parts)
            )
            total.scatter_add_(0, parts.expand_as(draws), (weights * draws).to(self._dtype))
        return total.view(len(self.parts), len(scenarios), samples)

    def _draws(self, scenarios: Tensor, samples: int, noise: Noise) -> Iterator[tuple[_Scheduled, Picks, Tensor]]:
        """With their values [draws, scenarios x samples]."""
        versions = {dtype: scenarios.to(dtype).contiguous() for dtype in {each.terms.dtype for each in self._families}}
        for scheduled in self._families:
            rows = versions[scheduled.terms.dtype]
            for picks in self._picks(scheduled, rows, samples, noise):
                yield scheduled, picks, scheduled.terms.draw(picks, noise).reshape(picks.grid[0], -1)

    def _picks(self, scheduled: _Scheduled, rows: Tensor, samples: int, noise: Noise) -> Iterator[Picks]:
        yield from self._listed(scheduled.terms, scheduled.listed, rows, samples)
        if scheduled.choices is not None:
            numbers = torch.arange(len(rows), device=rows.device)[:, None]
            for block in self._spans(scheduled.terms, scheduled.draws, len(rows) * samples):
                grid = len(block), len(rows), samples
                picks = Scattered(scheduled.choices.draw(len(block) * len(rows) * samples, noise), rows, grid, numbers)
                picks.fetched = scheduled.records.at(picks.positions)
                yield picks

    def _listed(self, terms: Terms, positions: Tensor, scenarios: Tensor, samples: int) -> Iterator[Listed]:
        for block in self._spans(terms, len(positions), len(scenarios) * samples):
            yield Listed(positions[block.start : block.stop], scenarios, samples)

    def _spans(self, terms: Terms, draws: int, samples: int) -> list[range]:
        return spans(draws, max(block_size(_BLOCK, self._device) // (samples * _numbers(terms)), 1))


class SummedProblem:
    """The samples of a problem whose loss is a `TermSum`."""

    _sum: TermSum

    def inner_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        return self.known_loss(scenarios)[:, None] + self.simulated_losses(scenarios, samples, noise)

    def known_loss(self, scenarios: Tensor) -> Tensor:
        return self._sum.known_loss(scenarios)

    def simulated_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        return self._sum.simulated_losses(scenarios, samples, noise)

    def part_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        return self._sum.part_losses(scenarios, samples, noise)


def _numbers(terms: Terms) -> int:
    return 1 if terms.family.route == FORMULA else terms.numbers


class Costs(NamedTuple):
    sample: float
    scenario: float
    """Both in simulated prices, as a guide to time."""
    share: float
    """One sample's part of the budget: its paths and closed forms, against one path for each simulated position."""


def costs(book: TensorBook, families: Sequence[Terms], schedules: Sequence[Schedule]) -> Costs:
    sample, scenario, drawn = 0.0, book.scenario_work, 0.0
    for terms, schedule in zip(families, schedules, strict=True):
        listed = int(schedule.counts.sum())
        sample += listed * work(terms, at_random=False) + schedule.draws * work(terms, at_random=True)
        scenario += int(schedule.known.sum()) * work(terms, at_random=False)
        drawn += (listed + schedule.draws) * terms.paths * terms.family.size
    simulated = [family for family in book.families if family.route != FORMULA] or book.families
    return Costs(sample, scenario, drawn / sum(len(family) * family.size for family in simulated) if drawn else 1.0)
