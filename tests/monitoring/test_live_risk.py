"""A monitor's loss so far, VaR and ES against closed forms; what-ifs; feeds and limits."""

import json
import math
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from playwright.sync_api import expect, sync_playwright
from scipy import stats

import torchrisk as tr
from tests.monitoring.test_server import serving
from tests.support import ROOT, assert_covers, black_price
from torchrisk import instruments as kinds
from torchrisk.cli.main import main
from torchrisk.cli.whatif import answering
from torchrisk.monitoring import whatif_route

pytestmark = pytest.mark.xdist_group("live risk")
HORIZON, STATE = 0.04, {"time": 0.02, "A": 97.0, "B": 51.0}
QUICK = "monitor=smooth", "monitor.continuations=131072", "monitor.steps=600", "monitor.width=16", "budget=1e5"


def value(price, time):
    return 100 * price + 50 * black_price("call", price * math.exp(0.03 * (0.5 - time)), 100, 0.5 - time, 0.25, 0.03)


def loss_at(level, time, price):
    """The book rises with A alone, so its quantile is its value at A's."""
    left = HORIZON - time
    end = price * math.exp((0.03 - 0.25**2 / 2) * left - 0.25 * math.sqrt(left) * stats.norm.ppf(level))
    return value(100, 0) - value(end, HORIZON)


def truths(time, price):
    tail = 0.975 + 0.025 * (np.arange(400) + 0.5) / 400
    return loss_at(0.99, time, price), np.mean([loss_at(own, time, price) for own in tail])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    (folder / "market.csv").write_text("symbol,spot,vol\nA,100,0.25\nB,50,0.3\n")
    rows = "a,A,share,100,,", "c,A,call,50,100,0.5", "b,B,share,0,,", "soon,A,call,0,1,0.03"
    (folder / "book.csv").write_text("\n".join(["id,symbol,type,quantity,strike,expiry", *rows]))
    given = f"market={folder}/market.csv", f"positions={folder}/book.csv", "rate=0.03", f"horizon={HORIZON}"
    main(["train", *given, *QUICK, "measures.var=0.99", "settlement=cash", "correlation=0.5", f"out={folder}/out"])
    return folder / "out" / "proxy.safetensors"


@pytest.fixture(scope="module")
def monitor(path):
    return tr.load(path)


@pytest.fixture(scope="module")
def whatif(path, monitor):
    return answering(path, monitor)


def test_today_it_is_as_good_as_an_estimate(monitor):
    today = monitor.assess(0.0, monitor.today)
    assert today.loss == pytest.approx(0, abs=1e-6)
    assert [own.estimate for own in today.measures] == pytest.approx(truths(0, 100), rel=0.005)
    assert (monitor.threshold, today.probability) == pytest.approx((truths(0, 100)[0], 0.01), rel=0.005, abs=0.003)
    assert len(today) == len(tr.Assessment._fields)


def test_its_intervals_hold_in_unseen_states(monitor):
    generator, holds, errors = np.random.default_rng(0), [], []
    for time in generator.uniform(0, 0.029, 40):
        prices = np.array([100, 50]) * np.exp(0.25 * math.sqrt(time) * generator.standard_normal(2))
        answer, exact = monitor.assess(time, dict(zip("AB", prices, strict=True))), truths(time, prices[0])
        holds += [own.low <= truth <= own.high for own, truth in zip(answer.measures, exact, strict=True)]
        errors += [answer.measures[0].estimate - exact[0], answer.loss - value(100, 0) + value(prices[0], time)]
    assert np.mean(holds) > 0.85
    assert np.abs(errors).max() < 0.03 * truths(0, 100)[0]


def test_a_state_may_carry_its_own_threshold(monitor):
    for level in (0.1, 0.6, 0.95):
        answer = monitor.assess(0.02, STATE | {"threshold": loss_at(level, 0.02, 97)})
        assert answer.probability == pytest.approx(1 - level, abs=0.02)
        assert answer.low < answer.probability < answer.high
    rows = monitor.predict({key: [own] * 3 for key, own in STATE.items()} | {"threshold": [-1e9, math.nan, 1e9]})
    assert [own.probability for own in rows] == pytest.approx([1, monitor.assess(0.02, STATE).probability, 0])


