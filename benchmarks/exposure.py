"""Exposure: python benchmarks/exposure.py scale, or coverage, or ore FOLDER PYTHON.

FOLDER has gen.py, which writes a case for ORE, and run.py. PYTHON is one that has ORE.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from common import machine, print_table
from peers.swap_exposure import book_epe
from rates import trades

import torchrisk as tr
from torchrisk.instruments import Autocallable, BermudanPayerSwaption, Call, Cash, Forward, Swap

MARKET, HAZARD, RECOVERY, RUNS = (0.03, 0.03, 0.01), 0.02, 0.4, 200
RATES = tr.rates_model("EUR", MARKET[0], tr.HullWhite(mean_reversion=MARKET[1], vol=MARKET[2]), asof="2025-01-15")
TERMS = tr.Counterparty(hazard=HAZARD, recovery=RECOVERY)


def cva(epe: Any, dates: Any) -> float:
    return float((1 - RECOVERY) * -np.diff(np.exp(-HAZARD * np.append(0, dates))) @ epe)


def ore(folder: str, python: str) -> None:
    """One thread each. ORE's floating legs are fixed in advance and ours in arrears, so each has its own truth."""
    today = pd.Timestamp(RATES.asof)
    quarters = np.array([(today + pd.DateOffset(months=3 * at) - today).days / 365 for at in range(81)])
    torch.set_num_threads(1)

    def row(name: str, csa: str, kind: str, terms: tr.Counterparty) -> list[Any]:
        with tempfile.TemporaryDirectory() as case:
            subprocess.run([python, f"{folder}/gen.py", case, "100", "10000", "cg", csa, kind], check=True)
            said = subprocess.run(
                [python, Path(folder, "run.py").resolve(), "ore.xml"], cwd=case, capture_output=True, text=True
            ).stdout
            table, theirs = pd.read_csv(f"{case}/trades.csv"), pd.read_csv(f"{case}/out/xva.csv")["CVA"][0]
        their_time, signs = float(re.findall(r"wall (\S+)s", said)[0]), 2 * table.pay_fixed - 1
        columns = {"symbol": "EUR", "type": "swap", "quantity": table.notional * signs, "fixed_rate": table.fixed_rate}
        columns |= {"end": [f"{2025 + own}-01-15" for own in table.years], "day_count": "ACT/365", "calendar": "none"}
        if kind == "swap":
            columns["float_frequency"] = 2
        else:
            sides = np.where(table.pay_fixed, "bermudan_payer_swaption", "bermudan_receiver_swaption")
            columns |= {"type": sides, "quantity": table.notional, "expiry": "2026-01-15"}
        book = tr.read_positions(pd.DataFrame(columns), asof=RATES.asof)

        def timed(**more: Any) -> tuple[float, tr.Exposure]:
            engine = tr.LocalEngine(threads=1)
            runs = [
                tr.simulate_exposure(RATES, book, quarters[1:], terms, engine=engine, seed=x, **more) for x in range(3)
            ]
            return float(np.median([own.cost["seconds"] for own in runs])), runs[0]

        (seconds, found), errors = timed(), ["", "", ""]
        ours = found["cva_after_im" if csa == "dim" else "cva"]
        if (csa, kind) == ("none", "swap"):
            held = list(zip(table.notional * signs, table.years, table.fixed_rate, strict=True))
            setting = held, quarters[::4], quarters[::2], quarters[1:], *MARKET
            truths = [cva(book_epe(*setting, is_in_advance=own), quarters[1:]) for own in (True, False)]
            errors = [
                f"{own / truth - 1:+.3%} of {truth:,.0f}"
                for own, truth in zip((theirs, ours.estimate), truths, strict=True)
            ]
            errors.append(f"{timed(sensitivities=True)[0] / seconds:.1f}")
        figures = f"{theirs:,.0f}", f"{ours.estimate:,.0f} ± {ours.high - ours.estimate:,.0f}"
        return [name, f"{their_time:.1f}", f"{seconds:.2f}", f"{their_time / seconds:.0f}", *figures, *errors]

    margined = tr.Counterparty(hazard=HAZARD, threshold=0, margin_period=14 / 365, initial_margin=True)
    cases = [("swaps", "none", "swap", TERMS), ("swaps with collateral and margin", "dim", "swap", margined)]
    cases.append(("Bermudans", "none", "bermudan", TERMS))
    header = [
        "100 trades",
        "ORE, s",
        "ours, s",
        "ratio",
        "ORE's CVA",
        "ours",
        "its error",
        "ours",
        "with sensitivities",
    ]
    print_table(header, (row(*own) for own in cases))


