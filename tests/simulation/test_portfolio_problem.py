import math

import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.support import (
    BARRIERS,
    CORE_TYPES,
    assert_covers,
    every_type,
    price,
    problem_of,
    sample_contract,
    two_assets,
)
from torchrisk.instruments import AsianCall, Call, Cash, Put, Share
from torchrisk.noise import Stream
from torchrisk.pricing import path_pricer
from torchrisk.simulation.quiet import smooth_pricer

WINDOWS = [{"watch_from": 0.1}, {"watch_from": 0.3}, {"watch_until": 0.06}, {"watch_until": 0.3}, {"watch_from": 0.04}]
CONTRACTS = [(name, {}) for name in CORE_TYPES] + [
    (name, window) for name in BARRIERS[1::2] + BARRIERS[:1] for window in WINDOWS
]


def draw(problem, count, seed=1):
    return problem.scenarios(count, Stream(seed).noise())


def assert_same_mean(samples, expected):
    """Along the last axis, within 4.5 standard errors and rounding."""
    error = samples.std(dim=-1) / samples.shape[-1] ** 0.5
    assert ((samples.mean(dim=-1) - expected).abs() <= 4.5 * error + 2e-4).all()


@pytest.mark.parametrize(("name", "terms"), [c for c in CONTRACTS if "asian" not in c[0] and c[0] != "himalayan"])
def test_inner_samples_agree_with_the_closed_form_in_every_scenario(name, terms):
    exact, simulated = (
        problem_of(two_assets(), sample_contract(name, **terms), horizon=0.1, pricing=pricing)
        for pricing in ("auto", "simulate")
    )
    assert not exact.parts
    assert bool(simulated.parts) == (name not in ("share", "cash"))
    scenarios = draw(exact, 16)
    assert_same_mean(simulated.inner_losses(scenarios, 60_000, Stream(2).noise()), exact.known_loss(scenarios))


@pytest.mark.parametrize("expiry", [0.5, 0.1, 0.07])
@pytest.mark.parametrize(("name", "terms"), [*CONTRACTS, ("up_out_call", {"watch_from": 0.15, "watch_until": 0.3})])
def test_risk_neutral_discounted_loss_has_mean_zero(name, terms, expiry):
    """That ties today's value, the path's state, the cash paid and the inner samples together."""
    contract = sample_contract(name, expiry, **{key: time * expiry / 0.5 for key, time in terms.items()})
    problem = problem_of(
        two_assets(), contract, horizon=0.1, pricing="simulate", discount=True, valuation_samples=2**17
    )
    assert_same_mean(problem.inner_losses(draw(problem, 200_000), 1, Stream(2).noise())[:, 0], 0)


def test_a_scenario_names_its_states():
    book = [sample_contract("down_out_call"), sample_contract("asian_put"), sample_contract("put", 0.05, "B")]
    problem = problem_of(two_assets(), *book, horizon=0.2)
    assert problem.factor_names == ("A", "B", "position_1.untouched", "position_2.average", "cash_paid")
    spot, _, untouched, *_ = draw(problem, 2000).T
    assert set(untouched.tolist()) == {0, 1}
    assert not untouched[spot <= 90].any()
    assert not untouched[spot > 90].all()


def test_an_option_that_expires_early_is_fixed_at_its_expiry_and_earns_the_rate():
    model = tr.GBM(["A"], spot=100, vol=0, rate=0.1, drift=0.5)
    problem = problem_of(model, (Call("A", strike=100, expiry=0.25), 3), horizon=1)
    cash = 3 * 100 * math.expm1(0.5 * 0.25) * math.exp(0.1 * 0.75)
    assert problem.known_loss(draw(problem, 2)).tolist() == pytest.approx([problem.value - cash] * 2)


def test_an_asians_inner_samples_continue_its_average():
    problem = problem_of(two_assets(), AsianCall("A", strike=101, expiry=1, fixings=4), horizon=0.6)
    z = np.random.default_rng(1).normal(size=(2, 400_000)) * np.sqrt([[0.15], [0.25]])
    future = 110 * np.exp(np.cumsum((0.03 - 0.045) * np.array([[0.15], [0.25]]) + 0.3 * z, axis=0))
    payoffs = np.maximum((2 * 95 + future.sum(axis=0)) / 4 - 101, 0) * math.exp(-0.05 * 0.4)
    ours = problem.value - problem.inner_losses(torch.tensor([[110.0, 95.0]]).double(), 400_000, Stream(1).noise())[0]
    assert_same_mean(ours - torch.from_numpy(payoffs), 0)


def test_shares_pay_dividends_and_cash_earns_the_rate():
    problem = problem_of(tr.GBM(["A"], spot=100, vol=0, rate=0.05, dividend=0.03), Share("A"), (Cash(), 50), horizon=1)
    assert problem.value == 150
    assert problem.known_loss(draw(problem, 1)).item() == pytest.approx(-150 * math.expm1(0.05))


def test_a_book_is_the_sum_of_its_positions_and_of_its_parts():
    exact, simulated = every_type(), every_type(pricing="simulate")
    model, scenarios = two_assets(), draw(exact, 8)
    assert exact.value == pytest.approx(sum(p.units * price(p.instrument, model) for p in exact.portfolio), abs=0.05)
    first, second = (
        p.inner_losses(scenarios, 40_000, Stream(seed).noise()) for seed, p in enumerate((exact, simulated))
    )
    assert_same_mean(first - second, 0)
    parts = simulated.part_losses(scenarios, 5, Stream(1).noise())
    torch.testing.assert_close(
        parts.sum(dim=0), simulated.simulated_losses(scenarios, 5, Stream(1).noise()), atol=1e-3, rtol=1e-5
    )


