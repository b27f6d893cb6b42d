"""Trades that began earlier, and rebates."""

import csv
import datetime
import json
import math

import numpy as np
import pytest
import QuantLib as ql

import torchrisk as tr
from examples.cliquet import Cliquet
from tests.instruments.test_quantlib import TODAY, process, value
from tests.simulation.test_portfolio_problem import assert_same_mean, draw
from tests.support import assert_covers, price, problem_of, shared_file, two_assets
from torchrisk.cli.main import main
from torchrisk.instruments import TYPES, AsianCall, BermudanPut, Call, DownInCall, DownOutCall, Put, UpOutPut
from torchrisk.noise import Stream

ASOF = datetime.date(2025, 12, 31)
# A falls from 120 to 100 over the year, with one close of 80 on 2 June. B stays at 90.
DAYS = [day for back in range(365, -1, -1) if (day := ASOF - datetime.timedelta(back)).weekday() < 5]
CLOSES = {day: 80.0 if str(day) == "2025-06-02" else 100 + 20 * (ASOF - day).days / 365 for day in DAYS}


@pytest.fixture
def history(write):
    return write("date,A,B\n" + "".join(f"{day},{close},90\n" for day, close in CLOSES.items()), "history.csv")


@pytest.fixture
def book(write, history):
    def problem(header, *rows, model=None, **settings):
        table = write("\n".join([f"id,symbol,type,quantity,{header}", *rows]))
        portfolio = tr.read_positions(table, asof=ASOF, instruments={"cliquet": Cliquet})
        model = (model or two_assets()).with_history(tr.read_prices(history))
        return tr.PortfolioProblem(model, portfolio, **{"horizon": "10d", "valuation_samples": 2**15} | settings)

    return problem


def close(text):
    return CLOSES[datetime.date.fromisoformat(text)]


def years(text):
    return (datetime.date.fromisoformat(text) - ASOF).days / 365


def test_the_reference_book():
    prices, path = tr.read_prices(shared_file("sp500_prices.csv")), shared_file("seasoned_book.csv")
    portfolio = tr.read_positions(path, asof=prices.asof)
    problem = tr.PortfolioProblem(tr.calibrate(prices, symbols=portfolio.symbols, rate=0.04), portfolio, "10d")
    truths = json.loads((path.parent.parent / "reference" / "desk.json").read_text())["seasoned"]
    assert dict(zip(truths, problem.position_values.tolist(), strict=True)) == pytest.approx(truths, rel=1e-3)


