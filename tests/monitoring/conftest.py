import pytest

import torchrisk as tr
from benchmarks.monitor5 import THRESHOLD
from tests.support import experiment


@pytest.fixture(scope="session")
def store():
    return tr.simulate_paths(experiment("monitor5"), budget=2e5, inner_samples=50, steps=6, spread=0, derivatives=True)


@pytest.fixture(scope="session")
def logit(store):
    return tr.train_monitor(tr.perturb(store), THRESHOLD, tr.Logit())[0]
