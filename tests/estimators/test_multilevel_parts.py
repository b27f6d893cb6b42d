"""The levels, tallies, bias test and plan, each against a plain calculation."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchrisk as tr
from torchrisk.estimators.multilevel.bias import bias_test
from torchrisk.estimators.multilevel.levels import Draw, Focus, Levels, Pair
from torchrisk.estimators.multilevel.planning import Demand, plan
from torchrisk.estimators.multilevel.readings import Statistics
from torchrisk.estimators.multilevel.tallies import DIFFERENCE, FINE, Curve, Grid, Tally
from torchrisk.noise import Stream
from torchrisk.simulation import Sampler

FIXED = Levels(first=2, last_level=9, first_scenarios=16, adaptive=False, antithetic=True, margin=3, exponent=1.5)
ADAPTIVE = replace(FIXED, adaptive=True, focus=Focus(torch.tensor([1.0]).double(), torch.tensor([4.0]).double()))


def statistics(levels, level, count):
    """Of the chance that a standard normal loss, seen through noise of deviation 2, is above 1."""
    sampler = Sampler(tr.GaussianProblem(noise_std=2, device="cpu"), Stream(0), None)
    tally = Tally.of(levels.draw(sampler, level, count, Stream(level)), Grid(0, 1), [tr.LossProbability(1)])
    means, variances, _ = Statistics.of([tally.own(0)])
    return means[:, 0], variances[:, 0], tally.samples / count


class Alternating:
    """Samples are the scenario plus and less 2 in turn, so that any even number of them has the true moments."""

    dtype, width = "float64", 2**11

    def __init__(self, losses):
        self.losses = torch.tensor(losses, dtype=torch.float64)

    def scenarios(self, count, noise):
        return self.losses[torch.arange(count) % len(self.losses), None]

    def inner_losses(self, scenarios, samples, noise):
        return scenarios + 2 * (-1.0) ** torch.arange(samples)


def algorithm_4_1(level, loss, first=2):
    count = first * 2**level
    while 2 * count < first * 4**level:
        delta = abs(loss - 1) / math.sqrt(4 * (count + 16) / (count + 15))
        if delta and count >= first * 4**level * (math.sqrt(first) * 2**level * delta / 3) ** -1.5:
            return count
        count *= 2
    return first * 4**level


@settings(max_examples=15)
@given(st.integers(1, 6), st.lists(st.floats(-3, 5), min_size=1, max_size=12))
def test_counts_are_those_of_the_papers_algorithm(level, losses):
    draw = ADAPTIVE.draw(Sampler(Alternating(losses), Stream(0), None), level, len(losses), Stream(0))
    found = [
        (round(float(loss), 9), pair.samples, pair.samples * len(pair.fine) // len(pair.coarse))
        for pair in draw.pairs
        for loss in pair.fine[0]
    ]
    expected = [(round(loss, 9), algorithm_4_1(level, loss), algorithm_4_1(level - 1, loss)) for loss in losses]
    assert np.array(sorted(found)) == pytest.approx(np.array(sorted(expected)), abs=1e-8)
    assert draw.samples <= len(losses) * ADAPTIVE.worst_cost(level)


def test_fixed_levels_have_the_normal_laws_means_and_antithetic_coupling_cuts_the_variance():
    count, truths = 50_000, [stats.norm.sf(1 / math.sqrt(1 + 4 / samples)) for samples in (8, 32)]
    coupled, plain = (statistics(replace(FIXED, antithetic=each), 2, count) for each in (True, False))
    for means, variances, cost in (coupled, plain):
        assert (abs(means - [truths[1], truths[1] - truths[0]]) < 4 * np.sqrt(variances / count)).all()
        assert cost == 32
    assert coupled[1][DIFFERENCE] < 0.5 * plain[1][DIFFERENCE]


def test_adaptive_levels_telescope_while_variance_halves_and_cost_doubles():
    count = 20_000
    (before, spread_before, cost_before), (means, spread, cost) = (statistics(ADAPTIVE, n, count) for n in (4, 5))
    error = math.sqrt((spread_before[FINE] + spread[FINE]) / count)
    assert means[FINE] - means[DIFFERENCE] == pytest.approx(before[FINE], abs=4 * error)
    assert 1.6 < spread_before[DIFFERENCE] / spread[DIFFERENCE] < 2.5
    assert 1.6 < cost / cost_before < 2.6


@settings(max_examples=15)
@given(st.integers(0, 99), st.floats(-1.5, 1.5))
def test_a_tally_holds_the_moments_at_every_threshold(seed, threshold):
    noise, grid = Stream(seed, dtype=torch.float64).noise(), Grid(0.3, 1.0)
    pairs = [Pair(noise.normals(fine, 7), noise.normals(coarse, 7), 8) for fine, coarse in ((1, 2), (1, 8), (2, 1))]
    tally, edge = Tally.of(Draw(pairs, 0), grid, [tr.ExpectedShortfall(0.9)]), grid.nearest(threshold)
    for found, measure in ((tally.indicator(edge), tr.LossProbability), (tally.excess(edge, grid), tr.ExcessLoss)):
        integrand = measure(grid.edges[edge]).integrand
        fine, coarse = (torch.cat([integrand(pair[side]).mean(dim=0) for pair in pairs]) for side in (0, 1))
        expected = [[float((values**power).mean()) for power in (1, 2, 3, 4)] for values in (fine, fine - coarse)]
        assert found == pytest.approx(np.array(expected), abs=1e-10)


def test_a_curve_has_the_measures_of_its_losses():
    losses, grid = Stream(1, dtype=torch.float64).noise().normals(1, 50_000).exp(), Grid(2.0, 2.0)
    curve = Curve(grid, Tally.of(Draw([Pair(losses, None, 2)], 0), grid, [tr.MeanLoss()]).histograms[FINE])
    assert curve.quantile(0.9) == pytest.approx(tr.ValueAtRisk(0.9)(losses[0]), rel=1e-3)
    assert curve.shortfall(0.9) == pytest.approx(tr.ExpectedShortfall(0.9)(losses[0]), rel=1e-6)
    assert curve.exceedance(3.0) == pytest.approx(tr.LossProbability(3.0)(losses[0]), rel=1e-3)


@given(st.floats(1.3, 4), st.floats(-5, 5).filter(lambda size: abs(size) > 1e-3))
def test_the_bias_of_a_geometric_series_is_its_rest(ratio, size):
    test = bias_test([size / ratio**level for level in range(4)], [0.0] * 4)
    rests = [-size / ratio**level * ratio / (ratio - 1) for level in range(6)]
    assert [bias.estimate for bias in test.biases] == pytest.approx(rests)
    assert test.converges


def test_corrections_that_do_not_shrink_give_no_bound_and_a_noisy_one_hides_no_bias():
    assert not bias_test([1.0, 1.0, 0.95], [0.01] * 3).converges
    assert bias_test([16.0, 4.0, 0.0], [0.01, 0.01, 5.0]).biases[-2].most > 1 / 3


@given(st.lists(st.floats(0.01, 1), min_size=8, max_size=8))
def test_the_plan_starts_where_the_papers_criterion_says_and_meets_its_aim(numbers):
    variances, costs = np.reshape(numbers, (2, 4)) / [[1] * 4, 4.0 ** np.arange(4)], 3.0 ** np.arange(4)
    demand = Demand(variances, np.array([9, 9, 9, 0.004, 0.001]), 0.01)
    (start, finest), counts = plan([demand], np.zeros(4), costs, 0, 1e15, deeper=False)
    roots = np.sqrt(variances * costs)
    work = [(roots[FINE, first] + roots[DIFFERENCE, first + 1 :].sum()) ** 2 for first in range(4)]
    assert (finest, counts @ costs) == (3, pytest.approx(min(work) / 0.006**2))
    terms = np.append(variances[FINE, start], variances[DIFFERENCE, start + 1 :])
    assert math.sqrt((terms / counts[start:]).sum()) == pytest.approx(0.006)
