import io
import json
import queue
import subprocess
import sys
import threading
from pathlib import Path

import pandas as pd
import pytest

import torchrisk as tr
from tests.support import DATA, ROOT

SAVED = DATA / "monitor_format_1" / "logit.safetensors"
HEADER = "time,A,B,B.variance,knock.untouched,cash_paid\n"
CLEAN = HEADER + "0.01,101.5,50,0.09,1,\n2026-01-14,97,49.25,0.1,0,0.5\n"
SMALL = "experiment=monitor5", "budget=2e4", "paths.inner_samples=10", "paths.steps=3", "progress=false"


def answers(run, content, *arguments):
    Path("states").write_bytes(content.encode() if isinstance(content, str) else content)
    code, out, err = run("monitor", f"proxy={SAVED}", "states=states", *arguments)
    return code, list(map(json.loads, out.splitlines())), err


def test_train_reuse_and_update(run, monkeypatch):
    code, out, _ = run("train", *SMALL, "monitor=logit", "paths.perturbation=derivative", "level=0.3", "out=first")
    assert code == 0
    assert "held-out paths" in out
    assert {path.name for path in Path("first").iterdir()} == {
        *("proxy.safetensors", "paths.safetensors", "calibration.json", "calibration.png", "config.yaml")
    }
    first = tr.load("first/proxy.safetensors")
    assert first.assess(0, first.today)[1:5:3] == (pytest.approx(0.2255, abs=0.06), "safe")

    with monkeypatch.context() as patch:
        patch.setattr("torchrisk.noise.kernels.fill_normals", None)
        sizes = "{" + ",".join(f"position_{number}:2" for number in range(1, 6)) + "}"
        reuse = "store=first/paths.safetensors", f"threshold={2 * first.threshold}", f"quantities={sizes}"
        assert run("train", *reuse, "monitor=logit", "out=second")[0] == 0
    assert tr.load("second/proxy.safetensors").assess(0, first.today)[:4] == pytest.approx(
        first.assess(0, first.today)[:4]
    )

    Path("now.csv").write_text("time,S1,S2,S3,S4,S5\n0,50,50,60,60,70\n0.2,49,50,59,61,70.5\n")
    update, old = (
        ("train", "experiment=monitor5", "update=first/proxy.safetensors", "states=now.csv"),
        Path("first/proxy.safetensors").read_bytes(),
    )
    assert "another market" in run(*update, "rate=0.05")[2]
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", lambda _: (_ for _ in ()).throw(OSError(28, "No space left on device")))
        assert run(*update)[0] == 1
    assert Path("first/proxy.safetensors").read_bytes() == old
    assert run(*update)[0] == 0
    assert tr.load("first/proxy.safetensors").info["updates"] == [0.2]
    assert len(tr.PathStore.load("first/paths.safetensors")) == 2200


def test_a_users_own_book_trains_the_default_monitor(run):
    quick = (
        "monitor=best",
        "monitor.continuations=2e4",
        "monitor.steps=50",
        "budget=2e3",
        "paths.inner_samples=4",
        "paths.steps=2",
    )
    files = "prices=prices.csv", "positions=book.csv", "rate=0.04", "valuation_samples=1e3"
    assert run("train", *files, "threshold=2000", *quick, "ratings={low:0.5,high:1}", "out=own")[0] == 0
    monitor = tr.load("own/proxy.safetensors")
    assert any(name.endswith(".untouched") for name in monitor.factors)
    assert monitor.assess(monitor.asof, monitor.today)[::4] == (0, "low")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "experiment=put", "monitor=logit"], "Add threshold="),
        (["train", "experiment=gaussian", "threshold=1"], "needs a book"),
        (["train", *SMALL, "level=5"], "level must lie strictly"),
        (["train", "experiment=monitor5", "budget=1e9"], "the limit is"),
        (["monitor", "states=states.csv"], "Give proxy="),
        (["monitor", f"proxy={SAVED}", "states=absent.csv"], "cannot read absent.csv"),
        (["monitor", f"proxy={SAVED}", "states=market.csv"], "no header with 'time'"),
        (["monitor", f"proxy={SAVED}", "rate=1"], "unknown key 'rate'"),
        (["monitor", f"proxy={DATA / 'proxy_format_1' / 'whole.safetensors'}"], "not a monitor"),
        (["estimate", "experiment=put", f"proxy={SAVED}"], "not a value proxy"),
        (["serve", f"proxy={SAVED}", "host=0.0.0.0"], "needs a token"),
    ],
)
def test_refusals(run, monkeypatch, arguments, message):
    monkeypatch.delenv("TORCHRISK_TOKEN", raising=False)
    monkeypatch.setattr("socket.create_server", None)
    code, _, err = run(*arguments)
    assert (code, message in err) == (2, True), err


