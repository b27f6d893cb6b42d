import datetime

import numpy as np
import pytest

import torchrisk as tr
from tests.support import shared_file
from torchrisk.tables.calibration import shrunk_correlation

CLEAN = "Date,A,B\n2024-01-15,100,50\n2024-01-16,101.5,51\n2024-01-17,99,49.5\n2024-01-18,102,50.5\n2024-01-19,103,50\n"


def history(returns, step=1):
    dates = np.busday_offset("2020-01-06", step * np.arange(len(returns) + 1))
    prices = 100 * np.exp(np.vstack([np.zeros(returns.shape[1]), returns]).cumsum(axis=0))
    header = "date," + ",".join(f"S{index}" for index in range(returns.shape[1]))
    return "\n".join([header, *(f"{d}," + ",".join(map(str, row)) for d, row in zip(dates, prices, strict=True))])


def parameters(model):
    return np.concatenate([model.spot, model.vol, model.drift, model.correlation.flatten()])


@pytest.fixture
def fit(write):
    return lambda content, **settings: tr.calibrate(tr.read_prices(write(content, "prices.csv")), **settings)


def test_the_fit_is_the_windows_sample_moments(fit):
    returns = np.random.default_rng(1).normal(0.001, 0.01, (400, 3)) @ [[1, 1, 0], [0, 1, 0], [0, 0, 3]]
    model, recent = fit(history(returns), window=300, shrinkage=0, rate=0.04, dividend={"S1": 0.01}), returns[-300:]
    vol = recent.std(axis=0, ddof=1) * 252**0.5
    expected = [100 * np.exp(returns.sum(axis=0)), vol, [0.04, 0.03, 0.04], np.corrcoef(recent.T).ravel()]
    np.testing.assert_allclose(parameters(model), np.concatenate(expected))
    assert not model.warnings
    np.testing.assert_allclose(
        fit(history(returns), window=300, drift="historical").drift, 252 * recent.mean(axis=0) + vol**2 / 2
    )


def test_prices_after_asof_are_not_seen(fit):
    earlier = fit(CLEAN.rsplit("2024-01-19", 1)[0])
    np.testing.assert_array_equal(parameters(fit(CLEAN, asof="2024-01-18")), parameters(earlier))
    assert earlier.asof == datetime.date(2024, 1, 18)


def test_weekly_prices_give_annual_vols(fit):
    model = fit(history(np.random.default_rng(1).normal(0, 0.2 / 52**0.5, (500, 1)), step=5))
    assert model.vol.item() == pytest.approx(0.2, abs=4 * 0.2 / 1000**0.5)
    assert "52.18 returns a year" in model.warnings[0]


def test_missing_prices_are_named_and_do_not_inflate_the_vol(fit):
    lines = history(np.random.default_rng(1).normal(0, 0.2 / 252**0.5, (3000, 2))).split("\n")
    lines[2:-1:2] = [line.rsplit(",", 1)[0] + ",#N/A" for line in lines[2:-1:2]]
    model = fit("\n".join(lines), window=None)
    assert model.vol.tolist() == pytest.approx([0.2, 0.2], abs=4 * 0.2 / 3000**0.5)
    assert "'S1' (1500 of 3001 dates)" in model.warnings[0]
    assert not fit("\n".join(lines), symbols=["S0"]).warnings


def with_gaps(text, column, missing):
    rows = [line.split(",") for line in text.split("\n")]
    for row in np.flatnonzero(missing):
        rows[row + 1][column + 1] = ""
    return "\n".join(map(",".join, rows))


def test_holidays_do_not_weaken_a_correlation(fit):
    generator = np.random.default_rng(1)
    text = history(generator.multivariate_normal([0, 0], [[1e-4, 0.8e-4], [0.8e-4, 1e-4]], 4000))
    for column in (0, 1):
        text = with_gaps(text, column, generator.random(3990) < 0.2)
    # Closes carried forward would give 0.53. Over seeds, the estimate's deviation is 0.015.
    assert fit(text, window=None).correlation[0, 1] == pytest.approx(0.8, abs=0.06)


def test_a_late_listing_costs_the_others_nothing(fit):
    returns = np.random.default_rng(1).normal(0, 0.01, (400, 3)) @ [[1, 1, 1], [0, 1, 0], [0, 0, 1]]
    model, whole = (fit(with_gaps(history(returns), 2, np.arange(401) < gap), shrinkage=0) for gap in (320, 0))
    np.testing.assert_allclose([*model.vol[:2], model.correlation[0, 1]], [*whole.vol[:2], whole.correlation[0, 1]])
    assert model.vol[2] == pytest.approx(returns[320:, 2].std(ddof=1) * 252**0.5)
    assert model.correlation[0, 2] == pytest.approx(np.corrcoef(returns[320:].T)[0, 2], abs=0.01)
    assert "'S2' (80 returns from 2021-03-29)" in model.warnings[0]


