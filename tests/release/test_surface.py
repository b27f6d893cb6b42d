"""A program written against a release keeps working: its names, arguments, keys, routes and documented examples."""

import importlib
import json

import pytest

from tests.release.surface import surface
from tests.support import RELEASE, ROOT, examples, run_examples
from torchrisk.monitoring.api import create_app
from torchrisk.monitoring.live import LiveMonitor
from torchrisk.moved import MOVED

THEN = json.loads((RELEASE / "surface.json").read_text())
# Defaults that gave a wrong result, and what they are now.
CORRECTED = {"listed_style": "american"}
# A yield of 0 by default hid the one that a history shows.
NO_LONGER_SET = {"torchrisk.calibrate": "dividend", "torchrisk.backtest": "dividend"}
# Its argument had a private type, and paths no longer hold extremes.
NEVER_DOCUMENTED = ["torchrisk.models.Futures.extreme_row"]
PAGES = dict(section.split("\n", 1) for section in (RELEASE / "examples.md").read_text().split("\n## ")[1:])


@pytest.fixture(scope="module")
def now():
    return surface()


def breaks(then, now):
    """The released parameters that a call can no longer pass as it did, and the new ones that it would have to."""
    found = []
    for place, text in enumerate(then):
        name, kind, *default = text.split(" ", 2)
        wanted = " ".join([name, kind, *([repr(CORRECTED[name])] if name in CORRECTED else default)])
        candidates = now if kind in ("keyword_only", "var_keyword") else now[place : place + 1]
        if not any(item == wanted or (not default and item.startswith(f"{wanted} ")) for item in candidates):
            found.append(text)
    known = {text.split()[0] for text in then}
    return found + [text for text in now if text.split()[0] not in known and text.count(" ") < 2 and "var_" not in text]


def test_a_break_is_seen():
    then = ["a positional_or_keyword", "b keyword_only 1"]
    assert not breaks(then, [*then, "c keyword_only None"])
    assert breaks(then, [*then, "c keyword_only"]) == ["c keyword_only"]
    assert breaks(then, [then[0], "b keyword_only 2"]) == [then[1]]
    assert breaks(then, ["c positional_or_keyword 0", *then]) == [then[0]]


def test_names_and_their_arguments_stay(now):
    assert sorted(THEN["names"].keys() - now["names"].keys()) == NEVER_DOCUMENTED
    called = {name: then for name, then in THEN["names"].items() if then is not None and name in now["names"]}
    for name, argument in NO_LONGER_SET.items():
        called[name] = [
            f"{argument} keyword_only None" if text.startswith(f"{argument} ") else text for text in called[name]
        ]
    assert {name: found for name, then in called.items() if (found := breaks(then, now["names"][name]))} == {}


def test_keys_options_and_types_stay(now):
    for section in ("keys", "options", "types"):
        wanted = {key: CORRECTED.get(key.split()[-1], value) for key, value in THEN[section].items()}
        assert {key: now[section].get(key, "gone") for key in wanted} == wanted


def test_modules_that_moved_are_found_by_their_old_names():
    for old, new in MOVED.items():
        assert importlib.import_module(old) is importlib.import_module(new)


def test_routes_stay():
    app = create_app(LiveMonitor(RELEASE / "years" / "monitor.safetensors", {}))
    routes = {(method, route.path) for route in app.routes for method in getattr(route, "methods", ())}
    reads = {("GET", path) for path in ("/", "/health", "/recent", "/metrics")}
    assert routes >= {("POST", "/predict"), ("POST", "/reload"), *reads}


def has_changed(name):
    """A released page's examples need no run of their own if today's docs still have them all."""
    today = [own for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")) for own in examples(page.read_text())]
    return any(own not in today for own in examples(PAGES[name]))


def test_documented_examples_still_run(tmp_path, monkeypatch):
    assert len(PAGES) > 10
    for name in filter(has_changed, PAGES):
        run_examples(PAGES[name], tmp_path / name, monkeypatch)
