"""Bonds, swaps, curves and options on rates, against QuantLib and against each other."""

import datetime
from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchrisk as tr
from tests.support import problem_of
from torchrisk.instruments import (
    BermudanPayerSwaption,
    BermudanReceiverSwaption,
    Bill,
    Bond,
    Cap,
    Floor,
    PayerSwaption,
    ReceiverSwaption,
    Swap,
)
from torchrisk.market.overnight import Overnight
from torchrisk.noise import Stream
from torchrisk.pricing.curve_pricer import curve_values

ASOF = datetime.date(2025, 2, 10)
CURVE = tr.ZeroCurve({1: 0.045, 2: 0.042, 5: 0.038, 10: 0.037, 30: 0.034})
RATES = tr.HullWhite(mean_reversion=0.03, vol=0.01)
INDEXES = {"USD": ql.Sofr, "EUR": ql.Estr, "GBP": ql.Sonia}
DAY_COUNTS = {
    "ACT/360": ql.Actual360(),
    "ACT/365": ql.Actual365Fixed(),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "30E/360": ql.Thirty360(ql.Thirty360.European),
    "ACT/ACT ISDA": ql.ActualActual(ql.ActualActual.ISDA),
}


@pytest.fixture(autouse=True)
def today(quantlib):
    quantlib.evaluationDate = ql.Date.from_date(ASOF)
    yield
    ql.IndexManager.instance().clearHistories()


def values(model, *book):
    return problem_of(model, *book).position_values.numpy()


def random_curve(generator):
    """Its rates are negative about a third of the time."""
    days, level = np.array([91, 365, 730, 1826, 3652, 7305, 14610]), generator.uniform(-0.02, 0.05)
    rates = level + generator.normal(0, 0.003, len(days)).cumsum()
    dates = [ql.Date.from_date(ASOF) + int(own) for own in (0, *days)]
    peer = ql.DiscountCurve(dates, [1, *np.exp(-rates * days / 365)], ql.Actual365Fixed())
    return tr.ZeroCurve(dict(zip(days / 365, rates, strict=True))), ql.YieldTermStructureHandle(peer)


def random_dates(generator, earliest):
    start = ASOF + datetime.timedelta(int(generator.integers(earliest, 1500)))
    return start, max(start, ASOF) + datetime.timedelta(int(generator.integers(200, 9000)))