def scale() -> None:
    """Whole processes, on swaps."""

    def row(name: str, *more: str) -> list[Any]:
        market = "rate={USD:0.04,EUR:0.03,GBP:0.04}", "model.rates.mean_reversion=0.03", "model.rates.vol=0.01"
        keys = f"positions={folder}/book.csv", f"market={folder}/market.csv", "currency=USD", "asof=2025-07-11", *market
        keys += "hazard=0.02", f"dates={(0.3 * np.arange(1, 101)).round(1).tolist()}", f"out={folder}/out", *more
        started, quiet = time.perf_counter(), dict.fromkeys(["stdout", "stderr"], subprocess.DEVNULL)
        process = subprocess.Popen([sys.executable, "-m", "torchrisk", "exposure", *keys], **quiet)
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0, keys
        seconds, found = time.perf_counter() - started, tr.Exposure.load(f"{folder}/out/exposure.json")["cva"]
        return [name, f"{seconds:.0f}", usage.ru_maxrss // 1024, f"{found.high / found.estimate - 1:.2%}"]

    with tempfile.TemporaryDirectory() as folder:
        table = trades(["USD", "EUR", "GBP"], 0)
        table.assign(netting_set=[f"set {at % 100}" for at in table.index]).to_csv(f"{folder}/book.csv", index=False)
        Path(folder, "market.csv").write_text("symbol,spot,vol\nEURUSD,1.1,0.08\nGBPUSD,1.3,0.09\n")
        runs = {"CVA": [], "with collateral and margin": ["threshold=0", "initial_margin=true"]}
        header = ["10,000 swaps, 100 sets, 3 currencies, 100 dates", "seconds", "peak MB", "half-width of CVA"]
        print_table(header, (row(name, *more) for name, more in runs.items()))


def coverage() -> None:
    """The share of intervals that hold the truth: quadrature for swaps, and otherwise a far longer run."""

    def row(name: str, model: Any, held: Any, dates: Any, exact: Any, **settings: Any) -> list[str]:
        book = tr.Portfolio(tr.Position(*own) for own in held)

        def figures(**more: Any) -> Any:
            found = tr.simulate_exposure(model, book, dates, TERMS, **more)
            rows = *found.profile("epe"), *found.profile("pfe"), found["cva"]
            return np.array([own[-3:] for own in rows])

        truth = figures(seed=RUNS, **exact)[:, 0]
        if name == "swaps":
            years = np.arange(11.0)
            truth[:3] = book_epe([(units, int(x.end), x.fixed_rate) for x, units in held], years, years, dates, *MARKET)
            truth[-1] = cva(truth[:3], dates)
        runs = np.array([figures(seed=seed, paths=2**12, **settings) for seed in range(RUNS)])
        holds = (runs[..., 1] <= truth) & (truth <= runs[..., 2])
        return [name, *(f"{own.mean():.1%}" for own in (holds[:, :3], holds[:, 3:6], holds[:, 6]))]

    swaps = [(Swap("EUR", fixed_rate=0.031, end=10), 1e7), (Swap("EUR", fixed_rate=0.033, end=5), -6e6)]
    bermudan = [(BermudanPayerSwaption("EUR", fixed_rate=0.032, expiry=2, end=8), 1e7)]
    market, dates, long = (
        tr.GBM(["A", "B"], spot=100, vol=0.25, rate=0.03, correlation=0.5),
        [0.3, 0.8, 1.3],
        {"paths": 2**22},
    )
    note = [(Autocallable("A|B", expiry=2, coupon=0.02, barrier=0.7, fixings=4), 1e4), (Cash(), -8e3)]
    option = [(Call("A", strike=100, expiry=2), 100), (Forward("A", strike=85, expiry=2), -50)]
    cases = (
        lambda: row("swaps", RATES, swaps, [1.3, 4.5, 7.2], long),
        lambda: row("a Bermudan", RATES, bermudan, [1.3, 3.5, 6.2], long),
        lambda: row("an autocallable, less cash", market, note, dates, {"paths": 2**18, "inner_samples": 2048}),
        lambda: row(
            "a call by a straight line", market, option, dates, long, pricing="simulate", proxy=tr.Polynomials(1)
        ),
    )
    print_table([f"{RUNS} runs", "EPE", "PFE", "CVA"], (own() for own in cases))


if __name__ == "__main__":
    print(machine())
    {"ore": ore, "scale": scale, "coverage": coverage}[sys.argv[1]](*sys.argv[2:])
