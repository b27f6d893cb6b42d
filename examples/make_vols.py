"""Writes chain.csv and vols.csv: made-up European options on ALDER, and a year of made-up implied vols."""

from pathlib import Path

import numpy as np
from scipy.special import ndtr

SPOT, RATE, TODAY = 120.0, 0.04, np.datetime64("2025-12-31")
EXPIRIES = np.array(["2026-01-16", "2026-02-20", "2026-03-20", "2026-06-18", "2026-12-18"], "datetime64[D]")
LAST_VOLS = np.array([0.29, 0.41, 0.21, 0.33])
folder = Path(__file__).parent

rows = ["date,underlying,underlying_price,expiry,strike,type,style,bid,ask"]
for expiry in EXPIRIES:
    time = (expiry - TODAY).astype(int) / 365
    forward, variance = SPOT * np.exp(RATE * time), LAST_VOLS[0] ** 2 * time
    for strike in np.unique(np.round(forward * np.exp(np.linspace(-2, 1.5, 9) * np.sqrt(variance)) / 2.5) * 2.5):
        # Gatheral and Jacquier's SSVI, with a correlation of -0.5.
        log = np.log(strike / forward)
        scaled = 0.6 * log / np.sqrt(variance)
        deviation = np.sqrt(variance / 2 * (1 - scaled / 2 + np.hypot(scaled - 0.5, np.sqrt(0.75))))
        for kind, sign in ("call", 1), ("put", -1):
            first = deviation / 2 - log / deviation
            price = (
                sign * np.exp(-RATE * time) * (forward * ndtr(sign * first) - strike * ndtr(sign * (first - deviation)))
            )
            terms = f"{TODAY},ALDER,{SPOT:g},{expiry},{strike:g},{kind},european"
            rows.append(f"{terms},{0.995 * price - 0.02:.2f},{1.005 * price + 0.02:.2f}")
(folder / "chain.csv").write_text("\n".join([*rows, ""]))

header, *lines = (line.split(",") for line in (folder / "prices.csv").read_text().splitlines())
returns = np.diff(np.log(np.array([line[1:] for line in lines], float)), axis=0)
logs = [np.zeros(len(LAST_VOLS))]
for shock in -0.03 * returns / returns.std(axis=0) + 0.03 * np.random.default_rng(8).standard_normal(returns.shape):
    logs.append(0.95 * logs[-1] + shock)
vols = LAST_VOLS * np.exp(np.array(logs) - logs[-1])
rows = [",".join([line[0], *(f"{vol:.4f}" for vol in own)]) for line, own in zip(lines, vols, strict=True)]
(folder / "vols.csv").write_text("\n".join([",".join(header), *rows, ""]))