def test_haugs_european_barriers_by_formula():
    with (shared_file("book.csv").parent.parent / "reference" / "published" / "haug-barriers.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["exercise"] == "european"]
    assert len(rows) == 72
    for row in rows:
        own = {name: float(row[name]) for name in ("barrier", "rebate", "strike", "spot", "q", "r", "t", "vol")}
        kind = TYPES[f"{row['kind'].replace('In', '_in').replace('Out', '_out')}_{row['type']}".lower()]
        contract = kind("A", expiry=own["t"], **{name: own[name] for name in ("barrier", "rebate", "strike")})
        model = tr.GBM("A", spot=own["spot"], vol=own["vol"], rate=own["r"], dividend=own["q"])
        assert price(contract, model) == pytest.approx(float(row["value"]), abs=float(row["tolerance"])), row


@pytest.mark.parametrize("rate", [-0.02, 0, 0.2])
@pytest.mark.parametrize(("name", "barrier"), [("down_out_call", 92), ("up_out_put", 109), ("down_in_put", 85)])
def test_rebates_are_quantlibs_by_formula_and_on_paths(name, barrier, rate):
    kind = getattr(ql.Barrier, name.title().replace("_", "").removesuffix("Call").removesuffix("Put"))
    contract = TYPES[name]("A", strike=101, expiry=1, barrier=barrier, rebate=20)
    option = ql.BarrierOption(
        kind, barrier, 20, ql.PlainVanillaPayoff(contract.sign, 101), ql.EuropeanExercise(TODAY + 365)
    )
    truth = value(option, ql.AnalyticBarrierEngine(process(100, 0.3, rate, 0.02)))
    assert price(contract, two_assets(rate=rate)) == pytest.approx(truth, abs=1e-8)
    found = tr.greeks(problem_of(two_assets(rate=rate), contract, pricing="simulate"), names=["value"], budget=2**16)
    assert_covers(found["value"], truth, slack=1e-3 * truth * abs(rate) / 0.2)


@pytest.mark.parametrize("terms", [{}, {"watch_until": 0.3}, {"watch_from": 0.05}, {"schedule": [0.05, 0.2]}])
@pytest.mark.parametrize("kind", [DownOutCall, DownInCall])
def test_a_rebate_stays_in_the_book(kind, terms):
    contract = kind("A", strike=101, expiry=0.5, barrier=93, rebate=9, **terms)
    problem = problem_of(two_assets(), contract, horizon=0.1, discount=True, valuation_samples=2**16)
    assert_same_mean(problem.inner_losses(draw(problem, 100_000), 1, Stream(2).noise())[:, 0], 0)


def test_an_asian_with_one_fixing_left_is_a_plain_option(book):
    past = ["2025-03-03", "2025-09-01", "2025-12-31"]
    problem = book("strike,expiry,dates", f"x,A,asian_call,4,105,2026-06-30,{'|'.join(past)}|2026-06-30")
    plain = Call("A", strike=4 * 105 - sum(map(close, past)), expiry=years("2026-06-30"))
    assert problem.value == pytest.approx(price(plain, two_assets()), abs=4 * problem.value_error)


def test_a_payment_after_the_last_fixing_is_discounted_from_its_own_date(book):
    rows = [
        f"{at},A,asian_put,1,115,{day},2025-09-01|2026-03-02" for at, day in enumerate(["2026-03-02", "2026-09-01"])
    ]
    problem = book("strike,expiry,dates", *rows, "owed,A,asian_put,1,115,2026-09-01,2025-09-01|2025-10-01")
    prompt, late, owed = problem.position_values.tolist()
    assert late / prompt == pytest.approx(math.exp(-0.05 * (years("2026-09-01") - years("2026-03-02"))))
    average = (close("2025-09-01") + close("2025-10-01")) / 2
    assert owed == pytest.approx((115 - average) * math.exp(-0.05 * years("2026-09-01")))


@pytest.mark.parametrize(
    ("start", "touched", "is_touched"),
    [("2025-05-01", "", True), ("2025-06-03", "", False), ("2025-05-01", "no", False), ("", "Yes", True)],
)
def test_a_past_barrier_is_watched_on_the_closes_unless_the_row_says(book, start, touched, is_touched):
    rows = (f"{kind},A,down_{kind}_put,1,100,2026-06-30,85,{start},{touched},2" for kind in ("in", "out"))
    problem = book("strike,expiry,barrier,start,touched,rebate", *rows)
    terms = {"strike": 100, "expiry": years("2026-06-30")}
    fresh = [
        price(TYPES[f"down_{kind}_put"]("A", barrier=85, rebate=2, **terms), two_assets()) for kind in ("in", "out")
    ]
    assert problem.position_values.tolist() == pytest.approx(
        [price(Put("A", **terms), two_assets()), 0] if is_touched else fresh
    )
    said = " ".join(problem.warnings)
    assert ("already ended, and are worth nothing" in said and "(out)" in said) == is_touched
    assert ("a past close is at or beyond" in said) == (touched == "no")
    assert ("on closes alone" in said) == (start == "2025-06-03")
    assert (draw(problem, 50)[:, problem.factor_names.index("in.untouched")].max() == 0) == is_touched


def test_only_the_window_of_a_past_barrier_counts(book):
    header, row = (
        "strike,expiry,barrier,start,watch_from,watch_until",
        "x,A,down_out_put,1,100,2026-06-30,85,2025-01-02",
    )
    plain = price(Put("A", strike=100, expiry=years("2026-06-30")), two_assets())
    windows = ["2025-02-03,2025-05-01", "2025-02-03,2025-07-01", "2025-07-01,", "2025-12-31,"]
    closed, touched, later, today = (book(header, f"{row},{window}").value for window in windows)
    assert (closed, touched, later) == pytest.approx((plain, 0, today))
    assert 0 < later < plain / 2


NOTE = "expiry,start,dates,barrier,coupon,coupon_barrier,memory,trigger"
OBSERVED = "2026-03-31,2025-01-02,2025-03-03|2025-09-01|2025-12-01|2026-03-31"


@pytest.mark.parametrize(("memory", "coupons"), [("true", 3), ("false", 1)])
def test_a_note_remembers_its_missed_coupons(book, memory, coupons):
    # It earned the first coupon and missed two. With no vol it ends at 130, and earns the last.
    model = two_assets(vol=0, dividend=0.05 - math.log(1.3) / years("2026-03-31"))
    problem = book(NOTE, f"x,A,autocallable,100,{OBSERVED},0.6,0.02,0.95,{memory},1.2", model=model)
    assert problem.value == pytest.approx((100 + 2 * coupons) * math.exp(-0.05 * years("2026-03-31")))


def test_a_note_that_was_called_is_reported_and_worth_nothing(book):
    problem = book(
        NOTE,
        f"called,A|B,autocallable,100,{OBSERVED},0.6,0.02,,,0.9",
        "old,A,autocallable,9,2025-06-02,2025-01-02,2025-06-02,0.6,0.02,,,",
    )
    assert (problem.value, tr.estimate(problem, budget=1e4)["var"].estimate) == (0, 0)
    assert all(name in problem.warnings[0] for name in ("already ended", "(called)", "(old)"))


def test_a_users_contract_is_seasoned_with_no_more_code(book):
    problem = book("expiry,start,dates,cap", "x,A,cliquet,1,2026-06-30,2025-06-02,2025-07-01|2025-12-01|2026-06-30,0.1")
    last, terms = close("2025-12-01"), {"expiry": years("2026-06-30")}
    spread = price(Call("A", strike=last, **terms), two_assets()) - price(
        Call("A", strike=1.1 * last, **terms), two_assets()
    )
    assert problem.value == pytest.approx(
        0.1 * math.exp(-0.05 * terms["expiry"]) + spread / last, abs=4 * problem.value_error
    )


@pytest.mark.parametrize("pricing", ["auto", "simulate"])
def test_a_dated_bermudan_is_quantlibs(book, pricing):
    dates = ["2025-09-01", "2026-01-06", "2026-02-02", "2026-11-02"]
    problem = book("strike,expiry,dates", f"x,A,bermudan_put,1,125,2026-12-31,{'|'.join(dates)}", pricing=pricing)
    exercise = ql.BermudanExercise([TODAY + round(365 * years(date)) for date in [*dates[1:], "2026-12-31"]])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(-1, 125), exercise)
    truth = value(option, ql.FdBlackScholesVanillaEngine(process(100, 0.3, 0.05, 0.02), 400, 400))
    assert problem.value == pytest.approx(truth, rel=5e-4)