def test_quantiles_never_cross_and_torch_agrees_with_numpy(monitor):
    generator, fit = torch.Generator().manual_seed(0), monitor.loss_fit
    times = HORIZON * torch.rand(200, generator=generator, dtype=torch.float64) ** 3
    states = monitor.today * (torch.randn(200, len(monitor.today), generator=generator) * 20 * times[:, None]).exp()
    found = fit(times, states)
    assert (found[:, 2 : 2 + len(fit.levels)].diff(dim=1) >= 0).all()
    singly = [fit.single(time, state)[0] for time, state in zip(times.tolist(), states.numpy(), strict=True)]
    np.testing.assert_allclose(singly, found, rtol=1e-6, atol=1e-4)
    assert next(iter(monitor.risk_drivers(0.02, STATE))) == "A"


def test_the_papers_monitor_refuses_another_threshold(logit):
    with pytest.raises(tr.InputError, match="knows only the threshold"):
        logit.assess(0.0, logit.today, logit.threshold + 1)


def test_closing_the_book_leaves_the_loss_so_far(whatif):
    found = whatif(0.02, STATE, {"a": 0, "c": 0}, None)
    assert [own["estimate"] for own in found["before"]] == pytest.approx(truths(0.02, 97), rel=0.002)
    assert [own["estimate"] for own in found["after"]] == pytest.approx([value(100, 0) - value(97, 0.02)] * 2)


def test_a_new_trade_is_as_a_change_of_its_quantity(whatif):
    row = {"symbol": "A", "type": "call", "quantity": -50, "strike": 100, "expiry": 0.5}
    new, resized = whatif(0.02, STATE, {}, [row]), whatif(0.02, STATE, {"c": 0}, None)
    assert new["change"] == [pytest.approx(own) for own in resized["change"]]
    assert whatif(0.02, STATE, {"c": 0}, [row | {"quantity": 50}])["change"][0]["estimate"] == pytest.approx(
        0, abs=1e-6
    )


def test_what_is_paid_before_the_horizon_counts(whatif):
    """A call struck near zero is the share until it expires, which leaves a hundredth of a year's risk."""
    found = whatif(0.02, STATE, {"a": 0, "c": 0, "soon": 100}, None)["after"][0]["estimate"]
    assert found - value(100, 0) + value(97, 0.02) == pytest.approx(9700 * -math.expm1(-0.025 * 2.326), rel=0.01)


def test_positions_that_take_paths_have_proxies():
    asian, model = kinds.AsianCall("A", strike=100, expiry=1, fixings=4), tr.GBM("A", spot=100, vol=0.25, rate=0.03)

    def problem(size):
        book = tr.Portfolio([tr.Position(kinds.Share("A"), 1), tr.Position(asian, size, id="asian")])
        return tr.PortfolioProblem(model, book, HORIZON)

    store = tr.simulate_paths(problem(1), budget=2e5, steps=2, greeks=())
    whatif = tr.WhatIf(tr.train_monitor(store, 5, tr.Logit())[0], store, problem(1))
    truth = tr.estimate(problem(3), budget=1e5)["var"].estimate
    for change in {"quantities": {"asian": 3}}, {"trades": tr.Portfolio([tr.Position(asian, 2)])}:
        found = whatif(0.0, [100.0], **change)
        assert_covers(found.after[0], truth, widths=1.5)
        assert found.after[0].high < 1.05 * truth
    with pytest.raises(tr.InputError, match="another book"):
        tr.WhatIf(tr.train_monitor(store, 5, tr.Logit())[0], store, problem(2))


def lines(capsys, *arguments):
    main(list(map(str, arguments)))
    out, err = capsys.readouterr()
    return list(map(json.loads, out.splitlines())), err


def test_a_feed_may_send_only_what_changed(path, monitor, tmp_path, capsys):
    (tmp_path / "ticks.csv").write_text("time,A,B,threshold\n0.01,,52,\n0.015,-1,40,\n0.02,90,,100\n0.021,105,,\n")
    given = "monitor", f"proxy={path}", f"states={tmp_path}/ticks.csv"
    (first, bad, low, high), err = lines(capsys, *given, "partial=true", "limit=1700")
    assert (first["stale"], "error" in bad, low["stale"], low["threshold"]) == ({"A": 0}, True, {"B": 0.01}, 100)
    assert low["loss"] == monitor.assess(0.02, {"A": 90, "B": 52}).loss
    assert [own["breach"] for own in (first, low, high)] == [False, True, False]
    assert (err.count("breach: at time 0.02,"), err.count("back within")) == (1, 1)
    with pytest.raises(SystemExit):
        lines(capsys, *given)


