import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

import torchrisk as tr
from benchmarks import monitor5
from benchmarks.monitor5 import THRESHOLD
from tests.support import CASES, DATA, experiment, problem_of, sample_contract, two_assets
from torchrisk.instruments import DigitalCall, Share
from torchrisk.training.settings import trainer_settings

QUICK = {"continuations": 2**18, "steps": 500, "width": 16}


@pytest.fixture(scope="module")
def best(store):
    return tr.train_monitor(store, THRESHOLD, tr.Best(**QUICK), problem=experiment("monitor5"))


def errors(monitor, time, count=150):
    """The RMSE against the exact answer, and the share of intervals that hold it."""
    states = monitor5.states(time, count)
    truth = monitor5.probabilities(time, states)
    found, low, high, _ = (item.numpy() for item in monitor.intervals(torch.full((count,), time), torch.tensor(states)))
    return np.sqrt(np.mean((found - truth) ** 2)), np.mean((low - 1e-4 <= truth) & (truth <= high + 1e-4))


def test_the_exact_answer_is_the_references():
    for case in CASES["monitor5"]["default_probability"]:
        found = monitor5.probabilities(case["time"], np.array([case["spots"]]))
        assert found == pytest.approx(case["probability"], abs=1e-4)


def test_the_default_is_smooth_and_beats_the_logit_between_dates_too(best, logit):
    monitor, report = best
    assert report.method == "smooth"
    assert report.rmse["smooth"] < report.rmse["logit"]
    for time in (0.05, 0.173, 0.28):
        error, covered = errors(monitor, time)
        assert error < 0.008
        assert covered > 0.9
        assert error < errors(logit, time)[0] < 0.04
    assert all(abs(band.observed - band.predicted) < 4 * band.error for band in report.bands)
    assert report.brier < 0.75 * report.constant_brier


def test_a_network_that_has_learnt_little_loses_or_says_so(store):
    settings = {"continuations": 2**17, "steps": 10, "width": 2}
    assert tr.train_monitor(store, THRESHOLD, tr.Best(**settings), problem=experiment("monitor5"))[1].method == "logit"
    poor = tr.train_monitor(store, THRESHOLD, tr.Smooth(**settings), problem=experiment("monitor5"))[0]
    error, covered = errors(poor, 0.15)
    assert error > 0.03
    assert covered > 0.85


def test_a_poor_value_proxy_widens_the_interval():
    problem = problem_of(two_assets(), (sample_contract("call", 0.05), -1), pricing="simulate")
    store = tr.simulate_paths(problem, budget=1e5, steps=1)
    settings = {"continuations": 2**15, "steps": 100, "width": 4}
    good, poor = (
        tr.train_monitor(store, 3, tr.Smooth(proxy=proxy, **settings), problem=problem)[0].assess(0.02, [103.0])
        for proxy in (tr.Splines(), tr.Polynomials(1))
    )
    assert poor.low < good.probability < poor.high
    assert poor.high - poor.low > 2 * (good.high - good.low)


def test_coefficients_and_fisher_intervals_agree_with_scikit_learn(store):
    monitor = tr.train_monitor(store, THRESHOLD, tr.Logit())[0]
    prices, labels = store.observed(3).numpy() - monitor5.SPOTS, store.losses().mean(dim=0).numpy() >= THRESHOLD
    peer = LogisticRegression(C=np.inf, tol=1e-10, max_iter=1000).fit(prices, labels)
    chances, design = peer.predict_proba(prices)[:, 1], np.column_stack([np.ones(len(prices)), prices])
    covariance = np.linalg.inv(design.T @ (design * (chances * (1 - chances))[:, None]))
    answer, logit = monitor.assess(0.15, prices[0] + monitor5.SPOTS), peer.decision_function(prices[:1])[0]
    margin = 1.959964 * np.sqrt(design[0] @ covariance @ design[0])
    expected = 1 / (1 + np.exp(-logit - np.array([0, -margin, margin])))
    assert answer[1:4] == pytest.approx(expected, rel=1e-3)


def test_the_sparse_lasso_drops_hedged_assets():
    store = tr.simulate_paths(experiment("monitor25", "pricing=auto"), budget=3e5, steps=4, spread=0.05)
    monitor = tr.train_monitor(store, THRESHOLD, tr.Lasso(criterion="deviance", sparse=True))[0]
    slopes = monitor.fits[0].coefficients[:, 1:]
    assert slopes[:, :5].all()
    assert (slopes[:, 5:] == 0).double().mean() > 0.85


