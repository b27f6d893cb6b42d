"""American and Bermudan options, baskets and autocallables."""

import numpy as np
import pytest
import QuantLib as ql
import torch

import torchrisk as tr
from tests.instruments.test_quantlib import TODAY, process, value
from tests.simulation.test_devices import OneDevice
from tests.simulation.test_portfolio_problem import assert_same_mean, draw
from tests.simulation.test_transitions import walked
from tests.support import price, problem_of, two_assets
from torchrisk.instruments import AmericanCall, AmericanPut, Autocallable, BasketCall, BermudanPut, Call, Exchange, Put
from torchrisk.noise import Stream
from torchrisk.simulation.transitions import Chain, grid

NOTE = {"expiry": 1, "fixings": 4, "coupon": 0.03, "barrier": 0.8}
BOOK = [
    AmericanPut("A", strike=112, expiry=0.3, settlement="cash"),
    BermudanPut("B", strike=94, expiry=0.09, exercises=3, settlement="cash"),
    Autocallable("A|B", **NOTE | {"expiry": 0.16}),
    Autocallable("A|B", **NOTE | {"expiry": 0.08}, coupon_barrier=0.95),
]


def quick(model, *contracts, **settings):
    return problem_of(model, *contracts, **{"valuation_samples": 2**12} | settings)


