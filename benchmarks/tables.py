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


def distinct_positions(rows: int) -> pd.DataFrame:
    """No two rows have the same contract, and the types are mixed."""
    generator, at = np.random.default_rng(0), np.arange(rows)
    dates = pd.bdate_range("2026-02-02", periods=500).date
    terms = {"type": generator.choice(["call", "put", "american_put"], rows), "quantity": at % 99 - 50}
    terms |= {"strike": generator.uniform(50, 150, rows).round(4), "expiry": generator.choice(dates, rows)}
    return pd.DataFrame({"id": [f"T{row}" for row in at], "symbol": [f"S{row % 1000}" for row in at], **terms})


def statement(rows: int) -> pd.DataFrame:
    """Listed options by their symbols, with marks and values as a broker writes them."""
    book, prices = distinct_positions(rows), np.random.default_rng(1).uniform(1, 30, rows).round(2)
    terms = zip(book["expiry"], book["type"], book["strike"], strict=True)
    symbols = [
        f"XYZ   {date:%y%m%d}{kind[0].upper().replace('A', 'P')}{1000 * strike:08.0f}" for date, kind, strike in terms
    ]
    values = [f"{value:+,.2f}".replace("+", "$").replace("-", "-$") for value in 100 * prices * book["quantity"]]
    return pd.DataFrame({"Symbol": symbols, "Qty": book["quantity"], "Mark": prices, "Market Value": values})


def book(path: Path) -> object:
    return tr.read_positions(path, asof="2026-01-02")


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
            cells.append(f"{1e6 * (own := seconds(read, path, 3)) / rows:.1f}")
        return [*cells, f"{own / seconds(getattr(pd, f'read_{kind}'), path, 3):.0f}"]


def fit(path: Path) -> object:
    return tr.calibrate(tr.read_prices(path))


if __name__ == "__main__":
    print(machine())
    cases = [
        ("long prices, CSV, to a fitted model", long_prices, fit, "csv"),
        ("long prices, Parquet, to a fitted model", long_prices, fit, "parquet"),
        ("positions, CSV, to a checked book", positions, book, "csv"),
        ("the same, with ids, mixed types and no two contracts alike", distinct_positions, book, "csv"),
        ("the same, as a broker's option symbols, marks and values", statement, book, "csv"),
    ]
    header = ["microseconds a row", *(f"{rows:,} rows" for rows in ROWS), "times pandas' bare read"]
    print_table(header, (measure(*case) for case in cases))
