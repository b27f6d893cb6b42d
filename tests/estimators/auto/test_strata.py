"""Post-stratification of a large pool."""

import math

import pytest
import torch
from scipy import stats

import torchrisk as tr
from tests.pretend import DEVICE, pretending
from tests.support import assert_covers
from torchrisk.estimators.auto import pool, strata


class Squares:
    """A chi-squared loss, whose tail lies in every direction, so that no shift finds it."""

    parts = ()

    def __init__(self, device="cpu"):
        self.device = torch.device(device)

    def scenarios(self, count, noise):
        return noise.normals(12, count).T

    def known_loss(self, scenarios):
        return scenarios.double().square().sum(dim=1)

    def inner_losses(self, scenarios, samples, noise):
        return self.known_loss(scenarios)[:, None].expand(-1, samples)

    simulated_losses = part_losses = inner_losses


def tail(problem):
    result = tr.estimate(problem, tr.LossProbability(26), estimator=tr.Auto(scenarios=2**18))
    return result["prob_loss"], "in strata" in result.notes[0]


def test_the_law_of_the_score_is_that_of_the_normals():
    # Each score is 1 where its normal is positive, so their sum is binomial.
    law = strata._law_of_sum((torch.arange(256) >= 128).long().repeat(9, 1))
    assert law[:11].tolist() == pytest.approx([math.comb(9, count) / 2**9 for count in range(11)], abs=1e-14)


def test_strata_narrow_the_interval_and_it_still_covers(monkeypatch):
    plain, was_stratified = tail(Squares())
    monkeypatch.setattr(pool, "LEAST_POOL", 2**18)
    here, is_stratified = tail(Squares())
    with pretending():
        there, _ = tail(Squares(DEVICE))
    assert (was_stratified, is_stratified) == (False, True)
    for found in (here, there):
        assert_covers(found, stats.chi2.sf(26, 12))
        assert found.high - found.low < 0.6 * (plain.high - plain.low)