def test_many_positions_of_one_kind_are_valued_as_they_are_alone():
    generator, model = np.random.default_rng(1), two_assets()
    book = [
        (
            sample_contract(name, generator.uniform(0.05, 1), "AB"[index % 2], strike=generator.uniform(80, 120)),
            index - 9,
        )
        for name in ("put", "down_out_call")
        for index in range(300)
    ]
    exact, simulated = (problem_of(model, *book, pricing=pricing) for pricing in ("auto", "simulate"))
    assert exact.value == pytest.approx(sum(quantity * price(contract, model) for contract, quantity in book))
    scenarios = draw(exact, 4)
    assert_same_mean(simulated.inner_losses(scenarios, 4000, Stream(2).noise()), exact.known_loss(scenarios))


def test_positions_on_one_symbol_share_paths():
    terms = {"strike": 100, "expiry": 1}
    problem = problem_of(
        two_assets(), Call("A", **terms), (Call("A", **terms), -1), Put("B", **terms), pricing="simulate"
    )
    assert problem.part_losses(draw(problem, 5), 9, Stream(2).noise())[0].abs().max() == 0


@pytest.mark.parametrize("book", ["far_apart", "tight_spread", "twin_assets"])
def test_float32_agrees_with_float64_on_awkward_books(book):
    model = tr.GBM(
        ["A", "B", "C"], spot=[1e6, 0.01, 1e6], vol=0.3, rate=0.03, correlation=1 if book == "twin_assets" else 0
    )
    holdings = {
        "far_apart": [(Put("A", strike=1e6, expiry=0.5), 1), (Call("B", strike=0.01, expiry=0.5), 1e8)],
        "tight_spread": [(Call("A", strike=1e6, expiry=0.5), 1e3), (Call("A", strike=1e6 + 0.03, expiry=0.5), -1e3)],
        "twin_assets": [(Share("A"), 1e8), (Share("C"), 1 - 1e8), (Put("B", strike=0.01, expiry=0.5), 1)],
    }[book]
    single, double = (
        tr.estimate(problem_of(model, *holdings, pricing="simulate", dtype=dtype), budget=1e5)
        for dtype in ("float32", "float64")
    )
    assert any("float64" in warning for warning in single.warnings) == (book == "tight_spread")
    exact = tr.estimate(problem_of(model, *holdings))
    for rounded, precise, truth in zip(single.measures, double.measures, exact.measures, strict=True):
        assert_covers(precise, rounded.estimate, widths=0.05)
        assert_covers(rounded, truth.estimate)


def test_pathwise_gradients_flow_through_the_same_payoffs():
    holdings = sample_contract("put"), sample_contract("exchange"), sample_contract("down_out_call", watch_from=0.04)
    gradients = []
    for pricing in ("auto", "simulate"):
        problem = problem_of(two_assets(), *holdings, pricing=pricing)
        scenario = torch.tensor([[104.0, 92.0]], dtype=torch.float64, requires_grad=True)
        gradients += torch.autograd.grad(problem.inner_losses(scenario, 400_000, Stream(1).noise()).mean(), scenario)
    torch.testing.assert_close(*gradients, atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 0}, "above zero"),
        ({"horizon": "2w"}, "trading days"),
        ({"pricing": "exact"}, "unknown pricing"),
        ({"dtype": "float16"}, "unknown dtype"),
        ({"device": "tpu"}, "auto, cpu or cuda"),
        ({"device": "cuda:99"}, "no such GPU"),
        ({"discount": "no"}, "true or false"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(tr.InputError, match=message):
        problem_of(two_assets(), Share("A"), **settings)


def test_the_order_of_the_models_symbols_changes_nothing():
    flipped = tr.GBM(["B", "A"], spot=[90, 100], vol=[0.2, 0.3], rate=0.05, dividend=[0.04, 0.02], correlation=0.5)
    first, second = (draw(problem_of(model, Share("B"), Share("A")), 9) for model in (two_assets(), flipped))
    assert torch.equal(first, second)


def test_an_unknown_symbol_is_refused():
    with pytest.raises(tr.InputError, match=r"position 2.*'Z' is not in the model"):
        problem_of(two_assets(), Share("A"), Share("Z"))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_way_to_sum_a_book_gives_the_same_samples(dtype, monkeypatch):
    contracts = [sample_contract(name, symbol=symbol) for name in ("call", "down_out_put") for symbol in "AB"]
    problem = problem_of(two_assets(), *contracts, pricing="simulate", dtype=dtype)
    pricer, scenarios = smooth_pricer(problem, problem.layout.simulated), draw(problem, 5)
    parts = pricer.split_losses(scenarios, 64, Stream(2).noise())
    means, total = pricer.part_means(scenarios, 64, Stream(2).noise())
    monkeypatch.setattr(path_pricer, "_MOST_IN_ONE_SUM", 1)
    torch.testing.assert_close(means, parts.mean(dim=2))
    for own in (total, pricer.losses(scenarios, 64, Stream(2).noise())):
        torch.testing.assert_close(own, parts.sum(dim=0))
