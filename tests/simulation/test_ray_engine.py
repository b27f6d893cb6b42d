"""A private Ray on loopback, which the engine itself starts."""

import os
import signal
import sys
import threading

import psutil
import pytest
import ray

import torchrisk as tr
from tests.models.test_dynamics import mixed_book
from tests.support import experiment, sample_contract, two_assets

pytestmark = pytest.mark.xdist_group("ray")


@pytest.fixture(scope="module")
def engine():
    yield tr.RayEngine(workers=2)
    ray.shutdown()


@pytest.mark.parametrize(
    "estimator", [tr.Auto(), tr.Regression(), tr.Nested(), tr.Adaptive(), tr.Multilevel()], ids=lambda item: item.name
)
def test_a_result_equals_the_local_engines(engine, estimator):
    unpicklable = threading.Lock()
    settings = {"estimator": estimator, "budget": 3e5, "seed": 3, "progress": lambda *_: unpicklable}
    ours, local = (
        tr.estimate(experiment("barrier"), tr.LossProbability(0.3), engine=own, **settings) for own in (engine, None)
    )
    assert (ours.measures, ours.cost.inner_samples) == (local.measures, local.cost.inner_samples)


def test_greeks_of_walked_assets_and_a_study_equal_the_local_engines(engine):
    assert tr.greeks(mixed_book(), names="delta", budget=256, engine=engine) == tr.greeks(
        mixed_book(), names="delta", budget=256
    )
    measure = tr.LossProbability(1)
    reference = tr.estimate(tr.GaussianProblem(pricing="auto"), measure, budget=1e4)
    settings = {"estimators": [tr.Nested()], "budgets": [2e4], "trials": 3, "reference": reference}
    ours, local = (tr.study(tr.GaussianProblem(), measure, engine=own, **settings).trials for own in (engine, None))
    assert [row.estimate for row in ours] == [row.estimate for row in local]


def test_a_worker_that_is_killed_midway_changes_nothing(engine, tmp_path):
    driver, marker = os.getpid(), tmp_path / "killed"

    class Fragile:
        calls = 0

        def scenarios(self, count, noise):
            return noise.normals(1, count).T

        def inner_losses(self, scenarios, samples, noise):
            self.calls += 1
            if os.getpid() != driver and self.calls > 3 and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return scenarios + noise.normals(1, len(scenarios), samples)[0]

    settings = {"estimator": tr.Nested(inner_samples=500), "budget": 8e6}
    assert tr.estimate(Fragile(), engine=engine, **settings).measures == tr.estimate(Fragile(), **settings).measures
    assert marker.exists()


def test_errors_come_back_as_they_are(engine):
    def refuse(item):
        raise tr.InputError("too odd")

    with engine.start(experiment("put").device) as workers:
        with pytest.raises(tr.InputError, match=r"^too odd$"):
            list(workers.map(refuse, range(4)))
        with pytest.raises(tr.InputError, match="can be pickled"):
            list(workers.map(threading.Lock().acquire, range(4)))


def test_it_listens_on_loopback_alone_and_runs_no_api_server(engine):
    with engine.start(experiment("put").device):
        processes = psutil.Process().children(recursive=True)
    listening = {own.laddr.ip for process in processes for own in process.net_connections() if own.status == "LISTEN"}
    assert listening
    assert listening <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert not [process for process in processes if any(word.endswith("dashboard.py") for word in process.cmdline())]


def test_without_ray_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(tr.InputError, match=r"torchrisk\[ray\]"):
        tr.RayEngine()


def test_an_exposure_equals_the_local_engines(engine):
    model = two_assets().with_currencies("USD").with_rates(tr.HullWhite(mean_reversion=0.03, vol=0.01))
    held = tr.instruments.Swap("USD", fixed_rate=0.03, end=3), sample_contract("asian_call", 2)
    given = model, tr.Portfolio(map(tr.Position, held)), [1, 1.5], tr.Counterparty(hazard=0.02, initial_margin=True)
    there, here = (tr.simulate_exposure(*given, paths=1024, engine=own) for own in (engine, None))
    assert (there.profiles, there.adjustments, there.shares) == (here.profiles, here.adjustments, here.shares)
