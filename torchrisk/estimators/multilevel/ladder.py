"""The levels of a run, and the sampling that fills them within a budget."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from torchrisk.estimators.multilevel.levels import Levels
from torchrisk.estimators.multilevel.survey import Survey
from torchrisk.estimators.multilevel.tallies import Floats, Grid, Tally
from torchrisk.measures import Measure
from torchrisk.noise import Stream
from torchrisk.simulation import Sampler
from torchrisk.tensors import spans

_FEWEST_SCENARIOS = 16


class Ladder:
    """A tally for each level from 0. `samples` and `scenarios` count all that were drawn, the survey's too."""

    def __init__(
        self, sampler: Sampler, levels: Levels, survey: Survey, measures: Sequence[Measure], budget: int, stream: Stream
    ) -> None:
        self._sampler, self._grid, self._measures, self._stream = sampler, survey.grid, measures, stream
        self.levels, self.budget = levels, budget
        self.tallies: list[Tally] = []
        self.samples, self.scenarios = survey.samples, survey.scenarios
        self.goal = math.inf
        """The samples that the run is expected to take, for its progress."""

    @property
    def left(self) -> int:
        return self.budget - self.samples

    @property
    def is_spent(self) -> bool:
        """The last fiftieth of the budget would go in ever smaller batches."""
        return self.left <= self.budget / 50

    @property
    def held(self) -> Floats:
        """Scenarios [levels]."""
        return np.array([tally.scenarios for tally in self.tallies], dtype=np.float64)

    @property
    def costs(self) -> Floats:
        """Samples a scenario [levels]."""
        return np.array([tally.samples / tally.scenarios for tally in self.tallies])

    @property
    def can_deepen(self) -> bool:
        level = len(self.tallies)
        return level <= self.levels.last_level and self.left >= 3 * _FEWEST_SCENARIOS * self.levels.worst_cost(level)

    def deepen(self) -> None:
        """Open the next level, with a share of the budget that leaves most of it for the plan."""
        level = len(self.tallies)
        cost = 4 * self.costs[-1] if level else self.levels.first
        count = min(self.levels.first_scenarios, int(self.left / cost / 64), self.left // self.levels.worst_cost(level))
        self._sample(level, max(count, _FEWEST_SCENARIOS))

    def add(self, extra: Floats) -> None:
        """About `extra` [levels] more scenarios, but never so many that their worst cost would pass the budget."""
        # The finest first: there a scenario's worst cost is many times its mean, and needs the most room.
        for level in reversed(range(len(extra))):
            wanted = math.ceil(extra[level])
            while not self.is_spent and (count := min(wanted, self.left // self.levels.worst_cost(level))):
                self._sample(level, count)
                wanted -= count

    def _sample(self, level: int, count: int) -> None:
        sampler, stream = self._sampler, self._stream.child(self.scenarios)
        cost = self.costs[level] if level < len(self.tallies) else self.levels.least(level)
        # Tasks are long, so that the few scenarios with many samples form groups, but enough to share among threads.
        blocks = np.clip(count * cost / sampler.samples_in_block / 4, 2, 32)
        size = int(np.clip(blocks * sampler.samples_in_block / cost, 1, sampler.scenarios_in_block))
        work = functools.partial(_tally, sampler, self.levels, level, self._grid, self._measures, stream)
        for tally in sampler.run(None, work, spans(count, size)):
            self.samples, self.scenarios = self.samples + tally.samples, self.scenarios + tally.scenarios
            self.tallies[level : level + 1] = [sum(self.tallies[level : level + 1], tally)]
            sampler.progress("Levels", min(self.samples / self.goal, 0.99))


def _tally(
    sampler: Sampler, levels: Levels, level: int, grid: Grid, measures: Sequence[Measure], stream: Stream, block: range
) -> Tally:
    return Tally.of(levels.draw(sampler, level, len(block), stream.child(block.start)), grid, measures)
