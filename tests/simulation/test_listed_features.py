"""Every feature takes a book of listed options, with expiries and ex-dates before the horizon."""

import pickle

import pytest
import torch

import torchrisk as tr
from benchmarks.peers.quantlib_grid import grid_option
from tests.pretend import pretending
from tests.simulation.test_devices import OneDevice
from tests.simulation.test_portfolio_problem import assert_same_mean, draw
from tests.simulation.test_transitions import walked
from tests.support import ROOT, assert_covers, listed_book, price, problem_of
from tests.test_accelerators import ESTIMATORS
from torchrisk.instruments import AmericanCall, AmericanPut, Share
from torchrisk.noise import Stream
from torchrisk.simulation.transitions import Chain, grid

THRESHOLD = 45.0


def chance():
    problem = listed_book()
    return float((problem.known_loss(draw(problem, 2**18)) > THRESHOLD).double().mean())


@pytest.mark.parametrize("kind", [kind for kind in ESTIMATORS if kind is not tr.DeltaGamma])
def test_every_estimator_agrees(kind):
    result = tr.estimate(listed_book(), tr.LossProbability(THRESHOLD), estimator=kind(), budget=1e5)
    assert 0.02 < chance() < 0.2
    assert_covers(result["prob_loss"], chance(), slack=0.002)


def test_contributions_add_up_and_find_a_share():
    problem = listed_book()
    result = tr.estimate(problem, tr.ExpectedShortfall(0.9), budget=2e5)
    shares = [own.estimate for own in result.contributions]
    assert sum(shares) == pytest.approx(result["es"].estimate, rel=0.01)
    scenarios = draw(problem, 2**16)
    losses = problem.known_loss(scenarios)
    tail = scenarios[losses > losses.quantile(0.9)]
    assert shares[0] == pytest.approx(3 * float((100 - 2 - tail[:, 0]).mean()), abs=0.4)


@pytest.mark.parametrize("kind", [AmericanPut, AmericanCall])
def test_greeks_are_quantlibs_today_and_in_a_scenario(kind):
    def peer(spot=100, elapsed=0, vol=0.3, rate=0.05):
        terms = {"sign": kind.sign, "strike": 102, "days": 200 - elapsed, "dividends": [(150 - elapsed, 3.0)]}
        return grid_option(spot=spot, vol=vol, rate=rate, nodes=500, **terms)[0]

    model = tr.GBM("A", spot=100, vol=0.3, rate=0.05).with_dividends({"A": {150 / 365: 3}})
    problem = problem_of(model, kind("A", strike=102, expiry=200 / 365), horizon=20 / 365)
    for states, at in ((None, {}), ({"A": [93]}, {"spot": 93, "elapsed": 20})):
        truths = [
            peer(**at).delta(),
            peer(**at).gamma(),
            (peer(**at, vol=0.31).NPV() - peer(**at, vol=0.29).NPV()) / 0.02,
            peer(**at).theta(),
            (peer(**at, rate=0.052).NPV() - peer(**at, rate=0.048).NPV()) / 0.004,
        ]
        assert [row.estimate for row in tr.greeks(problem, states).rows] == pytest.approx(truths, rel=0.01)


def test_the_books_deltas_are_differences_of_its_values():
    problem = listed_book()
    up, down = tr.stress(problem, [tr.Stress(str(size), price={"A": size}) for size in (0.002, -0.002)])
    found = tr.greeks(problem, names=["delta"])["delta", "A"].estimate
    assert found == pytest.approx((down.estimate - up.estimate) / 0.4, abs=0.01)


def test_a_stress_is_the_value_in_the_changed_market():
    def market(**own):
        return tr.GBM("A", **own).with_dividends({"A": {0.1: 2}})

    before, after = market(spot=100, vol=0.3, rate=0.05), market(spot=80, vol=0.4, rate=0.04)
    book = [AmericanPut("A", strike=100, expiry=0.5), AmericanCall("A", strike=70, expiry=0.2)]
    (loss,) = tr.stress(problem_of(before, *book), [tr.Stress("", price={"A": -0.2}, vol={"A": 0.1}, rate=-0.01)])
    assert loss.positions == pytest.approx([price(item, before) - price(item, after) for item in book], abs=1e-6)


