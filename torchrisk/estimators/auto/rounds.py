"""One round of the method: fit, integrate, check and correct."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from torchrisk.estimators.auto.correction import LEAST_SCENARIOS, Correction, correct, samples_for, tail_scale
from torchrisk.estimators.auto.fitting import Fit, fit_proxy
from torchrisk.estimators.auto.pool import Pool, fill_pool
from torchrisk.estimators.auto.selection import Selection, select
from torchrisk.estimators.auto.tilting import find_tilt, tiltable_dimensions
from torchrisk.estimators.base import Request
from torchrisk.measures import ExpectedShortfall, ValueAtRisk
from torchrisk.memory import require_memory
from torchrisk.noise import Noise
from torchrisk.simulation import Sampler
from torchrisk.simulation.positions import PositionLosses
from torchrisk.simulation.quiet import book_of, draws
from torchrisk.training.fitting import Fitter

_FIT_SHARE, _CHECK_SHARE = 0.25, 0.08
_MOST_FIT, _MOST_CHECK = 2**26, 2**24
# Of positions times scenarios: in one block of samples, and held for the contributions.
_MOST_IN_BLOCK, _MOST_HELD = 2**22, 2**24
_MOST_CHOSEN = 2**15
# A CPU holds one batch of positions at a time. Counting several keeps its samples in the cache.
_HELD_ON_A_CPU = 2048
# For its sums, its tables and its factor in the pool. Measured peaks are up to twice this.
_BYTES_A_PART = 100_000


@dataclass(frozen=True)
class RoundResult:
    """All that a result is made from. With no `fit` and no `correction`, the pool's losses are exact."""

    pool: Pool
    is_tilted: bool
    scale: float
    """That of the tail, against which errors in a loss are large or small."""
    wide: Selection
    """Many scenarios that matter, the first of which are the correction's."""
    fit: Fit | None = None
    correction: Correction | None = None


def fit_budget(budget: int) -> int:
    return min(int(_FIT_SHARE * budget), _MOST_FIT)


class Rounds:
    """Runs rounds that are independent of each other, and counts what they cost."""

    def __init__(self, sampler: Sampler, request: Request, fitter: Fitter) -> None:
        self._sampler, self._measures, self._fitter = sampler, request.measures, fitter
        if sampler.stream.device.type == "cpu":
            parts = len(sampler.problem.parts)
            require_memory(_BYTES_A_PART * parts, f"a proxy of {parts:,} parts", "Use estimator=multilevel")
        self._dimensions = tiltable_dimensions(sampler)
        self._by_part, self._total = draws(sampler)
        book = book_of(sampler)
        has_shares = any(isinstance(measure, ValueAtRisk | ExpectedShortfall) for measure in request.measures)
        self.positions = PositionLosses(book) if book is not None and has_shares else None
        self.count = self.inner_samples = self.scenarios = 0
        problem, stream = sampler.for_probes
        self._width = problem.scenarios(2, stream.noise()).shape[1] + (len(book.settled) if book and has_shares else 0)

    def run(self, budget: int, scenarios: int) -> Iterator[RoundResult]:
        """What is reached on the way through a round of `budget` inner samples and a pool of so many `scenarios`."""
        sampler, fit, end = self._next_sampler(), None, self.inner_samples + budget
        if sampler.problem.parts:
            fit = fit_proxy(sampler, self._fitter, self._by_part, self._dimensions, fit_budget(budget))
            self.inner_samples += fit.inner_samples
            self.scenarios += fit.scenarios

        def loss(scenarios: Tensor) -> Tensor:
            known = sampler.problem.known_loss(scenarios)
            return known if fit is None else known + fit.quick(scenarios)

        dimensions = self._dimensions
        tilt = None if dimensions is None else find_tilt(sampler, loss, dimensions, self._measures, scenarios)
        pool = fill_pool(sampler, self._draw, self._width, loss, tilt, scenarios, self._measures)
        self.scenarios += scenarios
        scale = tail_scale(pool, self._measures)
        is_tilted = tilt is not None and bool(tilt.shift.any() or (tilt.scale != 1).any())
        if fit is None:
            yield RoundResult(pool, is_tilted, scale, self._select(sampler, pool, scale / 8, 0, "shares"))
            return

        allowed = min(int(_CHECK_SHARE * budget), _MOST_CHECK)
        samples = 1 << max(int(math.log2(allowed / max(0.75 * LEAST_SCENARIOS, math.sqrt(allowed) / 2))), 1)
        count = min(allowed // samples, self._most_chosen(pool))
        start = RoundResult(pool, is_tilted, scale, self._select(sampler, pool, scale / 2, count, "check"), fit)
        for reached in self._correct(sampler, start, count, samples, "Checking"):
            yield reached
        check = reached.correction
        assert check is not None

        samples = samples_for(check, scale, end - self.inner_samples, self._most_chosen(pool))
        count = (end - self.inner_samples) // samples
        reach = max(math.hypot(check.misfit, 1.5 * check.noise_at(samples)), 1e-4 * scale)
        start = replace(start, wide=self._select(sampler, pool, reach, count, "correct"))
        yield from self._correct(sampler, start, count, samples, "Correcting")

    def _next_sampler(self) -> Sampler:
        self.count += 1
        sampler, suffix = copy.copy(self._sampler), f", round {self.count}" * (self.count > 1)
        sampler.stream = sampler.stream.child("round", self.count)
        sampler.progress = lambda stage, done: self._sampler.progress(stage + suffix, done)
        return sampler

    def _draw(self, count: int, noise: Noise) -> tuple[Tensor, Tensor]:
        if self.positions is not None:
            return self.positions.scenarios_and_payments(count, noise)
        scenarios = self._sampler.problem.scenarios(count, noise)
        return scenarios, scenarios[:, :0]

    def _one_share(self, scenarios: Tensor, samples: int, noise: Noise) -> tuple[Tensor, Tensor]:
        losses = self._total(scenarios, samples, noise)
        return losses.mean(dim=2), losses[0]

    def _most_chosen(self, pool: Pool) -> int:
        held = _MOST_HELD // (1 if self.positions is None else len(self.positions))
        return min(len(pool.losses) * pool.kept // 2, max(held, 2 * LEAST_SCENARIOS))

    def _select(self, sampler: Sampler, pool: Pool, reach: float, count: int, purpose: str) -> Selection:
        spare = 0 if self.positions is None or purpose == "check" else min(self._most_chosen(pool), _MOST_CHOSEN)
        return select(pool, self._measures, reach, max(count, spare), sampler.stream.child("select", purpose))

    def _correct(
        self, sampler: Sampler, start: RoundResult, count: int, samples: int, stage: str
    ) -> Iterator[RoundResult]:
        draw, before = self._one_share, self.inner_samples
        if self.positions is not None:
            sampler, draw, held = copy.copy(sampler), self.positions.simulated_means, len(self.positions.simulated)
            held = min(held, _HELD_ON_A_CPU) if sampler.stream.device.type == "cpu" else held
            sampler.samples_in_block = min(sampler.samples_in_block, max(_MOST_IN_BLOCK // held, 64))
        for correction in correct(sampler, draw, start.wide.first(count), samples, stage):
            self.inner_samples = before + correction.inner_samples
            yield replace(start, correction=correction)