def test_a_holiday_on_the_last_date_takes_the_close_before(fit):
    model = fit(CLEAN.replace("103,50", "103,"))
    assert model.spot.tolist() == [103, 50.5]
    assert "the spot is an earlier close for 'B' (2024-01-18)" in model.warnings[0]


@pytest.mark.parametrize(
    ("rows", "move", "warning"),
    [
        (50, np.log(0.253), "'S1' (-75% on 2020-03-17, like a 4-for-1 split)"),
        (50, np.log(10), "like a 1-for-10 reverse split"),
        (50, np.log(0.4), "'S1' (-60% on 2020-03-17)"),
        (slice(50, 59), 0, "stale prices understate the risk of 'S1' (10 equal closes from 2020-03-16)"),
    ],
)
def test_splits_and_stale_prices_are_named(fit, rows, move, warning):
    returns = np.random.default_rng(1).normal(0, 0.02, (100, 2))
    returns[rows, 1] = move
    assert warning in fit(history(returns)).warnings[0]


def test_shrinking_comes_nearer_the_truth_and_keeps_the_mean():
    generator, loadings = np.random.default_rng(1), np.linspace(0.5, 0.8, 30)
    truth = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    errors = []
    for _ in range(30):
        shocks = generator.multivariate_normal(np.zeros(30), truth, 60)
        sample, shrunk, full = (shrunk_correlation(shocks, share) for share in (0, None, 1))
        assert shrunk.mean() == pytest.approx(sample.mean())
        errors.append([np.square(estimate - truth).sum() for estimate in (shrunk, sample, full)])
    assert np.argmin(np.mean(errors, axis=0)) == 0


@pytest.mark.parametrize("shrinkage", [0, None])
def test_more_assets_than_dates_and_a_flat_price_are_accepted(fit, shrinkage):
    returns = np.random.default_rng(1).normal(0, 0.01, (5, 40))
    returns[:, 0] = 0
    model = fit(history(returns), shrinkage=shrinkage)
    assert np.linalg.eigvalsh(model.correlation)[0] > -1e-12
    assert ["only 5 returns" in model.warnings[1], "never moved in the window: 'S0'" in model.warnings[0]] == [
        True,
        True,
    ]


@pytest.mark.parametrize(
    "content",
    [
        "\n".join([CLEAN.split("\n")[0], *CLEAN.split("\n")[:0:-1]]),
        "Closing prices\nDate,2024-01-19\n\n" + CLEAN,
        CLEAN.replace("Date", ""),
        CLEAN.replace(",", ";").replace(".", ",").replace("A;B", "a;b"),
        "\n".join(",".join(line.split(",")[index] for index in (1, 2, 0)) for line in CLEAN.split()),
        CLEAN.replace("\n", ",note\n"),
    ],
)
def test_other_layouts_read_like_the_clean_one(fit, content):
    np.testing.assert_array_equal(parameters(fit(content, symbols=["B", "A"])), parameters(fit(CLEAN)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("49.5", "0", "row 4, column B: a price must be above zero"),
        ("49.5", "-1", "row 4, column B: a price must be above zero"),
        ("49.5", "abc", "row 4, column B: 'abc' is not a number"),
        ("01-19,103,50", "01-29,103,", "row 6, column B: the last price of 'B'"),
        ("01-17", "01-16", "2024-01-16 is in row 3 too"),
        ("2024-01-17", "soon", "row 4, column Date: 'soon' is not a date"),
        ("A,B", "A,A", "2 columns named 'A'"),
        ("Date,A,B\n", "", "no header"),
        (CLEAN, "Date,A\n2024-01-15,100\n", "needs 3 or more"),
    ],
)
def test_a_fault_is_refused_by_row(fit, old, new, message):
    with pytest.raises(tr.InputError, match=r"prices\.csv") as caught:
        fit(CLEAN.replace(old, new))
    assert message in str(caught.value)


def test_real_prices_give_numpys_vols():
    path = shared_file("sp500_prices.csv")
    closes = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, 21))
    model = tr.calibrate(tr.read_prices(path))
    np.testing.assert_allclose(model.vol, np.diff(np.log(closes[-501:]), axis=0).std(axis=0, ddof=1) * 252**0.5)
    assert (model.asof, model.spot.tolist(), model.warnings) == (datetime.date(2022, 12, 28), list(closes[-1]), ())
