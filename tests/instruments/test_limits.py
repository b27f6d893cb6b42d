"""Contracts at the edges of their formulas, and bad terms."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchrisk as tr
from tests.support import BARRIERS, CORE_TYPES, price, problem_of, sample_contract, two_assets
from torchrisk.instruments import TYPES, Call, DownInCall, DownOutCall, Exchange, UpOutCall
from torchrisk.noise import Stream

WITH_FORMULA = [name for name in CORE_TYPES if "asian" not in name and name not in ("share", "cash", "himalayan")]


def test_a_barrier_that_is_already_breached():
    model, terms = tr.GBM(["A"], spot=0.01, vol=2.5, rate=0.02), {"strike": 1.9, "expiry": 1}
    assert price(DownOutCall("A", barrier=0.5, **terms), model) == 0
    assert price(DownInCall("A", barrier=0.5, **terms), model) == price(Call("A", **terms), model) > 0
    assert "counts as touched, in: position 1" in problem_of(model, DownOutCall("A", barrier=0.5, **terms)).warnings[0]


def test_a_call_with_half_a_day_left_and_almost_no_vol():
    model = tr.GBM(["A"], spot=111.205, vol=1e-5)
    assert price(Call("A", strike=111, expiry=0.5 / 365), model) == pytest.approx(0.205, abs=1e-10)


@pytest.mark.parametrize("name", [name for name in CORE_TYPES if name not in ("share", "cash", "himalayan")])
@pytest.mark.parametrize(("rate", "dividend"), [(0, 0), (0.03, 0.03), (-0.3, 0), (0.4, 0), (0.1, 0)])
@pytest.mark.parametrize("vol", [0, 1e-6])
def test_with_no_vol_the_value_is_the_payoff_of_the_forward_path(name, rate, dividend, vol):
    model, contract = two_assets(vol=vol, rate=rate, dividend=dividend), sample_contract(name)
    path = [100 * math.exp((rate - dividend) * 0.5 * step / 6) for step in range(1, 7)]
    level = sum(path) / 6 if "asian" in name else path[-1]
    payoff = 0.1 * path[-1] if name == "exchange" else max((level - 101) * contract.sign, 0)
    if "digital" in name:
        payoff = 10 * (payoff > 0)
    if name in BARRIERS:
        payoff *= (contract.side * (path[-1] - contract.barrier) < 0) == contract.knock_in
    problem = problem_of(model, contract, pricing="simulate", valuation_samples=2**10)
    assert problem.value == pytest.approx(payoff * math.exp(-rate * 0.5), abs=1e-5)
    losses = problem.inner_losses(problem.scenarios(4, Stream(1).noise()), 4, Stream(2).noise())
    assert losses.mean() == pytest.approx(problem.value * -math.expm1(rate * 0.04), abs=1e-3)


def test_a_tiny_vol_with_the_forward_on_the_barrier_is_a_coin_toss():
    model, barrier = tr.GBM(["A"], spot=100, vol=1e-4, rate=0.1), 100 * math.exp(0.1)
    value = price(UpOutCall("A", strike=90, barrier=barrier, expiry=1), model)
    assert value == pytest.approx(0.5 * (barrier - 90) * math.exp(-0.1), rel=2e-3)


@pytest.mark.parametrize("name", WITH_FORMULA)
@pytest.mark.parametrize("left", [2e-9, 1e-6])
@pytest.mark.parametrize("vol", [0, 0.3])
def test_gradients_an_instant_before_expiry_are_finite(name, left, vol):
    problem = problem_of(two_assets(vol=vol), sample_contract(name, expiry=0.04 + left))
    scenarios = problem.scenarios(5, Stream(1).noise()).clone()
    scenarios[:, 0] = torch.tensor([50, 90, 101, 118, 200])
    scenarios.requires_grad_()
    (delta,) = torch.autograd.grad(problem.known_loss(scenarios).sum(), scenarios, create_graph=True)
    (gamma,) = torch.autograd.grad(delta[:, 0].sum(), scenarios)
    assert delta.isfinite().all()
    assert gamma.isfinite().all()


@pytest.mark.parametrize("name", [*WITH_FORMULA, "asian_put"])
def test_an_option_that_expires_today_is_cash(name):
    problem = problem_of(two_assets(), sample_contract(name, expiry=0), discount=True)
    assert problem.known_loss(problem.scenarios(50, Stream(1).noise())).abs().max() < 1e-12


@given(
    st.sampled_from([name for name in BARRIERS if "_out_" in name]),
    st.floats(40, 250),
    st.floats(40, 250),
    st.floats(0.15, 1.5),
    st.floats(0.01, 0.99),
)
def test_a_knock_out_is_worth_more_the_less_it_is_watched(name, strike, barrier, vol, split):
    model = two_assets(vol=vol)
    windows = [{}, {"watch_from": split}, {"watch_until": split}]
    whole, *partial = (price(TYPES[name]("A", strike=strike, barrier=barrier, expiry=1, **w), model) for w in windows)
    vanilla = price(TYPES[name.split("_")[-1]]("A", strike=strike, expiry=1), model)
    assert all(-1e-9 <= whole <= value + 1e-8 <= vanilla + 2e-8 for value in partial)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sample_contract("call", strike=-1), "strike must be above zero"),
        (lambda: sample_contract("call", expiry=-0.1), "in the past"),
        (lambda: sample_contract("call", implied_vol=25), "Write 25% as 0.25"),
        (lambda: sample_contract("asian_call", fixings=2.5), "whole number"),
        (lambda: sample_contract("down_out_put", watch_from=0.4, watch_until=0.2), "window"),
        (lambda: sample_contract("down_out_put", watch_until=0.6), "window"),
        (lambda: sample_contract("call", symbol="A|B"), "one symbol"),
        (lambda: Exchange("A", expiry=1), "2 symbols"),
        (lambda: Exchange("A|A", expiry=1), "twice"),
        (lambda: tr.Position(sample_contract("call"), float("nan")), "quantity"),
        (lambda: tr.Portfolio([]), "at least one"),
    ],
)
def test_bad_terms_are_refused(make, message):
    with pytest.raises(tr.InputError, match=message):
        make()
