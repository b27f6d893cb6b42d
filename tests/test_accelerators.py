"""Whole runs on a pretend accelerator, and on one that runs out of memory."""

from unittest import mock

import lightning
import pytest
import torch

import torchrisk as tr
from tests.pretend import DEVICE, pretending
from tests.support import assert_covers, problem_of, sample_contract, two_assets
from torchrisk import instruments, memory
from torchrisk.noise import Stream
from torchrisk.simulation.devices import resolve_device
from torchrisk.simulation.training_targets import training_targets
from torchrisk.training import trainer
from torchrisk.training.settings import trainer_settings

ESTIMATORS = [
    tr.Auto,
    tr.Regression,
    tr.Weighted,
    tr.DeltaGamma,
    tr.Nested,
    tr.Jackknife,
    tr.Dynamic,
    tr.Sequential,
    tr.Adaptive,
    tr.Multilevel,
]


def book(device):
    contracts = (
        sample_contract("asian_call", symbol="B", fixings=2),
        sample_contract("down_out_call"),
        sample_contract("call", 0.02),
    )
    return problem_of(two_assets(), *contracts, device=device, pricing="simulate", valuation_samples=2**10)


def test_the_pretend_device_keeps_cudas_rules():
    with pretending() as audit:
        there = torch.arange(3.0, device=DEVICE)
        assert float(there.sum()) == 3
        with pytest.raises(AssertionError, match="mixes devices"):
            there + torch.ones(3)
        with pytest.raises(TypeError):
            there.numpy()
    assert audit.syncs.total() == 1


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_every_estimator_keeps_to_the_device(kind):
    settings = {"estimator": kind(), "budget": 5e4}
    with pretending():
        there = tr.estimate(book("meta"), tr.LossProbability(3), **settings)["prob_loss"]
    here = tr.estimate(book("cpu"), tr.LossProbability(3), **settings)["prob_loss"]
    assert_covers(there, here.estimate, slack=here.high - here.low + 0.01)


def test_training_and_monitors_keep_to_the_device():
    with pretending():
        problem = book("meta")
        store = tr.simulate_paths(problem, budget=1e3, inner_samples=2, steps=1)
        monitor = tr.train_monitor(store, 3, tr.Lasso(penalty=1), problem=problem)[0]
        (answer,) = monitor.predict({"time": 0, **dict(zip(monitor.factors, monitor.today.tolist(), strict=True))})
        report = tr.train(problem, tr.Network(2, 1, epochs=1), budget=1e3)[1]
    assert 0 < answer.low < answer.high < 1
    assert report.scenarios > 0


def test_more_blocks_take_no_more_syncs(monkeypatch):
    monkeypatch.setattr(memory, "_GPU_MULTIPLE", 1)
    audits = []
    for samples in (100, 2000):
        with pretending() as audit:
            tr.estimate(book("meta"), estimator=tr.Nested(inner_samples=samples), budget=2000 * samples)
        audits.append(audit)
    assert audits[1].kernels > 2 * audits[0].kernels
    assert audits[1].syncs.total() == audits[0].syncs.total()


@pytest.mark.parametrize(("free", "multiple"), [(80e9, 32), (3e9, 16), (1e8, 1)])
def test_blocks_follow_the_free_memory(monkeypatch, free, multiple):
    for name, value in {"mem_get_info": (int(free), 0), "memory_reserved": 0, "memory_allocated": 0}.items():
        monkeypatch.setattr(torch.cuda, name, lambda device, value=value: value)
    assert memory.block_size(2**20, torch.device("cuda")) == multiple * 2**20


class Cramped:
    def __init__(self, room):
        self.room = room

    def scenarios(self, count, noise):
        return noise.normals(1, count).T

    def inner_losses(self, scenarios, samples, noise):
        if len(scenarios) * samples > self.room:
            raise torch.OutOfMemoryError
        return scenarios + noise.normals(1, len(scenarios), samples)[0]


def test_blocks_halve_until_they_fit(caplog):
    settings = {"estimator": tr.Nested(inner_samples=100), "budget": 1e6}
    assert_covers(tr.estimate(Cramped(20_000), tr.ValueAtRisk(0.9), **settings)["var"], 1.288)
    assert caplog.text.count("out of memory") == 3
    with pytest.raises(tr.SimulationError, match="even with small blocks"):
        tr.estimate(Cramped(10), **settings)


@pytest.mark.parametrize("pricing", ["auto", "simulate"])
def test_americans_baskets_and_autocallables_keep_to_the_device(pricing):
    contracts = (
        instruments.AmericanPut("A", strike=104, expiry=0.1, settlement="cash"),
        instruments.BermudanPut("B", strike=95, expiry=0.12, exercises=4),
        instruments.BasketCall("A|B", strike=95, expiry=0.5),
        (instruments.Autocallable("A|B", expiry=0.12, fixings=4, coupon=0.02, barrier=0.9), 100),
    )

    def shortfall(device):
        problem = problem_of(two_assets(), *contracts, device=device, pricing=pricing, valuation_samples=2**10)
        return tr.estimate(problem, tr.ExpectedShortfall(0.9), budget=2e4)["es"]

    with pretending():
        there = shortfall("meta")
    here = shortfall("cpu")
    assert_covers(there, here.estimate, slack=here.high - here.low)


def test_plain_cuda_is_the_current_gpu_by_its_index(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 2)
    assert [resolve_device(name).index for name in ("cuda", "cuda:3")] == [2, 3]


def test_ddp_on_one_gpu_trains_on_that_one(monkeypatch, caplog):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(lightning, "Trainer", made := mock.MagicMock())
    trainer.fit(mock.MagicMock(), trainer_settings({"strategy": "ddp"}), torch.device("cuda:0"))
    assert [made.call_args.kwargs[key] for key in ("accelerator", "devices", "strategy")] == ["cuda", [0], "auto"]
    assert "asks for 2 GPUs, but torch finds 1" in caplog.text


def test_running_out_of_memory_is_no_failure_of_autograd():
    targets, scenarios = training_targets(Cramped(0), Stream(1)), torch.zeros(4, 1, dtype=torch.float64)
    with pytest.raises(torch.OutOfMemoryError):
        targets.losses_and_gradients(scenarios, Stream(2).noise())
