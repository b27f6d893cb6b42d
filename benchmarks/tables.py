"""Reading time against the number of rows, beside pandas in the same run."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from common import machine, print_table

import torchrisk as tr

ROWS = (10**4, 10**5, 10**6)


def long_prices(rows: int) -> pd.DataFrame:
    dates, symbols = pd.bdate_range("1985-01-01", periods=rows // 100).date, [f"S{at}" for at in range(100)]
    closes = 100 * np.exp(np.random.default_rng(0).normal(0, 0.01, (len(dates), 100)).cumsum(axis=0))
    return pd.DataFrame({"date": dates.repeat(100), "symbol": symbols * len(dates), "close": closes.ravel().round(4)})


def positions(rows: int) -> pd.DataFrame:
    at = np.arange(rows)
    terms = {"type": "call", "quantity": at % 99 - 50, "strike": 50.5 + at % 77, "expiry": "2030-06-21"}
    return pd.DataFrame({"symbol": [f"S{row % 100}" for row in at], **terms})


def seconds(read: Callable[[Path], object], path: Path, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        read(path)
        times.append(time.perf_counter() - started)
    return min(times)


def measure(name: str, make: Callable[[int], pd.DataFrame], read: Callable[[Path], object], kind: str) -> list[str]:
    cells = [name]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"table.{kind}"
        for rows in ROWS:
            getattr(make(rows), f"to_{kind}")(path, index=False)
            cells.append(f"{1e6 * (own := seconds(read, path, 1 if rows == ROWS[-1] else 3)) / rows:.1f}")
        return [*cells, f"{own / seconds(getattr(pd, f'read_{kind}'), path, 3):.0f}"]


def fit(path: Path) -> object:
    return tr.calibrate(tr.read_prices(path))


if __name__ == "__main__":
    print(machine())
    cases = [
        ("long prices, CSV, to a fitted model", long_prices, fit, "csv"),
        ("long prices, Parquet, to a fitted model", long_prices, fit, "parquet"),
        (
            "positions, CSV, to a checked book",
            positions,
            lambda path: tr.read_positions(path, asof="2026-01-02"),
            "csv",
        ),
    ]
    header = ["microseconds a row", *(f"{rows:,} rows" for rows in ROWS), "times pandas' bare read"]
    print_table(header, (measure(*case) for case in cases))