def test_perturbation_helps_early(store, logit):
    assert errors(logit, 0.02)[0] < 0.7 * errors(tr.train_monitor(store, THRESHOLD, tr.Logit())[0], 0.02)[0]


@pytest.mark.parametrize("combine", ["data", "estimators"])
def test_added_paths_sharpen_the_answer_where_they_begin(store, logit, combine):
    state = np.array([49.0, 50, 59, 61, 70.5])
    settings = {"combine": combine, "budget": 1e5}
    updated, whole = tr.update_monitor(
        logit.configured(level=0.2), tr.perturb(store), experiment("monitor5"), 0.2, state, **settings
    )
    before, after = logit.assess(0.2, state), updated.assess(0.2, state)
    assert after.high - after.low < 0.75 * (before.high - before.low)
    assert after.probability == pytest.approx(0.378111, abs=after.high - after.low)
    assert updated.assess(0.1, state).probability == pytest.approx(logit.assess(0.1, state).probability, abs=1e-6)
    assert updated.assess(0.2, monitor5.SPOTS).probability == pytest.approx(
        logit.assess(0.2, monitor5.SPOTS).probability, abs=0.02
    )
    assert (len(whole), updated.level, updated.info["updates"]) == (6000, 0.2, [0.2])


def test_an_update_brings_a_far_state_into_range(store):
    problem, far = experiment("monitor5"), np.array([62.0, 42, 57, 60, 70])
    monitor = tr.train_monitor(store, THRESHOLD, tr.Smooth(**QUICK | {"steps": 200}), problem=problem)[0]
    answer = tr.update_monitor(monitor, store, problem, 0.03, far)[0].assess(0.03, far)
    assert (monitor.assess(0.03, far).out_of_range, answer.out_of_range) == (True, False)
    assert answer.low < monitor5.probabilities(0.03, far[None])[0] < answer.high


@pytest.mark.parametrize("method", [tr.Logit(), tr.Lasso(), tr.Smooth(continuations=2**12, steps=50, width=4)])
@pytest.mark.parametrize(("threshold", "expected"), [(1e4, 0), (-1e4, 1)])
def test_equal_labels_give_a_finite_model_and_a_warning(store, method, threshold, expected):
    monitor = tr.train_monitor(
        store.chosen(torch.arange(4000) < 500), threshold, method, problem=experiment("monitor5")
    )[0]
    assert "so the monitor is constant" in monitor.info["warnings"][0]
    answer = monitor.assess(0.12, monitor5.SPOTS)
    assert answer.low <= answer.probability == pytest.approx(expected, abs=0.01)


def test_separated_labels_give_a_finite_model_and_a_warning():
    store = tr.simulate_paths(problem_of(two_assets(vol=1e-7), Share("A")), budget=2e4, steps=2, spread=0.05)
    monitor = tr.train_monitor(store, 0, tr.Logit())[0]
    assert "perfectly separated at 2 dates" in monitor.info["warnings"][0]
    assert [round(monitor.assess(0.01, [price]).probability, 3) for price in (97, 103)] == [1, 0]


@pytest.mark.parametrize("method", [tr.Logit(), tr.Smooth(**QUICK)])
def test_a_barriers_state_and_cash_paid_are_factors(method):
    knock = tr.Position(sample_contract("down_out_call", barrier=96), id="knock")
    bet = tr.Position(DigitalCall("B", strike=90, expiry=0.02, payout=20))
    problem = tr.PortfolioProblem(two_assets(), tr.Portfolio([knock, bet]), 0.04, device="cpu")
    monitor = tr.train_monitor(
        tr.simulate_paths(problem, budget=2e5, steps=4), problem.value - 1e-3, method, problem=problem
    )[0]
    assert monitor.factors == ["A", "B", "knock.untouched", "cash_paid"]

    def chance(time, **state):
        return monitor.assess(time, {"a": 97, "B": 90, "knock.untouched": 0, **state}).probability

    assert chance(0.019, B=93) < 0.1
    assert chance(0.021, cash_paid=0) > 0.9
    assert chance(0.021, cash_paid=20) < 0.1
    assert monitor.assess(0.03, [104, 96, 1, 0]).probability < 0.3
    with pytest.raises(tr.InputError, match="no value for 'cash_paid'"):
        chance(0.021)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(0, 0.3), st.lists(st.floats(20, 150), min_size=5, max_size=5))
