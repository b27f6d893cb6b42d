"""Problems and checks that several test files share."""

import functools
import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import torchrisk as tr
from torchrisk.cli import build
from torchrisk.cli.launch import compose
from torchrisk.cli.main import main
from torchrisk.instruments import TYPES, AmericanCall, AmericanPut, BermudanPut, Call, Share
from torchrisk.tables.terms import contract_terms

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
RELEASE = DATA / "release_0.1"
CASES = json.loads((DATA / "cases.json").read_text())
CORE_TYPES = [
    name
    for name, kind in TYPES.items()
    if not (name.startswith(("american", "bermudan", "basket", "autocall")) or kind.is_on_curves or kind.is_linear)
]
"""The rest have tests of their own."""
BARRIERS = [name for name in TYPES if name.startswith(("down", "up"))]


def shared_file(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is outside data that the project does not commit, and ../shared/data is absent")
    return path


def examples(text):
    """A page's Python blocks, and the arguments of its `torchrisk` commands."""
    for language, block in re.findall(r"^```(sh|python)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            yield block
        else:
            lines = (shlex.split(line, comments=True) for line in block.replace("\\\n", " ").splitlines())
            yield from (words[1:] for words in lines if words and words[0].endswith("torchrisk"))


def run_examples(text, folder, monkeypatch):
    shutil.copytree(ROOT / "examples", folder / "examples")
    monkeypatch.chdir(folder)
    names = {"__name__": "__main__"}
    for example in examples(text):
        if isinstance(example, str):
            exec(compile(example, "example", "exec"), names)
        else:
            main(example)


@functools.cache
def experiment(name, *overrides):
    return build.problem(compose("estimate", [f"experiment={name}", "device=cpu", *overrides]), tr.LocalEngine())


def problem_of(model, *holdings, horizon=0.04, **settings):
    """A problem from instruments, or from (instrument, quantity) pairs."""
    positions = [tr.Position(*item) if isinstance(item, tuple) else tr.Position(item) for item in holdings]
    return tr.PortfolioProblem(model, tr.Portfolio(positions), horizon, **{"device": "cpu", **settings})


def price(instrument, model):
    return problem_of(model, instrument, horizon=1e-4, dtype="float64").value


def two_assets(**changes):
    settings = {"spot": [100, 90], "vol": [0.3, 0.2], "rate": 0.05, "dividend": [0.02, 0.04], "correlation": 0.5}
    return tr.GBM(["A", "B"], **{**settings, **changes})


def sample_contract(name, expiry=0.5, symbol="A", **changes):
    """A contract of the named type, near the money for `two_assets`."""
    terms = {"expiry": expiry, "strike": 101, "barrier": 90 if "down" in name else 118, "fixings": 6, "payout": 10}
    terms = {key: value for key, value in terms.items() if key in contract_terms(TYPES[name])}
    return TYPES[name]("A|B" if name in ("exchange", "himalayan") else symbol, **{**terms, **changes})


def every_type(**settings):
    """One position of each type, with some that carry a state and some that are settled before the horizon."""
    holdings = [(sample_contract(name), (-1) ** index * (index + 1)) for index, name in enumerate(CORE_TYPES)]
    holdings += [sample_contract(name, expiry=0.05) for name in ("put", "asian_call", "up_out_call", "exchange")]
    holdings += [sample_contract("down_out_call", watch_from=0.2), sample_contract("up_in_put", watch_until=0.3)]
    return problem_of(two_assets(), *holdings, horizon=0.1, **{"valuation_samples": 2**14, **settings})


@functools.cache
def listed_book(settlement="physical", vol_of_vol=0, **settings):
    """Shares and options, with ex-dates, expiries and a date of exercise before the horizon."""
    model = tr.GBM(["A", "B"], spot=[100, 50], vol=[0.3, 0.4], rate=0.03, correlation=0.5)
    model = model.with_dividends({"A": {0.02: 2, 0.27: 2}, "B": {0.1: 0.5}})
    options = [
        (AmericanPut, "A", 104, 0.01, -2, {}),
        (AmericanCall, "A", 95, 0.03, -1, {}),
        (AmericanCall, "A", 92, 0.3, 2, {}),
        (AmericanPut, "A", 100, 0.3, 1, {}),
        (BermudanPut, "B", 58, 0.12, -1, {"exercises": 4}),
        (Call, "B", 50, 0.2, 1, {}),
    ]
    book = [
        (kind(symbol, strike=strike, expiry=expiry, settlement=settlement, **more), size)
        for kind, symbol, strike, expiry, size, more in options
    ]
    return problem_of(model.with_moving_vols(vol_of_vol), (Share("A"), 3), *book, valuation_samples=2**12, **settings)


def skew(log_strike, time):
    return 0.25 - 0.08 * np.tanh(log_strike / np.sqrt(time) * 2) + 0.02 * time


def black_price(kind, forward, strike, time, vol, rate):
    sign, deviation = 1 if kind == "call" else -1, vol * np.sqrt(time)
    first = np.log(forward / strike) / deviation + deviation / 2
    return sign * np.exp(-rate * time) * (forward * ndtr(sign * first) - strike * ndtr(sign * (first - deviation)))


def chain(spot=100.0, rate=0.03, dividend=0.0, days=(30, 91, 182, 365), price=None, style="european"):
    """Quotes of B on 2025-12-31, around the prices of `skew` or of `price(type, strike, time)`."""
    rows = []
    for day in days:
        time, expiry = day / 365, pd.Timestamp("2025-12-31") + pd.Timedelta(days=day)
        forward = spot * np.exp((rate - dividend) * time)
        for strike in np.round(spot * np.exp(np.linspace(-0.5, 0.4, 13) * np.sqrt(time)), 1):
            for kind in "call", "put":
                mid = black_price(kind, forward, strike, time, skew(np.log(strike / forward), time), rate)
                mid = mid if price is None else price(kind, strike, time)
                terms = {"expiry": str(expiry.date()), "strike": strike, "type": kind, "style": style}
                rows.append(terms | {"bid": max(mid - 0.01, 0), "ask": mid + 0.01})
    return pd.DataFrame(rows).assign(date="2025-12-31", underlying="B", underlying_price=spot)


def assert_covers(estimate, truth, widths=2.0, slack=0.0):
    """`truth` is within `widths` times the 95% interval's margins, about four standard errors."""
    low = estimate.estimate - widths * (estimate.estimate - estimate.low) - slack
    high = estimate.estimate + widths * (estimate.high - estimate.estimate) + slack
    assert low <= truth <= high, f"{estimate} misses {truth}"