def differences(contract, spot, vol, rate, dividend):
    """QuantLib's option, on a grid."""
    days = round(365 * contract.expiry)
    exercise = ql.AmericanExercise(TODAY, TODAY + days)
    if count := getattr(contract, "exercises", 0):
        exercise = ql.BermudanExercise([TODAY + days * date // count for date in range(1, count + 1)])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(contract.sign, contract.strike), exercise)
    value(option, ql.FdBlackScholesVanillaEngine(process(spot, vol, rate, dividend), 300, 300))
    return option


@pytest.mark.parametrize(
    ("contract", "market"),
    [
        (AmericanPut("A", strike=40, expiry=1), (36, 0.2, 0.06, 0)),
        (AmericanPut("A", strike=100, expiry=0.2), (70, 0.3, 0.05, 0)),
        (AmericanPut("A", strike=100, expiry=1), (80, 0.1, -0.01, -0.05)),
        (AmericanCall("A", strike=100, expiry=0.6), (115, 0.25, 0.02, 0.08)),
        (BermudanPut("A", strike=100, expiry=1, exercises=5), (90, 0.3, 0.08, 0.01)),
    ],
)
def test_prices_on_paths_are_quantlibs(contract, market):
    model = tr.GBM("A", **dict(zip(("spot", "vol", "rate", "dividend"), market, strict=True)))
    truth = differences(contract, *market).NPV()
    assert quick(model, contract, pricing="simulate").value == pytest.approx(truth, rel=0.003)
    assert (
        price((Call if contract.sign > 0 else Put)("A", strike=contract.strike, expiry=contract.expiry), model)
        < 0.995 * truth
    )


@pytest.mark.parametrize("pricing", ["auto", "simulate"])
def test_values_at_the_horizon_are_quantlibs_under_the_scenarios_vol(pricing):
    contract = AmericanPut("A", strike=100, expiry=0.6, settlement="cash")
    model = tr.GBM("A", spot=100, vol=0.25, rate=0.08).with_moving_vols(1)
    problem = quick(model, contract, horizon=0.2, pricing=pricing)
    assert problem.factor_names == ("A", "A.vol_scale", "position_1.alive", "position_1.proceeds")
    rows = [(78, 1, 1, 0), (78, 1.6, 1, 0), (90, 0.6, 1, 0), (50, 1, 0, 21)]
    values = problem.value - problem.inner_losses(torch.tensor(rows).double(), 4000, Stream(1).noise()).mean(dim=1)
    later = AmericanPut("A", strike=100, expiry=0.4)
    truths = [differences(later, spot, 0.25 * scale, 0.08, 0).NPV() for spot, scale, *_ in rows[:3]]
    assert values.tolist() == pytest.approx([*truths, 21 * np.exp(-0.08 * 0.4)], rel=0.004)


def test_greeks_are_quantlibs_and_a_price_gives_back_its_vol():
    contract, market = AmericanPut("A", strike=100, expiry=0.4), (95, 0.3, 0.06, 0)
    option, model = differences(contract, *market), tr.GBM("A", spot=95, vol=0.2, rate=0.06)
    book = tr.Portfolio([tr.Position(contract, price=option.NPV())])
    problem = tr.PortfolioProblem(model, book, "1d", valuation_samples=2**10)
    assert problem.portfolio.positions[0].instrument.implied_vol == pytest.approx(0.3, abs=0.001)
    found, up, down = (
        tr.greeks(problem, budget=2**13),
        *(differences(contract, 95, vol, 0.06, 0) for vol in (0.31, 0.29)),
    )
    truths = [option.delta(), option.gamma(), (up.NPV() - down.NPV()) / 0.02, option.theta()]
    assert [found[name, "A"].estimate for name in ("delta", "gamma", "vega", "theta")] == pytest.approx(
        truths, rel=0.05
    )


def test_a_call_that_is_never_exercised_early_has_the_europeans_formula():
    model = two_assets(dividend=[0, 0.001])
    problem = quick(model, *(AmericanCall(symbol, strike=100, expiry=1) for symbol in "AB"))
    assert not problem.parts
    assert problem.value == pytest.approx(sum(price(Call(symbol, strike=100, expiry=1), model) for symbol in "AB"))


def test_a_policy_is_fitted_without_a_formula_too():
    model = tr.GBM("A", spot=100, vol=0.3, rate=0.1).with_dynamics(tr.Merton(intensity=0, mean=0, deviation=0))
    contract = BermudanPut("A", strike=110, expiry=1, exercises=5)
    problem = quick(model, contract, valuation_samples=2**15)
    assert problem.value == pytest.approx(differences(contract, 100, 0.3, 0.1, 0).NPV(), abs=4 * problem.value_error)


def test_what_is_paid_before_the_horizon_stays_in_the_book():
    model = two_assets(rate=tr.ZeroCurve({0.05: 0.1, 1: 0.2}), dividend=0, drift=0.1)
    for contract in BOOK:
        problem = quick(model, contract, horizon=0.05, discount=True, valuation_samples=2**14)
        scenarios = draw(problem, 2**14)
        assert 0.02 < (scenarios[:, -1] > 0).double().mean() < 0.98
        assert_same_mean(problem.inner_losses(scenarios, 1, Stream(2).noise())[:, 0], 0)


def test_a_monitors_steps_end_in_the_same_states():
    problem = quick(two_assets(rate=0.1).with_moving_vols({"B": 1}), *BOOK, horizon=0.1, valuation_samples=64)
    chain = Chain(problem)
    ours, theirs = chain.scenarios(walked(chain, grid(0.1, 9, chain.events), 2**13)), draw(problem, 2**13)
    assert_same_mean((ours - theirs).T, 0)


def test_blocks_stay_on_the_device():
    model = two_assets(rate=tr.ZeroCurve({0.1: 0.05, 1: 0.06})).with_moving_vols({"B": 1})
    book = [
        *BOOK[1:],
        BermudanPut("B", strike=90, expiry=1, exercises=3),
        Put("B", strike=90, expiry=1, implied_vol=0.3),
    ]
    problem, noise = (
        quick(model, *book, horizon=0.1, device="meta", valuation_samples=64),
        Stream(1, device=torch.device("meta")).noise(),
    )
    with OneDevice():
        assert problem.inner_losses(problem.scenarios(3, noise), 2, noise).device.type == "meta"


@pytest.mark.parametrize("coupon_barrier", [None, 0.9])
def test_an_autocallable_is_its_term_sheet(coupon_barrier):
    generator, vols = np.random.default_rng(1), np.array([0.3, 0.2])
    shocks = generator.multivariate_normal([0, 0], np.outer(vols, vols) * [[1, 0.5], [0.5, 1]] / 4, (20_000, 4))
    paths = [100 / 104, 90 / 88] * np.exp((shocks + (0.05 - np.array([0.02, 0.04]) - vols**2 / 2) / 4).cumsum(axis=1))

    def pays(worst):
        total = 0.0
        for date, level in enumerate(worst, 1):
            discount = np.exp(-0.05 * date / 4)
            total += discount * 0.03 * (date * (level >= 1) if coupon_barrier is None else level >= coupon_barrier)
            if level >= 1 or date == 4:
                return total + discount * (level if level < 0.8 else 1)
        raise AssertionError

    note = Autocallable("A|B", **NOTE, coupon_barrier=coupon_barrier, initial="104|88")
    assert_same_mean(
        torch.tensor(list(map(pays, paths.min(axis=2).tolist()))),
        quick(two_assets(), note, valuation_samples=2**15).value,
    )


def test_a_basket_with_opposite_weights_is_an_exchange_option(write):
    (position,) = tr.read_positions(write("symbol,type,quantity,strike,expiry,weights\nA|B,basket call,1,0,1,1|-1\n"))
    problem = quick(two_assets(), position.instrument, valuation_samples=2**15)
    assert problem.value == pytest.approx(price(Exchange("A|B", expiry=1), two_assets()), abs=4 * problem.value_error)
    with pytest.raises(tr.InputError, match="2 numbers, one for each symbol"):
        BasketCall("A|B", strike=1, expiry=1, weights="1")
