"""A position of no size changes nothing, whatever its history or its dates."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrisk as tr
from torchrisk.instruments import Position, Share

DAYS = pd.date_range("2023-01-02", "2026-01-02")
WEEKDAYS = DAYS[DAYS.day_of_week < 5]
HISTORIES = {
    "whole": lambda draws: WEEKDAYS,
    "late": lambda draws: WEEKDAYS[-draws.integers(5, 200) :],
    "holidays": lambda draws: WEEKDAYS[(draws.random(len(WEEKDAYS)) > 0.05) | (WEEKDAYS[-1] == WEEKDAYS)],
    "every day": lambda draws: DAYS,
    "weekly": lambda draws: WEEKDAYS[::-5][::-1],
}


def history(seed, kinds):
    """A pair that moves as one, and others with some of the same moves."""
    draws = np.random.default_rng(seed)
    common = pd.Series(draws.normal(0, 0.015, len(DAYS)) * (DAYS.day_of_week < 5), DAYS).cumsum()
    noises = draws.normal(0, 1, (2 + len(kinds), len(DAYS))).cumsum(axis=1)
    columns = {name: (common + 0.0007 * noise)[WEEKDAYS] for name, noise in zip("AB", noises, strict=False)}
    for number, kind in enumerate(kinds):
        columns[f"S{number}"] = (0.8 * common + 0.006 * noises[2 + number])[HISTORIES[kind](draws)]
    return tr.read_prices(100 * np.exp(pd.DataFrame(columns)))


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.lists(st.sampled_from(list(HISTORIES)), min_size=1, max_size=6))
def test_other_symbols_change_no_vol_drift_or_correlation(seed, kinds):
    prices = history(seed, kinds)
    alone, among = (tr.calibrate(prices, symbols=own, drift="historical").subset("AB") for own in (["A", "B"], None))
    for name in ("spot", "vol", "drift", "correlation"):
        np.testing.assert_allclose(getattr(among, name), getattr(alone, name), rtol=1e-7)


@pytest.mark.parametrize("law", [None, tr.StudentT(), tr.Historical()], ids=str)
def test_a_pairs_risk_is_its_own(law):
    prices, pair = history(1, list(HISTORIES)), [Position(Share("A"), 1000), Position(Share("B"), -1000)]
    others = [Position(Share(symbol), 0) for symbol in prices.symbols[2:]]
    alone, among = (
        tr.estimate(tr.PortfolioProblem(tr.calibrate(prices, symbols=book.symbols, law=law), book, "10d"), budget=2e5)
        for book in (tr.Portfolio(pair), tr.Portfolio(pair + others))
    )
    assert among["var"].estimate == pytest.approx(alone["var"].estimate, rel=0.02)


def test_shrinkage_is_there_for_those_who_ask():
    prices = history(1, ["whole"] * 4)
    plain, shrunk = (tr.calibrate(prices, shrinkage=own).correlation[0, 1] for own in (None, "auto"))
    assert shrunk < plain - 1e-4


def test_a_dated_position_of_no_size_leaves_the_horizon(write):
    rows, market = "symbol,type,quantity,strike,expiry\nA,put,-1,100,0.1\n", tr.GBM("A", spot=100, vol=0.2)
    books = (tr.read_positions(write(rows + more), asof="2026-01-02") for more in ("", "A,put,0,90,2026-06-19\n"))
    assert [tr.PortfolioProblem(market, book, "1d").horizon for book in books] == [1 / 252] * 2
