"""Chains, their surfaces, and the models that are fitted to them."""

import functools

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrisk as tr
from tests.support import DATA, black_price, chain, problem_of, shared_file, skew
from torchrisk.instruments import AmericanPut, Call, DownOutPut, Put


def fitted(table, **settings):
    return tr.fit_surfaces(tr.read_quotes(table), **settings)


@functools.cache
def surfaces():
    return fitted(chain(dividend=0.02))


def share_inside(found):
    return np.mean([quote.bid <= price <= quote.ask for quote, price in found.repriced])


def assert_no_arbitrage(surface):
    strikes = np.linspace(0.4, 2.2, 91)
    times = np.unique([*surface.times, *np.linspace(0.01, 1.5 * surface.times[-1], 17)])
    calls = np.array([surface.time_values(np.log(strikes), time) + (1 - strikes).clip(min=0) for time in times])
    assert np.diff(calls, 2).min() > -1e-10
    assert np.diff(calls, axis=0).min() > -1e-10
    assert -1 - 1e-9 <= (np.diff(calls) / np.diff(strikes)).min() <= (np.diff(calls) / np.diff(strikes)).max() < 1e-9


def test_parity_gives_the_rate_and_the_forwards_and_the_fit_the_vols():
    found = surfaces()
    assert found.rate == pytest.approx(0.03, abs=1e-5)
    assert found["B"].growth(1.0) == pytest.approx(0.01, abs=1e-5)
    assert share_inside(found) > 0.97
    for strike, time in (85, 1.0), (100, 0.25), (104, 0.7):
        assert found["B"].vol(strike, time) == pytest.approx(skew(np.log(strike / 100) - 0.01 * time, time), abs=3e-3)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 2**16))
def test_quotes_with_arbitrage_give_a_surface_with_none(seed):
    table = chain(days=(30, 33, 182))
    table[["bid", "ask"]] *= np.random.default_rng(seed).uniform(0.85, 1.15, (len(table), 1))
    assert_no_arbitrage(fitted(table, rate=0.03)["B"])


def test_the_premium_for_early_exercise_is_taken_out(quantlib):
    today = quantlib.evaluationDate = ql.Date(31, 12, 2025)
    rate, none = (ql.YieldTermStructureHandle(ql.FlatForward(today, own, ql.Actual365Fixed())) for own in (0.08, 0.0))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.3, ql.Actual365Fixed()))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), none, rate, vol)

    def american(kind, strike, time):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, strike)
        option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + round(365 * time)))
        option.setPricingEngine(ql.QdFpAmericanEngine(process))
        return option.NPV()

    table = chain(days=(91, 365), price=american, style="american")
    found, naive = (fitted(own, rate=0.08) for own in (table, table.assign(style="european")))
    assert found["B"].vol(95, 1.0) == pytest.approx(0.3, abs=2e-3)
    assert found["B"].growth(1.0) == pytest.approx(0.08, abs=1e-3)
    assert abs(naive["B"].growth(1.0) - 0.08) > 5e-3
    put = AmericanPut("B", strike=105, expiry=1.0)
    assert problem_of(tr.model_of(found), put).value == pytest.approx(american("put", 105, 1.0), abs=0.06)


def test_bad_quotes_are_set_aside_and_named():
    table = chain()
    table.loc[40, ["bid", "ask"]] = table.ask[40], table.bid[40]
    table.loc[52, ["bid", "ask"]] = 0.1, 0.2
    table.loc[60, "ask"] = None
    found = fitted(pd.concat([table, table[:1]]), rate=0.03)
    reasons = {reason.partition(",")[0] for _, reason in found.set_aside}
    assert reasons == {"crossed", "stale", "with no price", "repeated"}
    assert len(found.set_aside) + len(found.repriced) == len(table) + 1
    assert any("4 of 105 quotes were set aside" in text for text in found.warnings)


def test_an_empty_chain_is_refused_and_one_expiry_is_warned_of():
    with pytest.raises(tr.InputError, match=r"no (quotes|rows)"):
        fitted(chain()[:0])
    with pytest.raises(tr.InputError, match="no quote"):
        fitted(chain().assign(bid=0, ask=0))
    assert any("one expiry" in text for text in fitted(chain(days=[91])).warnings)


