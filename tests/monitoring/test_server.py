"""A real server on a free loopback port."""

import contextlib
import copy
import json
import shutil
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
import uvicorn
from playwright.sync_api import expect, sync_playwright

from torchrisk.monitoring import api
from torchrisk.monitoring.live import LiveMonitor

STATE = {"time": 0.1, "S1": 50, "S2": 48, "S3": 60, "S4": 60, "S5": 70}


@contextlib.contextmanager
def serving(monitor, path, token=None, **live):
    monitor.save(path)
    server = uvicorn.Server(uvicorn.Config(api.create_app(LiveMonitor(path, {}, **live), token), log_level="error"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        address = f"http://127.0.0.1:{listener.getsockname()[1]}"
        (thread := threading.Thread(target=server.run, args=([listener],))).start()
        try:
            with httpx.Client(base_url=address, trust_env=False, timeout=60) as client:
                yield client
        finally:
            server.should_exit = True
            thread.join()


@pytest.fixture(scope="module")
def client(logit, tmp_path_factory):
    with serving(logit, tmp_path_factory.mktemp("served") / "proxy.safetensors") as client:
        yield client


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_one_state_and_batches(client, logit):
    expected = logit.assess(0.1, STATE)._asdict()
    assert client.post("/predict", json=STATE).json() == expected
    assert client.post("/predict", json=[STATE]).json() == [expected]
    assert client.post("/predict", json={"states": [STATE] * 400}).json() == {
        "results": [pytest.approx(expected)] * 400
    }
    assert client.get("/health").json()["factors"] == logit.factors
    assert "/predict" in client.get("/openapi.json").json()["paths"]
    metrics = client.get("/metrics").text
    assert "torchrisk_states_total 402" in metrics
    assert 'torchrisk_requests_total{status="200"} 3' in metrics


@pytest.mark.parametrize(
    ("body", "status", "message"),
    [
        ("{", 422, "must be JSON"),
        ("[" * 10**5, 422, "must be JSON"),
        ("[]", 422, "send a state"),
        (json.dumps(STATE | {"S3": float("nan")}), 422, "'S3' must be"),
        (json.dumps(STATE | {"S3": 10**400}), 422, "'S3' must be"),
        (json.dumps([STATE, {"time": 0.1}]), 422, "state 2: the state has no value for 'S1'"),
        (json.dumps([{}] * (api.MOST_STATES + 1)), 413, "10,000 states"),
        (iter([b" " * api.MOST_BYTES, b"{}"]), 413, "8 MiB"),
    ],
    ids=range(8),
)
def test_a_bad_request_is_told_why(client, body, status, message):
    reply = client.post("/predict", content=body)
    assert (reply.status_code, message in reply.json()["detail"]) == (status, True)


def test_other_sites_pages_are_turned_away(client):
    for headers in ({"host": "elsewhere.invalid"}, {"origin": "http://elsewhere.invalid"}):
        assert client.post("/predict", json=STATE, headers=headers).status_code == 403


def test_a_reload_drops_no_request_and_a_broken_file_changes_nothing(logit, tmp_path):
    with serving(logit, path := tmp_path / "proxy.safetensors") as client:

        def ask(number):
            if number == 40:
                logit.configured(level=0.9).save(path)
                eventually(lambda: client.get("/health").json()["reloads"])
            return client.post("/predict", json=STATE).json()["rating"]

        with ThreadPoolExecutor(4) as pool:
            ratings = list(pool.map(ask, range(200)))
        assert (ratings[0], ratings[40]) == ("dangerous", "safe")
        path.write_bytes(path.read_bytes()[:100])
        assert client.post("/reload").status_code == 409
        assert "cut short" in client.get("/health").json()["reload_error"]
        assert ask(0) == "safe"


def test_the_live_page_in_a_browser_with_a_token(logit, tmp_path):
    if (browser := shutil.which("chromium")) is None:
        pytest.skip("chromium is not installed")
    monitor = copy.copy(logit.configured(ratings={"ok": 0.05, "<i>bad</i>": 1}))
    monitor.factors = ["S1", "<b>x</b>", *logit.factors[2:]]
    state, headers = STATE | {"<b>x</b>": 48}, {"authorization": "Bearer secret"}
    with serving(monitor, tmp_path / "proxy.safetensors", "secret") as client, sync_playwright() as playwright:
        assert {client.get(route).status_code for route in ("/health", "/recent", "/metrics")} == {401}
        assert client.post("/predict", json=state, headers={"authorization": "Bearer other"}).status_code == 401
        quiet = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        page, faults, requests = playwright.chromium.launch(executable_path=browser, args=quiet).new_page(), [], []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(str(client.base_url))
        page.fill("#token", "secret")
        page.click("button")
        expect(page.locator("#interval")).to_contain_text("No state yet", timeout=30_000)
        answers = client.post("/predict", json=[state | {"time": 0.05, "S1": 90}, state], headers=headers).json()
        expect(page.locator("#probability")).to_have_text(f"{answers[1]['probability']:.1%}", timeout=30_000)
        assert page.inner_text("#rating") == "<i>bad</i>"
        assert page.inner_text("#drivers td") == "<b>x</b>"
        assert len(page.get_attribute(".band", "points").split()) == 4
        assert page.locator(".outside").count() == 1
        assert faults == []
        assert all(url.startswith(str(client.base_url)) for url in requests)


@pytest.mark.parametrize(
    ("host", "status"),
    [
        *((host, 200) for host in ("localhost", "LOCALHOST:80", "127.0.0.1:8000", "[::1]:8000")),
        *((host, 403) for host in ("a{b.other.example", "other.example@127.0.0.1", "127.0.0.1/x", "localhost:x", "")),
    ],
)
def test_the_host_is_judged_as_it_was_sent(client, host, status):
    assert client.get("/health", headers={"host": host}).status_code == status