@pytest.mark.parametrize("settings", [{}, {"settlement": "cash"}])
def test_a_monitors_steps_end_in_the_problems_law(settings):
    problem = listed_book(**settings)
    chain = Chain(problem)
    ours, theirs = chain.scenarios(walked(chain, grid(0.04, 5, chain.events), 2**14)), draw(problem, 2**14)
    assert_same_mean((ours - theirs).T, 0)
    assert_same_mean(problem.known_loss(ours) - problem.known_loss(theirs), 0)


def test_a_monitor_knows_todays_chance():
    problem = listed_book()
    store = tr.simulate_paths(problem, budget=2e4, inner_samples=2, steps=2, spread=0)
    monitor = tr.train_monitor(store, THRESHOLD, tr.Logit(), problem=problem)[0]
    assert monitor.assess(0, {"A": 100, "B": 50}).probability == pytest.approx(chance(), abs=0.015)


def test_a_saved_proxy_values_the_book_and_fits_no_other_dividends(tmp_path):
    problem = listed_book(horizon=0.005)
    tr.train(problem, budget=2e4)[0].save(tmp_path / "proxy.safetensors")
    proxy, scenarios = tr.load(tmp_path / "proxy.safetensors"), draw(problem, 100)
    torch.testing.assert_close(proxy(scenarios), problem.value - problem.known_loss(scenarios), atol=0.05, rtol=0)
    other = tr.PortfolioProblem(problem.model.with_dividends({"A": {0.02: 1}}), problem.given[1], 0.005)
    with pytest.raises(tr.InputError):
        tr.estimate(other, estimator=tr.SavedProxy(tmp_path / "proxy.safetensors"))


def test_a_backtest_keeps_a_hedge():
    prices = tr.read_prices(ROOT / "examples" / "prices.csv")
    hedged = tr.Portfolio([tr.Position(Share("ALDER")), tr.Position(AmericanPut("ALDER", strike=200, expiry=0.1))])
    result = tr.backtest(prices, hedged, "1d", start="2025-12-22", rate=0.04, dividends={"ALDER": {0.5: 1}})
    assert max(map(abs, [*result.losses, *result.var[0.99]])) < 0.01


def test_a_copy_for_another_process_gives_the_same_losses():
    problem, scenarios = listed_book(), draw(listed_book(), 50)
    assert torch.equal(pickle.loads(pickle.dumps(problem)).known_loss(scenarios), problem.known_loss(scenarios))


@pytest.mark.parametrize("settings", [{"vol_of_vol": 0.5}, {"settlement": "cash"}, {"pricing": "simulate"}])
def test_blocks_stay_on_the_device_and_never_sync(settings):
    problem, noise = listed_book(device="meta", **settings), Stream(1, device=torch.device("meta")).noise()
    with OneDevice():
        assert problem.inner_losses(problem.scenarios(3, noise), 2, noise).device.type == "meta"


def test_a_run_on_a_device_agrees():
    with pretending():
        problem = listed_book.__wrapped__(device="meta")
        result, greeks = tr.estimate(problem, tr.LossProbability(THRESHOLD), budget=2e4), tr.greeks(problem)
    assert_covers(result["prob_loss"], chance(), slack=0.002)
    assert greeks["delta", "A"].estimate == pytest.approx(tr.greeks(listed_book())["delta", "A"].estimate)


@pytest.mark.cuda
def test_cuda_reads_the_tables_as_the_cpu_does():
    scenarios = draw(listed_book(vol_of_vol=0.5), 1000)
    there = listed_book(vol_of_vol=0.5, device="cuda").known_loss(scenarios.cuda())
    torch.testing.assert_close(there.cpu(), listed_book(vol_of_vol=0.5).known_loss(scenarios))
