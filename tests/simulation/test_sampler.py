import threading

import pytest
import torch

import torchrisk as tr
from tests.support import experiment
from torchrisk.noise import Stream
from torchrisk.simulation import Sampler


class Recording:
    """A black box that notes the size and thread of every block."""

    width = 64

    def __init__(self):
        self.blocks = []

    def scenarios(self, count, noise):
        return noise.normals(1, count).T

    def inner_losses(self, scenarios, samples, noise):
        self.blocks.append((len(scenarios) * samples, threading.get_ident()))
        return scenarios + 3 * noise.normals(1, len(scenarios), samples)[0]


@pytest.fixture
def workers():
    with tr.LocalEngine(2).start(torch.device("cpu")) as workers:
        yield workers


@pytest.mark.parametrize(("count", "samples"), [(3, 2_000_001), (100_001, 7)])
def test_blocks_stay_small_and_add_up_to_the_request(workers, count, samples):
    problem = Recording()
    moments = Sampler(problem, Stream(1), workers).nested_moments(count, samples, Stream(1))
    sizes, threads = zip(*problem.blocks, strict=True)
    assert sum(sizes) == count * samples
    assert max(sizes) * problem.width <= 2**20
    assert threading.get_ident() not in threads
    assert moments.count.tolist() == [samples] * count
    assert moments.variance.mean() == pytest.approx(9, rel=0.01)


def test_counts_may_differ_by_scenario(workers):
    sampler = Sampler(experiment("ex10"), Stream(1), workers)
    scenarios = sampler.scenarios(3000, Stream(2))
    counts = torch.randint(200, 900, (3000,), generator=torch.Generator().manual_seed(1)) * (torch.arange(3000) > 9)
    moments = sampler.simulated_moments(scenarios, counts, Stream(3)).shifted(sampler.known_losses(scenarios))
    assert torch.equal(moments.count, counts.double())
    errors = (moments.mean - experiment("ex10", "pricing=auto").known_loss(scenarios)) / (
        moments.variance / counts
    ).sqrt()
    assert errors[10:].mean() == pytest.approx(0, abs=4 / 3000**0.5)
    assert errors[10:].std() == pytest.approx(1, abs=4 / 6000**0.5)


def test_antithetic_pairs_cancel_linear_noise(workers):
    moments = Sampler(Recording(), Stream(1), workers).nested_moments(50, 10, Stream(1), antithetic=True)
    assert moments.count.tolist() == [5] * 50
    assert moments.variance.max() < 1e-10


def test_the_engine_keeps_order_passes_errors_on_and_restores_torchs_threads():
    before = torch.get_num_threads()
    with tr.LocalEngine(3).start(torch.device("cpu")) as workers:
        assert list(workers.map(lambda item: item * torch.get_num_threads(), range(50))) == list(range(50))
        with pytest.raises(ZeroDivisionError):
            list(workers.map(lambda item: 1 / (item - 20), range(50)))
    assert torch.get_num_threads() == before
