"""Profiles against quadrature, closed forms and the reference, and what must always hold of them."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchrisk as tr
from benchmarks.peers.swap_exposure import book_epe
from tests.pretend import pretending
from tests.support import ROOT, assert_covers, black_price, shared_file
from torchrisk import instruments as kinds
from torchrisk.instruments import Call, Forward, Swap

MARKET, TERMS = (0.03, 0.03, 0.01), tr.Counterparty(hazard=0.02)
SHORT_RATE = tr.HullWhite(mean_reversion=0.03, vol=0.01)
RATES, STOCK = tr.rates_model("USD", 0.03, SHORT_RATE), tr.GBM("A", spot=100, vol=0.25, rate=0.03)
PAYER, RECEIVER = (Swap("USD", fixed_rate=0.031, end=8), 1e7), (Swap("USD", fixed_rate=0.034, end=4), -6e6)


def book(*held, **terms):
    return tr.Portfolio(tr.Position(*own, **terms) for own in held)


def run(model, held, dates, terms=TERMS, **more):
    held = book(*held) if isinstance(held, list) else held
    return tr.simulate_exposure(model, held, dates, terms, **{"paths": 2**13, "device": "cpu"} | more)


def estimates(found, name, whose=None):
    return np.array([own.estimate for own in found.profile(name, whose)])


def assert_all_cover(points, truths, **more):
    for point, truth in zip(points, truths, strict=True):
        assert_covers(point, truth, **more)


def test_the_reference_profile_at_default_settings():
    rows = json.loads(shared_file("../reference/desk.json").read_text())["rates"]["profile"]
    model = tr.rates_model("USD", tr.read_curve(shared_file("rates_curve.csv")), SHORT_RATE)
    held, terms = tr.read_positions(shared_file("rates_book.csv")), tr.Counterparty(initial_margin=True)
    found = tr.simulate_exposure(model, held, list(map(float, rows)), terms)
    for name, tolerance in {"epe": 0.005, "ene": 0.005, "pfe": 0.005, "im": 0.02}.items():
        assert estimates(found, name) == pytest.approx([row[name] for row in rows.values()], rel=tolerance)


@pytest.mark.parametrize("floats", [1, 4])
def test_swaps_between_their_payments_match_quadrature(floats):
    dates, trades = [0.3, 1.0, 2.6, 3.9, 4.0, 7.4], [(1e7, 8, 0.031), (-6e6, 4, 0.034)]
    held = [(Swap("USD", fixed_rate=rate, end=end, float_frequency=floats), units) for units, end, rate in trades]
    found = run(RATES, held, dates, paths=2**15)
    truth = book_epe(trades, np.arange(9.0), np.arange(8 * floats + 1) / floats, dates, *MARKET)
    assert_all_cover(found.profile("epe"), truth)
    assert estimates(found, "epe") == pytest.approx(truth, rel=0.006)
    assert_covers(found["cva"], 0.6 * -np.diff(np.exp(-0.02 * np.array([0, *dates]))) @ truth)


@pytest.mark.parametrize(
    ("model", "item"),
    [
        (RATES, kinds.BermudanPayerSwaption("USD", fixed_rate=0.032, expiry=2, end=6)),
        (RATES, kinds.ReceiverSwaption("USD", fixed_rate=0.03, expiry=2, end=6)),
        (RATES, kinds.Cap("USD", strike=0.03, start=1, end=4)),
        (STOCK, Call("A", strike=100, expiry=2)),
        (STOCK, kinds.BermudanPut("A", strike=100, expiry=4, exercises=2)),
        (STOCK, kinds.DownOutCall("A", strike=100, barrier=85, expiry=2)),
        (STOCK, kinds.AsianCall("A", strike=100, expiry=2, fixings=4)),
        (STOCK, kinds.Autocallable("A", expiry=4, fixings=2, coupon=0.05, barrier=0.7)),
    ],
    ids=lambda own: type(own).__name__,
)
def test_a_bought_options_epe_is_its_price_until_it_can_pay(model, item):
    found = run(model, [(item, 1)], [0.6, 1.7])
    assert_all_cover(found.profile("epe"), [found.value] * 2, slack=1e-4 * found.value)
    assert estimates(found, "ene").max() < 2e-3 * found.value


def test_an_exercised_swaption_becomes_its_swap():
    terms = {"fixed_rate": 0.031, "end": 6}
    options = [
        (kinds.PayerSwaption("USD", expiry=1.2, **terms), 1),
        (kinds.ReceiverSwaption("USD", expiry=1.2, **terms), -1),
    ]
    both, swap = (run(RATES, own, [1, 2.5, 4.4]) for own in (options, [(Swap("USD", start=1.2, **terms), 1)]))
    for name in ("epe", "ene", "pfe"):
        assert estimates(both, name) == pytest.approx(estimates(swap, name), rel=1e-3)
    assert estimates(run(RATES, options[:1], [4.4]), "ene") > 0.1 * estimates(swap, "ene")[-1]


def test_what_is_called_early_leaves_nothing():
    found = run(STOCK, [(kinds.Autocallable("A", expiry=2, fixings=2, coupon=0.05, barrier=0.7), 1)], [0.9, 1.1, 2])
    called = stats.norm.cdf((0.03 - 0.25**2 / 2) / 0.25)
    assert_all_cover(found.profile("epe"), [found.value, found.value - 1.05 * called * math.exp(-0.03), 0], slack=2e-4)


@pytest.mark.parametrize(
    "more", [{"proxy": tr.Polynomials(1)}, {"method": "nested"}, {}], ids=["poor", "nested", "usual"]
)
def test_nested_samples_correct_a_proxy(more):
    held = [(Call("A", strike=100, expiry=2), 2), (Forward("A", strike=85, expiry=2), -1)]
    exact, found = run(STOCK, held, [0.5, 1.3], paths=2**17), run(STOCK, held, [0.5, 1.3], pricing="simulate", **more)
    assert found.cost["inner_samples_a_date"] > exact.cost["inner_samples_a_date"] == 0
    for name in ("epe", "ene", "pfe"):
        assert_all_cover(found.profile(name), estimates(exact, name))


def test_a_network_is_a_proxy_too():
    found = run(STOCK, [(Call("A", strike=100, expiry=2), 1)], [1], pricing="simulate", proxy=tr.Network(8, epochs=2))
    assert_covers(found.profile("epe")[0], found.value)


def test_a_foreign_forward_is_an_option_on_its_pair():
    model = tr.GBM("EURUSD", spot=1.1, vol=0.1, rate=0.04).with_currencies("USD", {"EUR": 0.02})
    found, forward = run(model, [(Forward("EURUSD", strike=1.15, expiry=3), 1)], [1]), 1.1 * math.exp(0.06)
    assert_covers(found.profile("epe")[0], black_price("call", forward, 1.15, 1, 0.1, 0.12))
    worst = forward * math.exp(0.1 * stats.norm.ppf(0.95) - 0.005)
    assert_covers(found.profile("pfe")[0], (worst - 1.15) * math.exp(-0.08))


def test_a_foreign_bond_keeps_its_value():
    model = tr.GBM("EURUSD", spot=1.1, vol=0.15, rate=0.04).with_currencies("USD", {"EUR": 0.02})
    found = run(model.with_rates(SHORT_RATE, correlation=0.5), [(kinds.Bill("EUR", end=10), 1)], [3, 8])
    assert_all_cover(found.profile("epe"), [1.1 * math.exp(-0.2)] * 2)


def test_collateral_leaves_the_move_over_the_margin_period():
    share, dates = [(kinds.Share("A"), 1)], [0.5, 1]
    full = run(STOCK, share, dates, tr.Counterparty(threshold=0, margin_period="10d"))
    assert_all_cover(
        full.profile("epe"), [black_price("call", 100 * math.exp(0.03 / 25.2), 100, 10 / 252, 0.25, 0.03)] * 2
    )
    capped = run(STOCK, share, dates, tr.Counterparty(threshold=3, minimum_transfer=1, margin_period=0))
    assert estimates(capped, "pfe") == pytest.approx(4)
    none, far = (run(STOCK, share, dates, tr.Counterparty(threshold=own, margin_period=0)) for own in (None, 1e9))
    assert far.profiles == none.profiles


def test_initial_margin_is_the_quantile_of_the_gain():
    terms = tr.Counterparty(hazard=0.02, threshold=0, initial_margin=True, funding_spread=0.01)
    found, period = run(STOCK, [(kinds.Share("A"), 1)], [0.5, 1], terms, paths=2**16), 10 / 252
    truth = 100 * math.expm1((0.03 - 0.25**2 / 2) * period + 0.25 * math.sqrt(period) * stats.norm.ppf(0.99))
    assert_all_cover(found.profile("im"), [truth] * 2, slack=0.002 * truth)
    assert [own.estimate for own in found.margin_tests] == pytest.approx([0.01] * 4, abs=0.004)
    assert found["cva_after_im"].estimate < 0.02 * found["cva"].estimate
    assert found["mva"].estimate == pytest.approx(0.01 * 0.5 * truth * (1 + math.exp(-0.01)), rel=0.01)


def test_their_cva_is_our_dva():
    ours = run(RATES, [PAYER], [1, 3], tr.Counterparty(hazard=0.02, own_credit_spread=0.007, own_recovery=0.3))
    theirs = run(RATES, [(PAYER[0], -1e7)], [1, 3], tr.Counterparty(hazard=0.01, recovery=0.3))
    assert ours["dva"].estimate == pytest.approx(theirs["cva"].estimate)


def test_effective_epe_never_falls():
    found = run(STOCK, [(Call("A", strike=100, expiry=0.3), 1), (kinds.Cash(), 1)], [0.25, 0.5, 0.75, 1])
    assert estimates(found, "effective_epe") == pytest.approx(found.value * math.exp(0.0075), rel=2e-3)


@settings(max_examples=8)
@given(st.floats(0.01, 0.06), st.floats(1.1, 12), st.sampled_from([1, 2, 4]), st.floats(0.1, 1))
def test_a_hedge_hedges_and_a_position_of_no_size_changes_nothing(rate, end, frequency, date):
    swap, dates = Swap("USD", fixed_rate=rate, end=end, frequency=frequency), [date, 3]
    alone, hedged = (
        run(RATES, own, dates, paths=1024) for own in ([PAYER], [PAYER, (swap, 5e6), (swap, -5e6), (swap, 0)])
    )
    for name in ("epe", "ene", "pfe"):
        assert estimates(hedged, name) == pytest.approx(estimates(alone, name), rel=1e-5)


def test_sets_do_not_net_and_shares_add_up():
    option = kinds.BermudanReceiverSwaption("USD", fixed_rate=0.03, expiry=1, end=5), 4e6
    held = tr.Portfolio([*book(PAYER, RECEIVER, option, netting_set="a"), *book(RECEIVER, netting_set="b")])
    found = run(RATES, held, [0.7, 2.2, 3.5], counterparties={"b": tr.Counterparty(hazard=0.05, threshold=1e4)})
    assert found["cva"].estimate == pytest.approx(found["cva", "a"].estimate + found["cva", "b"].estimate)
    assert sum(own.estimate for own in found.shares[:3]) == pytest.approx(found["cva", "a"].estimate)
    assert found.shares[3].estimate == pytest.approx(found["cva", "b"].estimate)
    assert any("no terms for 'a'" in text for text in found.warnings)
    cvas = [
        run(RATES, [PAYER, RECEIVER, (option[0], 4e6 * own)], [0.7, 2.2, 3.5])["cva"].estimate for own in (1.01, 0.99)
    ]
    assert_covers(found.shares[2], (cvas[0] - cvas[1]) / 0.02)


def test_incremental_cva_is_the_difference():
    found = run(RATES, [PAYER], [1, 3], new_trades=book(RECEIVER))
    before, after = (run(RATES, own, [1, 3])["cva"].estimate for own in ([PAYER], [PAYER, RECEIVER]))
    assert (found["cva"].estimate, found["incremental_cva"].estimate) == pytest.approx((before, after - before))


@pytest.mark.parametrize("item", [PAYER[0], kinds.PayerSwaption("USD", fixed_rate=0.03, expiry=2, end=6)])
def test_sensitivities_match_whole_runs(item):
    def found(rate=0.035, vol=0.01, **more):
        model = tr.rates_model("USD", tr.ZeroCurve({1: 0.03, 6: rate}), tr.HullWhite(mean_reversion=0.03, vol=vol))
        return run(model, [(item, 1e6)], [0.6, 1.7, 3.2], paths=2**13, **more)

    slopes = {own.greek: own.estimate for own in found(sensitivities=True).sensitivities}
    for name, key, usual in ("rho_6y", "rate", 0.035), ("vega", "vol", 0.01):
        up, down = (found(**{key: usual + own})["cva"].estimate for own in (5e-4, -5e-4))
        assert slopes[name] == pytest.approx((up - down) / 1e-3, rel=0.02)


def test_a_calls_cva_has_its_greeks():
    found, lost = (
        run(STOCK, [(Call("A", strike=100, expiry=1), 1)], [0.5], sensitivities=True),
        -0.6 * math.expm1(-0.01),
    )
    score = (0.03 + 0.25**2 / 2) / 0.25
    truth = {"delta": stats.norm.cdf(score), "vega": 100 * stats.norm.pdf(score)}
    truth["rho"] = 100 * math.exp(-0.03) * stats.norm.cdf(score - 0.25)
    assert {own.greek: own.estimate / lost for own in found.sensitivities} == pytest.approx(truth, rel=0.01)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"recovery": 1}, "below 1"),
        ({"hazard": -0.01}, "hazard"),
        ({"credit_spread": 200}, "200 bp as 0.02"),
        ({"hazard": 0.1, "credit_spread": 0.1}, "Keep one"),
        ({"hazard": {1: 0.1, 2: 0.01}}, "negative"),
        ({"margin_period": 10}, "10d"),
        ({"threshold": math.nan}, "threshold"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(tr.InputError, match=message):
        tr.Counterparty(**terms)


@pytest.mark.parametrize(
    ("dates", "terms", "message"),
    [
        ([4, 9], TERMS, "past the last payment"),
        ([0.5, 1], TERMS, "leaves out the rest"),
        ("1Y", tr.Counterparty(), "no CVA"),
        ("1Y", tr.Counterparty(threshold=0), "within the margin period"),
    ],
)
def test_limits_are_warned_of(dates, terms, message):
    assert any(message in text for text in run(RATES, [PAYER], dates, terms, paths=1024).warnings)
    assert not any(message in text for text in run(RATES, [PAYER], "1Y", paths=1024).warnings)


def test_rates_that_stand_still_are_refused():
    with pytest.raises(tr.InputError, match=r"model\.rates\.vol"):
        run(tr.rates_model("USD", 0.03), [PAYER], [1])


def test_a_table_can_ask_for_no_calendar():
    row = {"symbol": "USD", "type": "swap", "quantity": 1, "fixed_rate": 0.03, "end": "2028-01-15", "calendar": "none"}
    assert tr.read_positions(pd.DataFrame([row]), asof="2025-01-15").positions[0].instrument.calendar == "none"


def everything(device):
    held = [
        PAYER,
        (kinds.BermudanPayerSwaption("USD", fixed_rate=0.03, expiry=1, end=3), 1e6),
        (kinds.Cap("USD", strike=0.03, end=3), 1e6),
    ]
    held += [(kinds.AsianCall("A", strike=100, expiry=2, fixings=2), 1e3), (Call("A", strike=100, expiry=2), 1e3)]
    model, terms = (
        STOCK.with_currencies("USD").with_rates(SHORT_RATE),
        tr.Counterparty(hazard=0.02, threshold=1e5, initial_margin=True),
    )
    return run(model, held, [0.5, 1.5], terms, paths=1024, device=device)["cva"]


def test_it_keeps_to_the_device():
    with pretending():
        there = everything("meta")
    assert_covers(there, everything("cpu").estimate, widths=3)


def test_a_device_takes_several_scrambles_at_once_and_gives_the_cpus_figures():
    book = tr.read_positions(ROOT / "examples" / "swaps.csv")
    terms = tr.Counterparty(hazard=0.02, threshold=1e4, initial_margin=True)

    def figures(device):
        found = tr.simulate_exposure(RATES, book, [1, 3], terms, paths=4096, device=device)
        return [
            own[-3:] for rows in (found.adjustments, found.profiles, found.shares, found.margin_tests) for own in rows
        ]

    with pretending() as audit:
        there = figures("meta")
    np.testing.assert_allclose(there, figures("cpu"), rtol=2e-3, atol=1e-4)
    assert audit.kernels < 10_000


@pytest.mark.cuda
def test_cuda_agrees_with_the_cpu():
    assert_covers(everything("cuda"), everything("cpu").estimate, widths=3)
