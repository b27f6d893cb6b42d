import numpy as np
import pytest
import torch
from scipy import stats

from torchrisk.noise import Antithetic, Stream, kernels

# Random123's known-answer tests for Philox4x32-10: counter, key, output.
KNOWN_ANSWERS = [
    ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        [0xA4093822, 0x299F31D0],
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]


@pytest.mark.parametrize(("counter", "key", "answer"), KNOWN_ANSWERS)
def test_philox_gives_its_known_answers(counter, key, answer):
    assert list(kernels.philox(*map(np.uint64, counter + key))) == answer


def test_the_kernel_is_box_muller_on_philox_words():
    address, out = np.array([5, 6, 7], np.uint32), np.empty(2 * kernels.CHUNK, np.float32)
    kernels.fill_normals(out, address, 3)
    words = np.array([kernels.philox(*map(np.uint64, (i, 0, 3, 7, 5, 6))) for i in range(2 * kernels.LANES)])
    radial, angular = words.reshape(2, kernels.LANES, 2, 2).transpose(2, 0, 3, 1)
    radius = np.sqrt(-2 * np.log((radial // 2 + 0.5) / 2**31))
    angle = angular.astype(np.uint32).view(np.int32) * np.pi / 2**32
    expected = np.stack([radius * np.cos(angle) * np.where(angular % 2, 1, -1), radius * np.sin(angle)], axis=1)
    np.testing.assert_allclose(out, expected.ravel(), atol=3e-6)


@pytest.mark.parametrize("word", [0, 1, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF])
def test_extreme_words_give_finite_normals(word):
    radius = np.sqrt(kernels._squared_radius(np.uint32(word)))
    assert np.abs(kernels._box_muller(radius, np.uint32(word))).max() < 6.7


def test_moments_and_shape_are_normal():
    z = Stream(1).noise().normals(1, 2**23)[0].double().numpy()
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10170)]:
        assert abs(np.mean(z**power) - mean) < 4 * np.sqrt(variance / len(z))
    assert stats.kstest(z[: 2**20], "norm").pvalue > 1e-3


def test_both_tails_are_right_to_five_sigma():
    blocks, size, levels = 512, 2**20, np.array([3.0, 4.0, 4.5, 5.0])
    draws = (Stream(2).child(block).noise().normals(1, size).numpy() for block in range(blocks))
    far = np.concatenate([z[np.abs(z) > 3] for z in draws])
    expected = blocks * size * stats.norm.sf(levels)
    assert expected[-1] > 100
    for side in (1, -1):
        counts = (side * far[:, None] > levels).sum(axis=0)
        assert np.all(np.abs(counts - expected) < 4 * np.sqrt(expected))


def test_streams_draws_and_neighbours_are_independent():
    size, noise = 2**20, Stream(1).noise()
    others = [Stream(2), Stream(1).child(0), Stream(1).child(1), Stream(1).child("1"), Stream(1).child(0, 1)]
    rows = [noise.normals(1, size)[0], noise.normals(1, size)[0], *(s.noise().normals(1, size)[0] for s in others)]
    # These lags pair the words of one counter, and the two halves of Box-Muller.
    rows += [rows[0].roll(lag) for lag in (1, kernels.LANES, 2 * kernels.LANES, kernels.CHUNK)]
    z = torch.stack(rows).double()
    correlations = torch.corrcoef(torch.cat([z, z**2])) - torch.eye(2 * len(rows))
    assert correlations.abs().max() < 4.5 / size**0.5


def test_a_stream_is_a_value():
    before = torch.random.get_rng_state()
    first = Stream(3).child("inner", 5).noise().normals(2, 3, 700)
    assert torch.equal(first, Stream(3).child("inner").child(np.int64(5)).noise().normals(2, 3, 700))
    assert torch.equal(first.double(), Stream(3, ("inner", 5), torch.float64).noise().normals(2, 3, 700))
    assert torch.equal(before, torch.random.get_rng_state())


def test_seeds_for_outside_generators_are_fresh_and_repeatable():
    noise = Stream(3).noise()
    first, second = noise.seed(), noise.seed()
    assert first != second
    assert 0 <= first == Stream(3).noise().seed() < 2**63


def test_antithetic_pairs_mirror_the_last_axis():
    z = Antithetic(Stream(1).noise()).normals(2, 5, 6)
    assert z.shape == (2, 5, 6)
    assert torch.equal(z[..., :3], -z[..., 3:])
    with pytest.raises(ValueError, match="even"):
        Antithetic(Stream(1).noise()).normals(1, 3)