def schedule(start, end, frequency, calendar, stub="front", roll=ql.ModifiedFollowing, keeps_end=False):
    rule = ql.DateGeneration.Backward if stub == "front" else ql.DateGeneration.Forward
    ends = map(ql.Date.from_date, (start, end))
    return ql.Schedule(*ends, ql.Period(12 // frequency, ql.Months), calendar, roll, roll, rule, keeps_end)


@pytest.mark.parametrize("currency", INDEXES)
def test_swaps_new_and_begun_are_quantlibs(currency):
    generator = np.random.default_rng(0)
    curve, handle = random_curve(generator)
    index = INDEXES[currency](handle)
    calendar, days = index.fixingCalendar(), [ASOF - datetime.timedelta(own) for own in range(400, 0, -1)]
    days = [own for own in days if calendar.isBusinessDay(ql.Date.from_date(own))]
    fixings = generator.uniform(-0.01, 0.05, len(days))
    index.addFixings(list(map(ql.Date.from_date, days)), fixings.tolist())
    past = Overnight("past", np.array([own.toordinal() for own in days]), fixings)
    book, truths = [], []
    for _ in range(40):
        (start, end), rate = random_dates(generator, -1500), generator.uniform(-0.01, 0.06)
        fixed, floating = generator.choice([1, 2, 4, 12], 2).tolist()
        stub, name = generator.choice(["front", "back"]), generator.choice(list(DAY_COUNTS))
        terms = {"frequency": fixed, "float_frequency": floating, "stub": stub, "day_count": name}
        book.append(Swap(currency, fixed_rate=rate, start=start, end=end, **terms))
        first, second = (schedule(start, end, own, calendar, stub) for own in (fixed, floating))
        legs = ql.FixedRateLeg(first, DAY_COUNTS[name], [1], [rate]), ql.OvernightLeg([1], second, index)
        truths.append(np.diff([ql.CashFlows.npv(leg, handle, False) for leg in legs])[0])
    assert values(tr.rates_model(currency, curve, asof=ASOF).with_rates(overnight=past), *book) == pytest.approx(
        truths, abs=1e-10
    )


@pytest.mark.parametrize("name", [*DAY_COUNTS, "ACT/ACT"])
def test_bonds_and_their_spreads_are_quantlibs(name):
    generator, calendar = np.random.default_rng(1), ql.UnitedStates(ql.UnitedStates.SOFR)
    for _ in range(12):
        (curve, handle), (start, end) = random_curve(generator), random_dates(generator, -4000)
        coupon, frequency = generator.uniform(0, 0.08), int(generator.choice([1, 2, 4]))
        dates = schedule(
            start, end, frequency, calendar, roll=ql.Unadjusted, keeps_end=(end + datetime.timedelta(1)).day == 1
        )
        peer = ql.FixedRateBond(
            0, 1, dates, [coupon], DAY_COUNTS.get(name) or ql.ActualActual(ql.ActualActual.ISMA, dates)
        )
        peer.setPricingEngine(ql.DiscountingBondEngine(handle))
        bond, model = (
            Bond("USD", coupon=coupon, start=start, end=end, frequency=frequency, day_count=name),
            tr.rates_model("USD", curve, asof=ASOF),
        )
        price = 95 * peer.NPV()
        found = problem_of(model, bond, replace(bond, price=price))
        assert found.position_values.tolist() == pytest.approx(
            [peer.NPV(), (price + peer.accruedAmount()) / 100], abs=1e-10
        )
        terms = handle.currentLink(), ql.Actual365Fixed(), ql.Continuous, ql.Annual, False
        spread = ql.CashFlows.zSpread(peer.cashflows(), float(found.position_values[1]), *terms)
        assert found.portfolio.positions[1].instrument.flows.legs[0].spread == pytest.approx(spread, abs=1e-8)


@pytest.mark.parametrize("kind", ["swap_rates", "par_yields"])
@pytest.mark.parametrize("level", [-0.01, 0.04])
def test_curves_are_quantlibs(kind, level):
    months = [1, 3, 6, 12, 24, 36, 60, 120, 240, 360]
    quotes, start = level + np.random.default_rng(2).normal(0, 0.001, len(months)).cumsum(), ql.Date.from_date(ASOF)

    def helper(count, quote):
        tenor = ql.Period(count, ql.Months)
        if kind == "swap_rates":
            return ql.OISRateHelper(0, tenor, ql.makeQuoteHandle(quote), ql.Sofr())
        dates = schedule(ASOF, (start + tenor).to_date(), 2, ql.NullCalendar(), "back", ql.Unadjusted)
        days = ql.Actual365Fixed() if count < 6 else ql.ActualActual(ql.ActualActual.ISMA, dates)
        return ql.FixedRateBondHelper(ql.makeQuoteHandle(100), 0, 100, dates, [quote], days, ql.Unadjusted)

    peer = ql.PiecewiseLogLinearDiscount(start, list(map(helper, months, quotes)), ql.Actual365Fixed())
    curve, times = (
        tr.QuotedCurve(dict(zip(np.array(months) / 12, quotes, strict=True)), kind, asof=ASOF),
        np.linspace(0.05, 29.9, 60),
    )
    assert curve.interest(times) / times == pytest.approx(
        [-np.log(peer.discount(own)) / own for own in times], abs=1e-9
    )


def test_a_par_swap_has_risk_to_its_own_quote_alone():
    quotes = {1: 0.04, 2: 0.038, 5: 0.036, 10: 0.039}

    def problem(quotes):
        curve = tr.QuotedCurve(quotes, "swap_rates", asof=ASOF)
        return problem_of(tr.rates_model("USD", curve), Swap("USD", fixed_rate=0.036, end=datetime.date(2030, 2, 10)))

    found = [own.estimate for own in tr.greeks(problem(quotes), names=["value", "rho_by_pillar"]).totals]
    assert found == pytest.approx([0, 0, 0, problem(quotes | {5: 0.036 + 1e-7}).value / 1e-7, 0], abs=1e-5)


@pytest.mark.parametrize("is_bermudan", [False, True])
def test_swaptions_are_quantlibs(is_bermudan):
    generator, calendar = np.random.default_rng(3), ql.TARGET()
    for at in range(4 if is_bermudan else 20):
        (curve, handle), frequency = random_curve(generator), int(generator.choice([1, 2]))
        rates = tr.HullWhite(mean_reversion=generator.uniform(0.005, 0.2), vol=generator.uniform(0.004, 0.015))
        start = ASOF + datetime.timedelta(int(generator.integers(60, 2000)))
        end = start + datetime.timedelta(int(generator.integers(700, 4000)))
        dates, (first, last) = (
            schedule(start, end, frequency, calendar),
            ((own - ASOF).days / 365 for own in (start, end)),
        )
        strike = float(curve.interest(last) - curve.interest(first)) / (last - first) + generator.uniform(-0.005, 0.005)
        index = ql.IborIndex(
            "flat",
            ql.Period(12 // frequency, ql.Months),
            0,
            ql.EURCurrency(),
            calendar,
            ql.ModifiedFollowing,
            False,
            ql.Actual360(),
            handle,
        )
        side = ql.Swap.Payer if at % 2 else ql.Swap.Receiver
        swap = ql.VanillaSwap(side, 1, dates, strike, ql.Actual360(), dates, index, 0, ql.Actual360())
        peer = ql.Swaption(
            swap, ql.BermudanExercise(list(dates)[:-1]) if is_bermudan else ql.EuropeanExercise(dates[0])
        )
        if is_bermudan:
            terms = [ql.makeQuoteHandle(rates.vol)], [ql.makeQuoteHandle(rates.mean_reversion)]
            peer.setPricingEngine(ql.Gaussian1dSwaptionEngine(ql.Gsr(handle, [], *terms, 20), 256, 8))
        else:
            peer.setPricingEngine(ql.JamshidianSwaptionEngine(ql.HullWhite(handle, rates.mean_reversion, rates.vol)))
        kinds = (BermudanReceiverSwaption, BermudanPayerSwaption) if is_bermudan else (ReceiverSwaption, PayerSwaption)
        option = kinds[at % 2]("EUR", fixed_rate=strike, expiry=start, end=end, frequency=frequency)
        assert values(tr.rates_model("EUR", curve, rates, asof=ASOF), option)[0] == pytest.approx(
            peer.NPV(), rel=5e-4 if is_bermudan else 1e-5
        )


def test_the_reference_book_and_bermudan():
    terms = [(1e7, 0.037, 0, 10), (-6e6, 0.04, 0, 5), (3e6, 0.035, 2, 8)]
    swaps = [(Swap("USD", fixed_rate=rate, start=start, end=end), size) for size, rate, start, end in terms]
    found = values(
        tr.rates_model("USD", CURVE, RATES),
        *swaps,
        (BermudanPayerSwaption("USD", fixed_rate=0.037, expiry=1, end=10), 1e6),
    )
    assert [found[:3].sum(), found[3]] == pytest.approx([120232, 45457.8], rel=2e-5)


def test_a_cap_is_the_mean_of_its_payments_on_exact_paths():
    model, times = tr.rates_model("USD", CURVE, RATES), [1, 2, 3, 4]
    banks = tr.simulate_market(model, times, 400_000).banks["USD"]
    paid = ((banks / torch.cat([banks[:1] ** 0, banks[:-1]]) - 1.04).relu() / banks).sum(dim=0)
    assert values(model, Cap("USD", strike=0.04, end=4))[0] == pytest.approx(
        float(paid.mean()), abs=4 * float(paid.std()) / len(paid) ** 0.5
    )


def curved(rates=RATES):
    """A curve whose five points move apart."""
    names, years = ["USD.1y", "USD.2y", "USD.5y", "USD.10y", "USD.30y"], np.array([1, 2, 5, 10, 30])
    ties = np.exp(-0.1 * np.abs(np.subtract.outer(np.log(years), np.log(years))))
    return tr.Model(names, spot=1, vol=0.01 * years, correlation=ties, rate=CURVE).with_rates(rates)


def losses(problem, count=2000):
    return problem.known_loss(problem.scenarios(count, Stream(0).noise()))


@given(st.floats(-0.01, 0.07), st.floats(0.1, 5), st.floats(1, 15), st.sampled_from([1, 2, 4]))
def test_parity_holds_in_every_scenario(rate, start, length, frequency):
    terms, model = {"end": start + length, "frequency": frequency}, tr.rates_model("USD", CURVE, RATES)
    swap = Swap("USD", fixed_rate=rate, start=start, **terms), -1
    options = [
        (kind("USD", fixed_rate=rate, expiry=start, **terms), size)
        for kind, size in ((PayerSwaption, 1), (ReceiverSwaption, -1))
    ]
    strips = [(kind("USD", strike=rate, start=start, **terms), size) for kind, size in ((Cap, 1), (Floor, -1))]
    for book in options, strips:
        problem = problem_of(model, *book, swap)
        assert max(abs(problem.value), losses(problem, 50).abs().max()) < 1e-7


@pytest.mark.parametrize("model", [tr.rates_model("USD", CURVE, RATES), curved()], ids=["hull_white", "points"])
def test_many_trades_at_a_few_dates_and_options_from_tables_are_as_solved_afresh(model):
    ends = np.random.default_rng(4).uniform(0.02, 40, 300)
    swaps = [(Swap("USD", fixed_rate=0.04, end=end, frequency=2), (-1) ** at) for at, end in enumerate(ends)]
    options = [
        BermudanPayerSwaption("USD", fixed_rate=0.04, expiry=1, end=8),
        Cap("USD", strike=0.04, end=3, frequency=4),
    ]
    for book, tolerance in (swaps, 1e-6), (options, 1e-2 if len(model.symbols) > 1 else 1e-4):
        problem = problem_of(model, *book)
        scenarios, members = problem.scenarios(6, Stream(0).noise()), range(len(book))
        exact = [float(curve_values(problem.model, problem.portfolio, members, 0.04, own).sum()) for own in scenarios]
        found = problem.value - problem.known_loss(scenarios)
        assert found.tolist() == pytest.approx(exact, abs=tolerance * float(losses(problem).quantile(0.99)))
    assert problem.scenario_width < 1000


@pytest.mark.parametrize(
    "item",
    [
        Bond("USD", coupon=0.05, end=20.01),
        Swap("USD", fixed_rate=0.03, end=7.1, frequency=12),
        Floor("USD", strike=0.04, end=2, frequency=4),
        BermudanReceiverSwaption("USD", fixed_rate=0.04, expiry=1, end=6),
    ],
    ids=lambda own: type(own).__name__,
)
def test_each_contract_earns_the_rate(item):
    problem = problem_of(tr.rates_model("USD", CURVE, RATES), item, horizon=0.25, discount=True)
    mean = tr.estimate(problem, tr.MeanLoss()).measures[0].estimate
    assert abs(mean) < 2e-3 * losses(problem).std()


def test_a_steepener_shows_its_risk_only_if_the_curve_can_twist():
    level, (short, long) = (
        tr.rates_model("USD", CURVE, RATES),
        (Swap("USD", fixed_rate=0.04, end=own) for own in (2, 10)),
    )
    ratio = float(losses(problem_of(level, long)).std() / losses(problem_of(level, short)).std())
    flat, twisted = (problem_of(own, (short, -ratio), long) for own in (level, curved()))
    assert losses(twisted).std() > 10 * losses(flat).std()
    assert ["slope" in " ".join(own.warnings) for own in (flat, twisted)] == [True, False]


def test_greeks_are_the_changes_of_the_value():
    book = [(BermudanPayerSwaption("USD", fixed_rate=0.037, expiry=1, end=6), 3), (Bond("USD", coupon=0.04, end=12), 1)]
    book += [(Cap("USD", strike=0.04, start=0.5, end=3), -2)]

    def value(curve=CURVE, rates=RATES, book=book):
        return problem_of(tr.rates_model("USD", curve, rates), *book).value

    problem, names = problem_of(tr.rates_model("USD", CURVE, RATES), *book), ["vega", "theta", "rho", "rho_by_pillar"]
    found, each = tr.greeks(problem, names=names), tr.greeks(problem, names=names, by_position=True)
    assert [own.estimate for own in each.totals] == pytest.approx([own.estimate for own in found.totals])
    step = 1e-4
    assert found["rho"].estimate == pytest.approx(
        (value(CURVE.shifted(step)) - value(CURVE.shifted(-step))) / 2 / step, rel=1e-3
    )
    up, down = (value(tr.ZeroCurve(CURVE.rates | {5: 0.038 + own})) for own in (step, -step))
    assert found["rho_5y"].estimate == pytest.approx((up - down) / 2 / step, rel=2e-3)
    assert found["vega"].estimate == pytest.approx(
        (value(rates=replace(RATES, vol=0.0101)) - value(rates=replace(RATES, vol=0.0099))) / 2 / step, rel=2e-3
    )
    rolled = tr.ZeroCurve({time - 0.01: float(CURVE.interest(time) - 0.00045) / (time - 0.01) for time in CURVE.rates})
    sooner = [
        (BermudanPayerSwaption("USD", fixed_rate=0.037, expiry=0.99, end=5.99), 3),
        (Bond("USD", coupon=0.04, end=11.99), 1),
    ]
    sooner += [(Cap("USD", strike=0.04, start=0.49, end=2.99), -2)]
    assert found["theta"].estimate == pytest.approx((value(rolled, book=sooner) - value()) / 0.01, rel=0.01)
    (loss,) = tr.stress(problem, [tr.Stress("Up", price=-0.2, rate=0.02)])
    assert loss.estimate == pytest.approx(value() - value(CURVE.shifted(0.02)))


def test_a_fit_finds_the_short_rate_behind_the_vols():
    model, vols = tr.rates_model("USD", CURVE, RATES), {}
    for expiry, tenor in (1, 2), (1, 10), (5, 5), (10, 10):
        discounts = np.exp(-CURVE.interest(expiry + np.arange(tenor + 1)))
        annuity = discounts[1:].sum()
        option = PayerSwaption(
            "USD", fixed_rate=(discounts[0] - discounts[-1]) / annuity, expiry=expiry, end=expiry + tenor
        )
        vols[expiry, tenor] = ql.bachelierBlackFormulaImpliedVol(
            ql.Option.Call, 0, 0, expiry, values(model, option)[0] / annuity
        )
    found = tr.fit_hull_white(vols, CURVE)
    assert [found.mean_reversion, found.vol] == pytest.approx([0.03, 0.01], rel=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Swap("USD", fixed_rate=0.04, start=5, end=2), "not after its start"),
        (lambda: Swap("USD", fixed_rate=0.04, start=5, end="2027-01-01"), "not after its start"),
        (lambda: Swap("USX", fixed_rate=0.04, end=2), "currency's code"),
        (lambda: Swap("EUR", fixed_rate=0.04, end=2), "EUR has no rate of exchange"),
        (lambda: Swap("USD", fixed_rate=4, end=2), "Write 4% as 0.04"),
        (lambda: Swap("USD", fixed_rate=0.04, end=2, frequency=0.5), "payments in a year"),
        (lambda: Swap("USD", fixed_rate=0.04, start="2024-06-03", end="2029-06-03"), "began on 2024-06-03"),
        (lambda: Cap("USD", strike=0.04, end=2), "needs their vol"),
        (lambda: PayerSwaption("USD", fixed_rate=0.04, expiry=-0.1, end=2), "exercise is past"),
        (lambda: Bill("USD", end=0.5, price=0.98), "face of 100"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(tr.InputError, match=message):
        problem_of(tr.rates_model("USD", CURVE, asof=ASOF), make())


def test_a_trade_that_has_ended_is_worth_nothing_and_named():
    problem = problem_of(tr.rates_model("USD", CURVE, asof=ASOF), Swap("USD", fixed_rate=0.04, start=-3, end=-1))
    assert (problem.value, tr.estimate(problem)["var"].estimate, "already ended" in problem.warnings[0]) == (0, 0, True)
