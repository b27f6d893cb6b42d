"""Tilted and smoothed normals keep the standard law."""

import pytest
import torch
from scipy import stats

from torchrisk.noise import Stream
from torchrisk.noise.mixing import smoothing_matrix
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


def test_smoothed_steps_are_independent_normals_whose_first_draw_shapes_the_path():
    matrix = smoothing_matrix(12)
    torch.testing.assert_close(matrix @ matrix.T, torch.eye(12, dtype=torch.float64))
    variances = matrix.cumsum(dim=0).square().sum(dim=0)
    assert variances[0] > 0.8 * variances.sum()
    assert (variances.diff() < 0).all()
