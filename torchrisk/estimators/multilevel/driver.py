"""The multilevel loop: read the levels, plan, sample toward the plan, and again."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchrisk.estimators.base import Request
from torchrisk.estimators.multilevel.ladder import Ladder
from torchrisk.estimators.multilevel.levels import Focus, Levels
from torchrisk.estimators.multilevel.planning import Demand, Plan, plan
from torchrisk.estimators.multilevel.readings import Estimates, Reading, Span
from torchrisk.estimators.multilevel.survey import AT_LEVEL, AT_THRESHOLD, survey
from torchrisk.estimators.multilevel.tallies import Curve, Floats, Tally
from torchrisk.measures import LossDistribution, LossProbability, MeanLoss, Measure, normal_multiple
from torchrisk.simulation import Sampler

# A plan is only as good as the samples behind it, so a round at most multiplies them by this.
_GROWTH = 4
# A plan aims a little inside the tolerance, or half of all runs would need one more round.
_SAFETY = 0.97
# The normal law is a fair guide to VaR and ES once the probability beyond the root is known this well.
_TAIL_TOLERANCE = 0.25
# A figure that still may be zero after so many scenarios is not pursued to a relative tolerance.
_HOPELESS = 2**22


@dataclass(frozen=True)
class State:
    """The levels at the end of a round, and what they say."""

    tallies: list[Tally]
    span: Span
    curve: Curve
    readings: dict[Measure, Reading]
    converges: bool
    """Whether the levels go far enough for the bias to be estimated."""

    def distribution(self) -> LossDistribution:
        """Equally likely losses: enough for every tail, but no more than the starting level has scenarios."""
        tails = [min(m.level, 1 - m.level) for m in self.readings if isinstance(m, AT_LEVEL)]
        tails += [reading.interval.estimate for m, reading in self.readings.items() if isinstance(m, LossProbability)]
        enough = int(np.clip(256 / max(min(tails, default=1), 1e-9), 2**17, 2**22))
        count = min(self.tallies[self.span.start].scenarios, enough)
        return LossDistribution(torch.from_numpy(self.curve.quantiles((np.arange(count) + 0.5) / count)))


class Driver:
    """One run. After the first round its `state` is whole at every moment, so that it can be interrupted.

    The request's budget counts the sampler's own samples. All losses may be off together by `loss_margin`.
    """

    def __init__(self, sampler: Sampler, request: Request, levels: Levels, loss_margin: float) -> None:
        self._overhead, self._loss_margin = sampler.scenario_cost, loss_margin
        self._measures, self._tolerance = list(dict.fromkeys(request.measures)), request.tolerance
        self._multiple = normal_multiple(request.confidence)
        stream = sampler.stream.child("multilevel")
        # The mean has no bias. A measure with no threshold bends everywhere, and needs many samples in every scenario.
        self._bending = [measure for measure in self._measures if not isinstance(measure, MeanLoss)]
        self._survey = survey(sampler, self._bending or self._measures, request.budget // 10, stream.child("survey"))
        if levels.adaptive and self._bending and all(isinstance(m, AT_LEVEL + AT_THRESHOLD) for m in self._bending):
            levels = replace(levels, focus=self._survey.focus)
        self.ladder = Ladder(sampler, levels, self._survey, self._measures, request.budget, stream)
        self.state: State | None = None
        self.is_limited = False
        """Whether the bias at the last level allowed is too large for the tolerance."""

    def run(self) -> None:
        ladder = self.ladder
        state = self._opened(2)
        while not ladder.is_spent and (demands := self._demands(state)):
            chosen = plan(demands, ladder.held, ladder.costs, self._overhead, ladder.left, ladder.can_deepen)
            if ladder.can_deepen and (chosen.span.finest == len(ladder.tallies) or not state.converges):
                ladder.deepen()
                state = self._read(state.span)
            elif 4 * ladder.samples < chosen.counts @ ladder.costs and (focus := self._better_focus(state)):
                # A level's law depends on the focus, so its scenarios so far cannot be summed with the new ones.
                ladder.levels = replace(ladder.levels, focus=focus)
                state = self._opened(len(ladder.tallies))
            elif self._advance(chosen):
                state = self._read(chosen.span)
            else:
                return

    def _opened(self, levels: int) -> State:
        """So many fresh levels, and more until one resolves the loss."""
        ladder = self.ladder
        ladder.tallies = []
        while len(ladder.tallies) < 2 or (ladder.can_deepen and (len(ladder.tallies) < levels or not self._resolves())):
            ladder.deepen()
        return self._read(Span(len(ladder.tallies) - 1, len(ladder.tallies) - 1))

    def _resolves(self) -> bool:
        """Whether noise is at most half the variance of the finest estimates.

        Short of that, a correction can be small only because the noise still hides the loss.
        """
        noise = self._survey.noise / self.ladder.levels.most(len(self.ladder.tallies) - 1)
        return not self._bending or noise <= self.ladder.tallies[-1].spread / 2

    def _read(self, span: Span) -> State:
        tallies = list(self.ladder.tallies)
        estimates = Estimates(tallies, span, self._survey.grid, self._multiple, self.ladder.levels.first)
        variances = dict(zip(self._bending, self._survey.focus.variances.tolist(), strict=False))
        readings = {m: estimates.read(m, number, variances.get(m, 0.0)) for number, m in enumerate(self._measures)}
        converges = self._resolves() and all(readings[measure].test.converges for measure in self._bending)
        self.state = State(tallies, span, estimates.curve, readings, converges)
        return self.state

    def _better_focus(self, state: State) -> Focus | None:
        """The roots, if one has turned out to lie where the finest level does not spend its samples."""
        focus, samples = self.ladder.levels.focus, self.ladder.levels.most(len(state.tallies) - 1)
        if focus is None:
            return None
        thresholds = focus.thresholds.clone()
        for row, measure in enumerate(self._bending):
            reading, noise = state.readings[measure], math.sqrt(focus.variances[row] / samples)
            if reading.root is not None and reading.tail is not None and reading.tail.error < _TAIL_TOLERANCE and noise:
                root = reading.root - reading.test.biases[state.span.finest].estimate
                if abs(root - thresholds[row]) > 2 * noise + 2 * reading.interval.half_width:
                    thresholds[row] = root
        return None if thresholds.equal(focus.thresholds) else Focus(thresholds, focus.variances)

    def _demands(self, state: State) -> list[Demand]:
        """What the measures ask of the levels: nothing, once the tolerance is met or out of reach."""
        demands, is_met = [], state.converges or not self.ladder.can_deepen
        for reading, aim in zip(state.readings.values(), self._aims(state), strict=True):
            least, width = reading.test.biases[-2].least, reading.interval.half_width
            if aim is not None and len(state.tallies) > self.ladder.levels.last_level and least > 0.75 * aim:
                self.is_limited, aim = True, least / 0.75 + reading.resolution
            is_met &= aim is not None and width <= aim
            shrinking = math.sqrt(self.ladder.samples / self.ladder.budget) if aim is None else aim / max(width, aim)
            biases = self._expected_biases(reading, state.span, shrinking)
            demands.append(Demand(reading.spread.variances * self._multiple**2, biases, aim and _SAFETY * aim))
            if aim is not None and reading.tail is not None:
                is_met &= self._multiple * reading.tail.error <= _TAIL_TOLERANCE
                variances = reading.tail.variances * self._multiple**2
                demands.append(Demand(variances, 0 * biases, _SAFETY * _TAIL_TOLERANCE))
        return [] if is_met else demands

    def _expected_biases(self, reading: Reading, span: Span, shrinking: float) -> Floats:
        """What an interval will hold besides sampling error, for each finest level, once errors are `shrinking`."""
        _, least, most = np.array(reading.test.biases).T
        rest = reading.interval.half_width - self._multiple * reading.spread.error - most[span.finest]
        # The test's noise falls as levels are sampled, which a spare one is not. A new level brings noise of its own.
        noise = most - least
        noise[-2:] = shrinking * noise[-2] * np.array([1, 0.75])
        return least + noise + reading.resolution + shrinking * (rest - reading.resolution)

    def _aims(self, state: State) -> list[float | None]:
        """The half-width that each measure's tolerance leaves for sampling error and bias."""
        if self._tolerance is None:
            return [None] * len(state.readings)
        aims: list[float | None] = []
        distribution = state.distribution() if self._loss_margin else None
        for measure, reading in state.readings.items():
            (estimate, low, high), width = reading.interval, reading.interval.half_width
            aim = self._tolerance * max(abs(estimate), width)
            if distribution is not None:
                down, up = (measure.evaluate(distribution.shifted(sign * self._loss_margin)) for sign in (-1, 1))
                aim = 0.99 * math.sqrt(max(aim**2 - (up - down) ** 2 / 4, aim**2 / 4))
            is_hopeless = low <= 0 <= high and state.tallies[state.span.start].scenarios >= _HOPELESS
            aims.append(2 * width if is_hopeless else max(aim, 2 * reading.resolution))
        return aims

    def _advance(self, chosen: Plan) -> bool:
        """Sample toward the plan, and say whether the budget allowed any."""
        ladder, before = self.ladder, self.ladder.samples
        held, costs = ladder.held, ladder.costs
        extra = np.maximum(chosen.counts * min(_GROWTH * before / max(float(chosen.counts @ costs), 1), 1) - held, 0)
        if extra @ costs < before / 100:  # The plan sees nothing lacking, and yet the run is not done.
            summed = slice(chosen.span.start, chosen.span.finest + 1)
            extra[summed] = np.maximum(extra, held / 16)[summed]
        ladder.goal = before + min(float(np.maximum(chosen.counts - held, extra) @ costs), ladder.left)
        ladder.add(extra * min(ladder.left / float(extra @ costs), 1))
        return ladder.samples > before