@pytest.mark.parametrize("pricing", ["auto", "simulate"])
def test_a_bermudan_may_be_exercised_today(pricing):
    problem = problem_of(two_assets(), BermudanPut("A", strike=200, expiry=1, schedule=[-0.5, 0, 1]), pricing=pricing)
    assert problem.value == pytest.approx(100, abs=1e-3)


@pytest.mark.parametrize("horizon", [0.02, 0.3])
def test_a_seasoned_books_discounted_loss_has_mean_zero(book, horizon):
    rows = [
        f"n,A|B,autocallable,100,{OBSERVED},0.8,0.02,0.85,true,,",
        "a,A,asian_call,1,2026-06-30,,2025-09-01|2026-01-05|2026-06-30,,,,,,104",
        "h,A|B,himalayan,50,2026-03-02,2025-06-02,2025-09-01|2026-03-02,,,,,,",
        "d,A,up_out_put,1,2026-06-30,2025-09-01,2025-10-01|2026-01-05,108,,,,,104",
    ]
    problem = book(f"{NOTE},strike", *rows, horizon=horizon, discount=True, valuation_samples=2**17)
    assert_same_mean(problem.inner_losses(draw(problem, 100_000), 1, Stream(2).noise())[:, 0], 0)


@pytest.mark.parametrize(
    ("header", "terms", "message"),
    [
        (
            "strike,expiry,dates",
            "asian_call,1,99,2026-06-30,2025-06-01|2026-06-30",
            r"\(T7\): it was fixed on 2025-06-01",
        ),
        ("strike,expiry,barrier,start", "up_in_put,1,99,2026-06-30,130,2024-06-03", r"\(T7\).*from 2024-06-03 on"),
        ("expiry,dates,coupon,barrier", "autocallable,1,2026-06-30,2025-06-02|2026-06-30,0.1,0.6", "Give its start"),
        ("expiry,start,fixings,coupon,barrier", "autocallable,1,2026-06-30,2026-01-30,2,0.1,0.6", "Give initial"),
        ("strike,expiry,dates", "asian_call,1,99,2026-06-30,2026-07-01", "must lie from the start to the expiry"),
        ("strike,expiry,dates,fixings", "asian_call,1,99,2026-06-30,0.1|0.2,3", "fixings is 3, but there are 2"),
        ("strike,expiry,dates", "asian_call,1,99,2026-06-30,0.1|soon", "'soon' is not a date"),
        ("strike,expiry,dates", "asian_call,1,99,2026-06-30,", "needs a value for fixings"),
        ("strike,expiry,barrier,touched", "up_in_put,1,99,2026-06-30,130,maybe", "not true or false"),
        ("strike,expiry,start", "put,1,99,2025-06-30,2025-01-02", "in the past"),
    ],
)
def test_what_cannot_be_replayed_is_refused(book, header, terms, message):
    with pytest.raises(tr.InputError, match=message):
        book(header, f"T7,A,{terms}")


