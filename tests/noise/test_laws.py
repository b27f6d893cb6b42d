"""Tilted and bridged normals keep the standard law."""

import pytest
import torch
from scipy import stats
from torchrisk.noise.bridged import Bridged

from torchrisk.noise import Stream
from torchrisk.noise.tilted import Tilt


def test_weights_undo_a_tilt():
    tilt = Tilt(torch.tensor([[2.0], [-1.5], [0.0]]), torch.tensor([[1.0], [1.2], [2.0]]))
    normals, weights = tilt.draw(Stream(1), range(2**15))
    beyond = (0.8 * normals[0] - 0.6 * normals[1]) > 3
    assert beyond.double().mean() > 0.2
    for values, truth in ((beyond, stats.norm.sf(3)), (normals[2] ** 2, 1), (normals[0] * normals[1], 0)):
        terms = values * weights
        assert float(terms.mean()) == pytest.approx(truth, abs=4 * float(terms.std()) / 2**7.5)
    assert weights.max() <= 4


def test_bridged_steps_are_independent_normals_whose_sum_is_the_first_draw():
    noise = Bridged(Stream(1).noise(), 10)
    steps = torch.stack([noise.normals(2, 40_000) for _ in range(5)])
    torch.testing.assert_close(steps.flatten(0, 1).cov(), torch.eye(10), atol=4 * (2 / 40_000) ** 0.5, rtol=0)
    torch.testing.assert_close(steps.sum(dim=0), 5**0.5 * Stream(1).noise().normals(2, 40_000))