def test_one_state_is_answered_as_in_a_batch(best, logit, time, prices):
    for monitor in (best[0], logit):
        one, (batch,) = (
            monitor.assess(time, prices),
            monitor.predict({"TIME": time, **dict(zip(monitor.factors, prices, strict=True))}),
        )
        assert one[:4] == pytest.approx(batch[:4], abs=1e-7)
        assert one[4:] == batch[4:]
        assert 0 <= one.low <= one.probability + 1e-12 <= one.high + 2e-12 <= 1 + 2e-12


def test_a_broken_correlation_is_out_of_range_though_each_price_is_in_it():
    store = tr.simulate_paths(problem_of(two_assets(correlation=0.98), Share("A"), Share("B")), budget=1e5, steps=2)
    monitor = tr.train_monitor(store, 5, tr.Logit())[0]
    states = {"time": 0.02, "A": [105, 105, 95], "B": [93, 87, 87]}
    assert [answer.out_of_range for answer in monitor.predict(states)] == [False, True, False]


def test_ratings_range_and_drivers(logit):
    monitor = logit.configured(level=0.3, ratings={"red": 1, "green": 0.1, "amber": 0.3})
    answers = [monitor.assess(0.1, [price, 50, 60, 60, 70]) for price in (53, 50, 46.5, 20)]
    assert [item[4:] for item in answers] == [
        ("green", False, False),
        ("amber", False, False),
        ("red", True, False),
        ("red", True, True),
    ]
    assert logit.assess(0.1, monitor5.SPOTS).rating == "dangerous"
    drivers = logit.drivers(0.1, [50, 47, 60, 59, 70])
    assert list(drivers)[:2] == ["S2", "S4"]
    assert drivers["S2"] > 0 == drivers["S1"] > drivers["S4"]
    with pytest.raises(tr.InputError, match="greatest is 1"):
        logit.configured(ratings={"green": 0.1})


@pytest.mark.parametrize(
    ("time", "state", "message"),
    [
        (0.4, [50] * 5, "outside the monitor's 0 to 0.3"),
        (float("nan"), [50] * 5, "time nan"),
        ("2024-01-01", [50] * 5, "no date for today"),
        (0.1, [50] * 4, "has 5 factors"),
        (0.1, [50, 50, float("nan"), 50, 50], "'S3' must be above zero"),
        (0.1, [50, 50, "x", 50, 50], "'S3' must be a finite number"),
    ],
)
def test_a_bad_state_is_refused(logit, time, state, message):
    with pytest.raises(tr.InputError, match=message):
        logit.assess(time, state)


def test_stored_monitors_of_format_1_answer_as_they_did_without_lightning_or_hydra():
    folder = DATA / "monitor_format_1"
    code = (
        "import sys, json; sys.modules.update(dict.fromkeys(['lightning', 'hydra', 'omegaconf', 'numba', 'scipy'])); "
        "import torchrisk; states = json.load(sys.stdin); "
        "print(json.dumps([[list(a) for a in torchrisk.load(path).predict(states)] for path in sys.argv[1:]]))"
    )
    stored = json.loads((folder / "answers.json").read_text())
    command = [sys.executable, "-c", code, folder / "logit.safetensors", folder / "updated.safetensors"]
    done = subprocess.run(command, input=json.dumps(stored["states"]), capture_output=True, text=True, check=True)
    for name, answers in zip(("logit", "updated"), json.loads(done.stdout), strict=True):
        assert answers == [[*(pytest.approx(x, rel=1e-6) for x in row[:4]), *row[4:]] for row in stored[name]]


def test_two_processes_fit_what_one_does(store):
    settings = (trainer_settings({"strategy": name}) for name in ("auto", "ddp"))
    one, two = (tr.Lasso().fit(store, THRESHOLD, own, lambda *_: None)[0] for own in settings)
    torch.testing.assert_close(one.state_dict(), two.state_dict(), atol=1e-4, rtol=1e-4)


@pytest.mark.cuda
@pytest.mark.parametrize("method", [tr.Lasso(), tr.Smooth(**QUICK)])
def test_cuda_trains_a_monitor(method):
    problem = experiment("monitor5", "device=cuda")
    monitor = tr.train_monitor(tr.simulate_paths(problem), THRESHOLD, method, problem=problem)[0]
    assert errors(monitor.cpu(), 0.15)[0] < 0.03
