"""Cash dividends in paths, and the table that gives them."""

import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.simulation.test_portfolio_problem import assert_same_mean, draw
from tests.support import problem_of, sample_contract, two_assets
from torchrisk.instruments import AsianCall, Call, DigitalPut, DownOutCall, Put, Share, UpInPut
from torchrisk.noise import Stream

PAID = {"A": {0.02: 4, 0.15: 5}, "B": {0.1: 2}}
DYNAMICS = [
    tr.Heston(kappa=2, theta=0.06, vol_of_vol=0.5, rho=-0.5),
    tr.Merton(intensity=2, mean=-0.05, deviation=0.1),
]


@pytest.mark.parametrize("dynamics", [None, *DYNAMICS])
def test_the_price_falls_and_a_holder_gets_the_cash(dynamics):
    model = two_assets(dividend=0).with_dynamics(dynamics and {"A": dynamics}).with_dividends(PAID)
    problem = problem_of(model, Share("A"), horizon=0.04)
    scenarios = draw(problem, 2**15)
    assert_same_mean(scenarios[:, 0], 100 * np.exp(0.002) - 4 * np.exp(0.001))
    torch.testing.assert_close(problem.known_loss(scenarios), 100 - scenarios[:, 0] - 4 * np.exp(0.001))


@pytest.mark.parametrize("dynamics", [None, *DYNAMICS])
def test_parity_holds_on_paths_after_the_horizon(dynamics):
    model = two_assets(dividend=0).with_dynamics(dynamics and {"A": dynamics}).with_dividends(PAID)
    book = Call("A", strike=90, expiry=0.2), (Put("A", strike=90, expiry=0.2), -1)
    problem = problem_of(model, *book, pricing="simulate", valuation_samples=2**12)
    assert problem.value == pytest.approx(
        100 - 4 * np.exp(-0.001) - 5 * np.exp(-0.0075) - 90 * np.exp(-0.01), abs=4 * problem.value_error + 1e-4
    )
    scenario = draw(problem, 1)
    values = problem.value - problem.inner_losses(scenario, 2**15, Stream(2).noise())
    assert_same_mean(values, scenario[0, 0] - 5 * np.exp(-0.0055) - 90 * np.exp(-0.008))


@pytest.mark.parametrize("law", [tr.StudentT(5)])
def test_a_scenario_law_pays_them_too(law):
    plain = two_assets().with_law(law)
    means = [draw(problem_of(model, Share("A")), 2**14)[:, 0].mean() for model in (plain, plain.with_dividends(PAID))]
    assert means[0] - means[1] == pytest.approx(4, abs=0.2)


def test_exotics_agree_with_small_steps():
    generator, steps = np.random.default_rng(1), 400
    moves = np.exp(
        (0.05 - 0.045) * 0.2 / steps + 0.3 * (0.2 / steps) ** 0.5 * generator.standard_normal((steps, 30_000))
    )
    paths = [np.full(30_000, 100.0)]
    for step, move in enumerate(moves, 1):
        paths.append(paths[-1] * move - {40: 4, 300: 5}.get(step, 0))
    paths, shift = np.array(paths), np.exp(0.5826 * 0.3 * (0.2 / steps) ** 0.5)
    payoffs = {
        DownOutCall("A", strike=85, barrier=88, expiry=0.2): (paths[-1] - 85).clip(0) * (paths.min(0) > 88 * shift),
        UpInPut("A", strike=110, barrier=104, expiry=0.2): (110 - paths[-1]).clip(0) * (paths.max(0) > 104 / shift),
        AsianCall("A", strike=94, fixings=4, expiry=0.2): (paths[100::100].mean(0) - 94).clip(0),
        DigitalPut("A", strike=92, expiry=0.2): 1.0 * (paths[-1] < 92),
    }
    model = two_assets(dividend=0).with_dividends(PAID)
    for contract, payoff in payoffs.items():
        problem, truth = problem_of(model, contract, discount=True, valuation_samples=2**14), payoff * np.exp(-0.01)
        assert_same_mean(torch.from_numpy(truth), problem.value)
        assert_same_mean(problem.inner_losses(draw(problem, 2**15), 1, Stream(2).noise())[:, 0], 0)


def test_an_exotics_delta_sees_the_dividends():
    def problem(spot):
        model = two_assets(spot=[spot, 90]).with_dividends(PAID)
        return problem_of(model, sample_contract("asian_call", 0.3), valuation_samples=2**13)

    found = tr.greeks(problem(100), names=["delta"], budget=2**14)["delta", "A"]
    assert found.estimate == pytest.approx((problem(101).value - problem(99).value) / 2, abs=0.01)


def with_table(write, text):
    return two_assets(dividend=0, asof="2026-01-02").with_dividends(tr.read_dividends(write(text), asof="2026-01-02"))


@pytest.mark.parametrize(
    "text",
    [
        "symbol,ex_date,amount\nA,2026-03-16,0.5\n",
        "Ticker;Ex-Dividend Date;Pay Date;Cash Amount\na;16.03.2026;01.04.2026;0,50 $\n",
        "amount,symbol,ex_date\n0.5,A,0.2\n0,B,0.1\n",
    ],
)
def test_a_table_gives_the_dividends(write, text):
    assert with_table(write, text).schedules == (((0.2, 0.5),), ())


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("B,2026-02-02,90", "row 3: a dividend of 90 on 'B' is not below its price"),
        ("A,2026-03-16,0.5", "row 3: .* has the same ex-date as .*row 2"),
        ("B,2026-02-02,-1", "row 3: the dividend of 'B'"),
        ("B,2026-02-02,2%", "row 3, column amount: '2%' is a yield"),
        ("B,,1", "row 3, column ex_date"),
        ("B,2026-02-02,NaN", "row 3, column amount"),
        (",2026-02-02,1", "row 3, column symbol: the cell is empty"),
    ],
)
def test_a_bad_row_is_refused_by_name(write, row, message):
    with pytest.raises(tr.InputError, match=message):
        with_table(write, f"symbol,ex_date,amount\nA,2026-03-16,0.5\n{row}\n")


@pytest.mark.parametrize(
    ("row", "words"),
    [("Z,2026-02-02,1", "no such symbol"), ("B,2026-01-02,1", "today or earlier"), ("B,2026-02-02,45", "in cents")],
)
def test_a_doubtful_row_is_named_in_a_warning(write, row, words):
    (warning,) = with_table(write, f"symbol,ex_date,amount\nA,2026-03-16,0.5\n{row}\n").warnings
    assert words in warning
    assert "row 3" in warning


def test_dividends_that_are_counted_twice_or_end_too_soon_get_a_warning():
    problem = problem_of(two_assets().with_dividends(PAID), Call("A", strike=100, expiry=2))
    assert ["pay both" in problem.warnings[0], "past the last cash dividend" in problem.warnings[1]] == [True, True]
