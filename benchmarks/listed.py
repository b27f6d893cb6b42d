"""A book of listed options, as a whole process, beside QuantLib's grid repricing it in 10,000 scenarios."""

import datetime
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import QuantLib as ql
from common import machine, print_table
from peers.quantlib_grid import grid_option

ASOF, RATE, STOCKS, SCENARIOS, ROUNDS = datetime.date(2025, 12, 31), 0.04, 20, 10_000, 5
EXPIRIES = (23, 51, 79, 169, 261, 380, 751)
"""In days. With `weekly`, some expire inside the horizon too."""


def write_book(folder: Path, options: int, *, weekly: bool = False, quoted: bool = False) -> list[dict]:
    """Made-up stocks with quarterly dividends, and options within a deviation or so of the money."""
    generator, contracts = np.random.default_rng(options), []
    names = [f"ST{chr(65 + stock)}X" for stock in range(STOCKS)]
    spots, vols = generator.uniform(25, 400, STOCKS).round(2), generator.uniform(0.16, 0.6, STOCKS).round(3)
    dividends = [
        [(day, round(spot * share, 2)) for day in range(generator.integers(2 if weekly else 20, 91), 800, 91)]
        for spot, share in zip(spots, generator.uniform(0.002, 0.011, STOCKS), strict=True)
    ]
    rows = [f"{name},share,{100 * generator.integers(-20, 21)}," for name in names]
    for stock in generator.integers(STOCKS, size=options):
        days, sign = int(generator.choice(((2, 9) if weekly else ()) + EXPIRIES)), int(generator.choice([-1, 1]))
        strike = round(2 * spots[stock] * np.exp(0.7 * generator.normal() * vols[stock] * (days / 365) ** 0.5)) / 2
        vol, paid = round(vols[stock] * generator.uniform(0.9, 1.2), 4), dividends[stock]
        terms = {"sign": sign, "strike": strike, "days": days, "spot": spots[stock], "vol": vol, "rate": RATE}
        contracts.append(terms | {"dividends": [item for item in paid if item[0] <= days]})
        quote = round(grid_option(**contracts[-1], nodes=100)[0].NPV(), 2) if quoted else vol
        symbol = f"{names[stock]}{ASOF + datetime.timedelta(days):%y%m%d}{'C' if sign > 0 else 'P'}{strike}"
        rows.append(f"{symbol},option,{generator.integers(-40, 41)},{quote}")
    tables = {
        "positions": [f"symbol,type,quantity,{'price' if quoted else 'implied_vol'}", *rows],
        "market": [
            "symbol,spot,vol",
            *(f"{name},{spot},{vol}" for name, spot, vol in zip(names, spots, vols, strict=True)),
        ],
        "dividends": ["symbol,ex_date,amount"]
        + [
            f"{name},{ASOF + datetime.timedelta(int(day))},{cash}"
            for name, own in zip(names, dividends, strict=True)
            for day, cash in own
        ],
    }
    for name, lines in tables.items():
        (folder / f"{name}.csv").write_text("\n".join(lines) + "\n")
    return contracts


def ours(folder: Path, *settings: str) -> tuple[float, float, float]:
    """Seconds for the whole process and for its estimate, and its peak memory in MB."""
    files = [f"{name}={folder / name}.csv" for name in ("positions", "market", "dividends")]
    given = [*files, f"asof={ASOF}", f"rate={RATE}", "correlation=0.4", f"out={folder / 'run'}", *settings]
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "torchrisk", "estimate", *given], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - started
    if status:
        raise SystemExit(f"torchrisk estimate {' '.join(given)} failed")
    return seconds, json.loads((folder / "run" / "result.json").read_text())["cost"]["seconds"], usage.ru_maxrss / 1024


def quantlib(contracts: list[dict]) -> float:
    """Seconds to reprice them all in every scenario, scaled from 500 of them in 2 scenarios."""
    options = [grid_option(**contract, nodes=100) for contract in contracts[:500]]
    started = time.perf_counter()
    for move in (0.97, 1.06):
        for option, spot in options:
            spot.setValue(spot.value() * move)
            option.NPV()
    return (time.perf_counter() - started) / (2 * len(options)) * len(contracts) * SCENARIOS


def row(title: str, options: int, *settings: str, **kind: bool) -> list[str]:
    with tempfile.TemporaryDirectory() as name:
        contracts = write_book(Path(name), options, **kind)
        ours(Path(name), *settings)
        runs = [(*ours(Path(name), *settings), quantlib(contracts)) for _ in range(ROUNDS)]
    whole, estimate, memory, peer = map(statistics.median, zip(*runs, strict=True))
    ratio = statistics.median(run[3] / run[0] for run in runs)
    return [title, f"{options:,}", f"{whole:.1f}", f"{estimate:.1f}", f"{memory:,.0f}", f"{peer:,.0f}", f"{ratio:,.0f}"]


if __name__ == "__main__":
    print(machine(), f"QuantLib {ql.__version__}")
    cases = [
        ("`report=false`", 1000, ["report=false"], {}),
        ("with the report", 1000, [], {}),
        ("`report=false`", 10_000, ["report=false"], {}),
        ("with the report", 10_000, [], {}),
        ("prices in place of implied vols", 1000, ["report=false"], {"quoted": True}),
        ("expiries and ex-dates inside the horizon", 1000, ["report=false"], {"weekly": True}),
        ("`model.vol_of_vol=0.9`", 1000, ["report=false", "model.vol_of_vol=0.9"], {}),
    ]
    chosen = [cases[int(number)] for number in sys.argv[1:]] or cases
    header = ["run", "options", "whole process, s", "estimate, s", "peak MB", "QuantLib, s", "times ours"]
    print_table(header, (row(title, options, *settings, **kind) for title, options, settings, kind in chosen))