def test_with_no_history_the_error_says_how_to_give_one():
    model = tr.GBM("A", spot=100, vol=0.2, asof=ASOF)
    with pytest.raises(tr.InputError, match=r"2025-10-19.*history=FILE"):
        problem_of(model, AsianCall("A", strike=100, expiry=0.2, schedule=[-0.2, 0.2]))
    assert problem_of(model, UpOutPut("A", strike=100, barrier=120, expiry=0.2, start=-0.2, touched=False)).value > 0


def test_evenly_spaced_past_dates_take_the_last_close_and_say_so(book):
    problem = book(
        "strike,expiry,start,fixings",
        "x,A,asian_call,1,1,2026-01-04,2025-12-21,2",
        model=two_assets(vol=0, rate=0, dividend=0),
    )
    assert problem.value == pytest.approx((close("2025-12-26") + 100) / 2 - 1)
    assert "took the last close before them" in problem.warnings[1]


def test_the_command_takes_a_history_beside_a_market_and_dates_as_people_write_them(write, history, tmp_path):
    market, values = write("symbol,spot,vol\nA,100,0.3\n", "market.csv"), []
    for text in (
        "symbol,type,quantity,strike,expiry,dates\nA,asian_call,1,100,2026-06-30,2025-09-01|2025-10-14|2026-06-30",
        "Symbol;Type;Qty;Strike;Expiry;Fixing Dates\n"
        "A;Asian Call;1;100,0;30/06/2026;14/10/2025 | 01/09/2025 | 30/06/2026",
    ):
        given = f"market={market}", f"history={history}", f"positions={write(text)}", f"out={tmp_path / 'out'}"
        main(["estimate", *given, "budget=1e4", "valuation_samples=4096", "estimator=nested"])
        values.append(tr.Result.load(tmp_path / "out" / "result.json").value)
    strike = 300 - close("2025-09-01") - close("2025-10-14")
    plain = price(Call("A", strike=strike, expiry=years("2026-06-30")), tr.GBM("A", spot=100, vol=0.3)) / 3
    np.testing.assert_allclose(values, plain, rtol=2e-3)
