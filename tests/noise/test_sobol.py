import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchrisk.noise import Sobol, Stream, kernels
from torchrisk.noise.sobol import MAX_DIMENSIONS


def uniforms(seed, dimensions, points):
    return stats.norm.cdf(Sobol(Stream(seed), range(points)).normals(dimensions, points).double().numpy())


def test_the_inverse_normal_matches_scipy_even_at_zero_and_one():
    low = np.unique(np.geomspace(1, 2**31, 400).astype(np.int64)) - 1
    words = np.concatenate([low, 2**32 - 1 - low])
    assert words.min() == 0
    ours = [kernels.inverse_normal(np.uint32(word)) for word in words]
    np.testing.assert_allclose(ours, stats.norm.ppf((words + 0.5) / 2**32), atol=2e-6)


def test_scrambling_keeps_the_net():
    points = uniforms(1, 40, 256)
    assert all(len(set((row * 256).astype(int))) == 256 for row in points)
    for across in (2, 16, 64):
        cells = (points[0] * across).astype(int) * 256 + (points[1] * (256 // across)).astype(int)
        assert len(set(cells)) == 256


def test_each_point_is_uniform_over_scrambles():
    points = np.array([uniforms(seed, 2, 4) for seed in range(1500)])
    assert stats.kstest(points[:, 0, 0], "uniform").pvalue > 1e-3
    assert stats.kstest(points[:, 1, 3], "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(points[:, 0, 0], points[:, 1, 0])[0, 1]) < 4 / 1500**0.5


def test_it_integrates_as_well_as_scipys_scrambled_sobol():
    def error(points):
        return np.prod(1 + (points - 0.5) * np.sin(2 * np.pi * points) + 1 / (2 * np.pi), axis=0).mean() - 1

    ours = np.array([error(uniforms(seed, 5, 2048)) for seed in range(200)])
    theirs = np.array([error(stats.qmc.Sobol(5, seed=seed).random(2048).T) for seed in range(200)])
    assert abs(ours.mean()) < 4 * ours.std() / 200**0.5
    assert ours.std() < 1.5 * theirs.std()


@given(st.integers(0, 900), st.integers(1, 600), st.integers(1, 4))
def test_any_block_of_points_and_dimensions_is_addressable(start, count, first):
    whole = Sobol(Stream(4), range(1500)).normals(6, 1500)
    noise = Sobol(Stream(4), range(start, start + count))
    pieces = torch.cat([noise.normals(first, count), noise.normals(6 - first, count)])
    assert torch.equal(pieces, whole[:, start : start + count])


def test_dimensions_past_the_generators_are_pseudo_random():
    z = Sobol(Stream(1), range(64)).normals(MAX_DIMENSIONS + 500, 64)
    assert z.isfinite().all()
    assert z[MAX_DIMENSIONS - 500 : MAX_DIMENSIONS].mean(dim=1).std() < 0.03
    assert z[MAX_DIMENSIONS:].mean(dim=1).std() == pytest.approx(1 / 8, rel=0.15)


def test_a_transposed_draw_has_independent_factors():
    z = Sobol(Stream(1), range(4000)).normals(4000, 2)
    assert abs(torch.corrcoef(z.T)[0, 1]) < 4 / 4000**0.5