def test_the_command_finds_a_change(path, capsys):
    (found,), _ = lines(capsys, "whatif", f"proxy={path}", "quantities={a:200,c:100}")
    assert [own["estimate"] for own in found["change"]] == pytest.approx(truths(0, 100), rel=0.003)


@pytest.fixture
def client(path, monitor, tmp_path):
    settings = {"feed": {"partial": True, "limit": 1700}, "whatif": lambda own: answering(path, own)}
    with serving(monitor, tmp_path / "proxy.safetensors", **settings) as client:
        yield client


def test_the_server_keeps_factors_and_counts_breaches(client):
    assert client.post("/predict", json=[STATE | {"B": 40}, STATE | {"A": -1}]).status_code == 422
    assert client.post("/predict", json={"time": 0.01, "A": 90, "C": 1}).json()["stale"] == {"B": 0}
    answer = client.post("/predict", json={"time": 0.02, "B": 50, "Z": 1}).json()
    assert (answer["stale"], answer["ignored"], answer["breach"]) == ({"A": 0.01}, ["Z"], True)
    assert {"torchrisk_breach 1.0", "torchrisk_breaches 1.0"} <= set(client.get("/metrics").text.splitlines())
    found = client.post("/whatif", json={"quantities": {"a": 0}}).json()
    assert found["before"][0]["estimate"] == pytest.approx(truths(0.02, 90)[0], rel=0.002)


def test_a_bad_whatif_says_why(client):
    barrier = {"symbol": "A", "type": "down_out_call", "quantity": 1, "strike": 100, "expiry": 1, "barrier": 80}
    cases = [
        ({"trades": "book.csv"}, 422, "list of rows"),
        ({"quantities": {"z": 1}}, 422, "no position"),
        ({}, 422, "needs"),
    ]
    cases += [({"trades": [barrier]}, 422, "does not follow"), ({"trades": [barrier] * 21}, 413, "at most 20")]
    cases += [({"trades": [{"symbol": [1], "quantity": None}]}, 422, ""), ({"quantities": {"a": "x"}}, 422, "quantity")]
    for body, status, text in cases:
        reply = client.post("/whatif", json=body)
        assert (reply.status_code, text in reply.json()["detail"]) == (status, True)


def test_too_many_whatifs_are_turned_away_and_states_are_not(client):
    def post(number):
        route, body = ("/predict", STATE) if number % 2 else ("/whatif", {"quantities": {"a": number}})
        return client.post(route, json=body).status_code

    with ThreadPoolExecutor(4 * whatif_route.MOST_WAITING) as pool:
        codes = list(pool.map(post, range(120)))
    assert (set(codes[1::2]), set(codes[::2])) == ({200}, {200, 429})


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_the_page_shows_risk_and_takes_a_whatif(client):
    answer, faults = client.post("/predict", json={"time": 0.02, "A": 90}).json(), []
    with sync_playwright() as playwright:
        quiet = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet).new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.goto(str(client.base_url))
        expect(page.locator(".breach strong")).to_have_text(f"{answer['measures'][0]['estimate']:,.0f}", timeout=30_000)
        assert (page.inner_text("#underlyings td"), "stale: B" in page.inner_text("#alerts")) == ("A", True)
        page.fill("#trades", "symbol,type,quantity\nA,share,-100")
        page.click("#whatif button")
        expect(page.locator("#outcome")).to_contain_text("VaR 99% goes from", timeout=30_000)
        page.fill("#quantities", "<b>x</b>=1")
        page.click("#whatif button")
        expect(page.locator("#outcome")).to_contain_text("no position has the id '<b>x</b>'", timeout=30_000)
    assert faults == []


def test_format_2_opens_whole():
    folder = ROOT / "tests" / "data" / "monitor_format_2"
    found, kept = (
        tr.load(folder / "proxy.safetensors").assess(0.02, STATE),
        json.loads(Path(folder, "answer.json").read_text()),
    )
    found = found._asdict()
    assert found.pop("measures") == [pytest.approx(own) for own in kept.pop("measures")]
    assert found == pytest.approx(kept)