def test_lines_have_the_documented_keys_and_the_monitors_figures(run):
    code, lines, _ = answers(run, CLEAN, "drivers=2", "level=0.999")
    assert code == 0
    assert list(lines[0]) == ["time", "probability", "low", "high", "rating", "dangerous", "out_of_range", "drivers"]
    assert lines[1]["time"] == pytest.approx(12 / 365)
    assert lines[1]["probability"] == tr.load(SAVED).assess(12 / 365, [97, 49.25, 0.1, 0, 0.5]).probability
    assert (lines[0]["rating"], len(lines[0]["drivers"])) == ("safe", 2)


def frame_bytes(write):
    write(pd.read_csv(io.StringIO(CLEAN)), buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r").encode("utf-8-sig"),
        "Ticks für heute\r\n\r\n".encode("cp1252") + CLEAN.replace("\n", "\r\n\r\n").encode(),
        "Cash Paid;b;note;a;B.VARIANCE;knock.untouched;Time\n;50;x;101,5;0,09;1;0,01\n0,5;49,25;;97;0,1;0;14.01.2026",
        '{"time":0.01,"A":101.5,"B":50,"B.variance":0.09,"knock.untouched":true}\n'
        '{"Time":"2026-01-14","a":97,"B":49.25,"B.variance":0.1,"knock.untouched":0,"cash_paid":0.5}\n',
        frame_bytes(lambda frame, buffer: frame.to_excel(buffer, index=False)),
        frame_bytes(lambda frame, buffer: frame.to_parquet(buffer)),
    ],
    ids=["utf16", "returns", "title", "european", "json", "xlsx", "parquet"],
)
def test_other_spellings_read_like_the_clean_file(run, content):
    assert answers(run, content)[:2] == answers(run, CLEAN)[:2]


def test_a_bad_row_gets_an_error_line_and_the_rest_go_on(run):
    bad = [
        "0.01,x,50,0.09,1,",
        "0.01,101",
        "0.5,101,50,0.09,1,0",
        "0.01,-1,50,0.09,1,",
        '0.01,"101,50,0.09,1,',
        "0.03,101,50,0.09,1,nan",
        "0.01,1,234.5,50,0.09,1,0",
        "x" * 2**21,
    ]
    code, lines, err = answers(run, HEADER + "\n".join(bad) + "\n" + CLEAN)
    assert code == 0
    assert [line.get("row") for line in lines] == [*range(2, 10), None, None]
    expected = (
        "column A: 'x'",
        "2 cells",
        "outside",
        "above zero",
        "2 cells",
        "no value for 'cash_paid'",
        "7 cells",
        "too long",
    )
    assert [text for text, line in zip(expected, lines, strict=False) if text not in line["error"]] == []
    assert "8 of 10 rows" in err
    assert answers(run, HEADER + bad[0])[0] == 2
    assert "lacks 'B'" in answers(run, "time,A,B.variance,knock.untouched\n0,1,1,1\n")[2]


def test_a_stream_is_answered_row_by_row():
    command, lines = [sys.executable, "-m", "torchrisk", "monitor", f"proxy={SAVED}", "states=-"], queue.Queue()
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd=ROOT) as process:
        threading.Thread(target=lambda: [lines.put(json.loads(line)) for line in process.stdout], daemon=True).start()
        try:
            for text, key in (
                (HEADER + "0.01,101,50,0.09,1,\n", "low"),
                ("oops\n", "error"),
                ("0.02,99,50,0.09,1,0\n", "low"),
            ):
                print(text, end="", file=process.stdin, flush=True)
                assert key in lines.get(timeout=120)
        finally:
            process.stdin.close()
        assert process.wait(60) == 0