def test_calls_and_puts_side_by_side_read_as_rows_do(tmp_path):
    table = chain(days=[91])
    calls, puts = (table[table.type == kind].reset_index() for kind in ("call", "put"))
    lines = [
        f"{a.expiry},{a.bid},{a.ask},{a.strike},{b.bid},{b.ask}"
        for a, b in zip(calls.itertuples(), puts.itertuples(), strict=True)
    ]
    path = tmp_path / "b_quotedata.csv"
    path.write_text(
        "\n".join(["B CORP,Last: 100.0", "Date: 31 December 2025", "Expiration Date,Bid,Ask,Strike,Bid,Ask", *lines])
    )
    wide, long = tr.read_quotes(path, listed_style="european"), tr.read_quotes(table)
    assert [own[:8] for own in wide.rows] == [own[:8] for own in long.rows]
    assert (wide.asof, wide.spots) == (long.asof, long.spots)


def test_a_position_reads_the_surface_unless_it_has_a_vol():
    model, forward = tr.model_of(surfaces()), 100 * np.exp(0.01)
    values = problem_of(
        model, Put("B", strike=80, expiry=1), Put("B", strike=80, expiry=1, implied_vol=0.5)
    ).position_values
    vols = skew(np.log(80 / forward), 1), 0.5
    assert values.tolist() == pytest.approx([black_price("put", forward, 80, 1, vol, 0.03) for vol in vols], abs=0.015)
    assert any("skew" in text for text in problem_of(model, DownOutPut("B", strike=100, barrier=80, expiry=1)).warnings)


def test_local_vol_paths_reprice_the_chain():
    book = [Put("B", strike=80, expiry=1), Put("B", strike=92, expiry=0.25), Call("B", strike=112, expiry=0.5)]
    plain = tr.model_of(surfaces())
    local = problem_of(tr.fit_dynamics(plain, tr.LocalVol), *book, valuation_samples=2**15)
    assert local.value_error > 0
    assert local.position_values.tolist() == pytest.approx(problem_of(plain, *book).position_values.tolist(), rel=0.02)


@pytest.mark.parametrize(
    "truth",
    [tr.Heston(kappa=1.5, theta=0.07, vol_of_vol=0.6, rho=-0.6), tr.Merton(intensity=0.8, mean=-0.15, deviation=0.1)],
)
def test_a_fit_finds_the_parameters_behind_the_quotes(truth):
    model, table = tr.Model("B", spot=100, vol=0.2, rate=0.03, dynamics=truth), chain()
    times = (pd.to_datetime(table.expiry) - pd.Timestamp("2025-12-31")).dt.days / 365
    terms = zip(table.type, table.strike, times, strict=True)
    book = [(Call if kind == "call" else Put)("B", strike=strike, expiry=time) for kind, strike, time in terms]
    mids = problem_of(model, *book, valuation_samples=64).position_values.numpy()
    table = table.assign(bid=(mids - 0.001).clip(min=0), ask=mids + 0.001)
    found = tr.fit_dynamics(tr.model_of(fitted(table, rate=0.03)), type(truth))
    assert vars(found.dynamics[0]) == pytest.approx(vars(truth), rel=0.03)
    assert float(found.vol) == pytest.approx(0.2, rel=0.01)
    assert "in root mean square" in found.warnings[-1]


def test_a_saved_market_opens_whole(tmp_path):
    surfaces().save(tmp_path / "market.json")
    assert tr.Surfaces.load(tmp_path)["B"].vol(90, 0.4) == surfaces()["B"].vol(90, 0.4)
    stored = tr.Surfaces.load(DATA / "market_format_1.json")
    assert (str(stored.asof), stored["B"].vol(90, 0.4)) == ("2025-12-31", pytest.approx(skew(-0.1094, 0.4), abs=2e-3))
    (tmp_path / "market.json").write_text('{"format": 1, "torchrisk": "market"}')
    with pytest.raises(tr.InputError, match="damaged"):
        tr.Surfaces.load(tmp_path)


def test_the_spx_chain():
    found = fitted(shared_file("market/chain_spx_2026-03-13.csv"))
    spot = found["SPX"].spot
    inside = [
        own.bid <= price <= own.ask
        for own, price in found.repriced
        if own.bid > 0 and (own.expiry - found.asof).days >= 7 and (own.type == "call") == (own.strike > spot)
    ]
    assert sum(inside) > 0.9 * 882
    assert_no_arbitrage(found["SPX"])
