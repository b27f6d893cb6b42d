import pytest

import torchrisk as tr
from tests.support import price, problem_of, sample_contract, two_assets
from torchrisk.instruments import Call, Himalayan

CRASH = tr.Stress("Crash", price={"*": -0.15, "b": 0.1}, vol={"A": 0.1}, rate=-0.01)


def test_a_stress_is_the_value_in_the_changed_market():
    contracts = [sample_contract(name) for name in ("share", "put", "down_out_call", "exchange")]
    after = two_assets(spot=[85, 99], vol=[0.4, 0.2], rate=0.04)
    (loss,) = tr.stress(problem_of(two_assets(), *contracts), [CRASH])
    assert loss.positions == pytest.approx([price(item, two_assets()) - price(item, after) for item in contracts])
    assert loss.low == loss.estimate == loss.high == pytest.approx(sum(loss.positions))


def test_a_simulated_position_has_an_interval_and_keeps_its_starting_level():
    # On one symbol a Himalayan is a call struck at today's price.
    problem = problem_of(two_assets(), (Himalayan("A", expiry=0.5), 100), valuation_samples=64)
    (loss,) = tr.stress(problem, [CRASH], samples=2**12)
    (exact,) = tr.stress(problem_of(two_assets(), Call("A", strike=100, expiry=0.5)), [CRASH])
    assert abs(loss.estimate - exact.estimate) < loss.high - loss.low < 0.05 * exact.estimate


@pytest.mark.parametrize(
    "table",
    [
        "name,symbol,price,vol,rate\nCrash,,-15%,,-0.01\nCrash,b,0.1,,\nCrash,A,,10%,\n",
        "Scenario;Ticker;Spot (%);Vol (%);Rate (%)\nCrash;*;(15);;-1,0\nCRASH;b;10;n/a;\nCrash;A;;10;\n",
    ],
)
def test_a_table_gives_the_stresses(write, table):
    assert tr.read_stresses(write(table)) == [CRASH]


def test_a_wide_table_has_a_column_a_symbol(write):
    (found,) = tr.read_stresses(write("name,price,B,vol,notes\nUp,5%,-1%,0.02,as in 2009\n"))
    assert found == tr.Stress("Up", price={"*": 0.05, "B": -0.01}, vol={"*": 0.02})


@pytest.mark.parametrize(
    ("rows", "message"),
    [("X,-20,", "row 2, column price: '-20' leaves no price"), ("X,,15", "1500%"), ("X,1%,\nX,2%,", "earlier row")],
)
def test_a_slip_is_refused_by_row(write, rows, message):
    with pytest.raises(tr.InputError, match=message):
        tr.read_stresses(write(f"name,price,vol\n{rows}\n"))
