"""Writes prices.csv: a year of made-up daily closes for four made-up companies."""

from pathlib import Path

import numpy as np

SYMBOLS = ("ALDER", "BIRCH", "CEDAR", "ELM")
LAST_PRICES = np.array([120.0, 48.0, 75.0, 210.0])
VOLS = np.array([0.28, 0.40, 0.20, 0.32])
CORRELATION = 0.45

dates = np.busday_offset("2025-12-31", np.arange(-260, 1))
shocks = np.random.default_rng(7).standard_normal((len(dates), 1 + len(SYMBOLS)))
returns = VOLS / np.sqrt(252) * (np.sqrt(CORRELATION) * shocks[:, :1] + np.sqrt(1 - CORRELATION) * shocks[:, 1:])
prices = LAST_PRICES * np.exp(returns.cumsum(axis=0) - returns.sum(axis=0))
rows = [",".join([str(date), *(f"{price:.2f}" for price in row)]) for date, row in zip(dates, prices, strict=True)]
Path(__file__).with_name("prices.csv").write_text("\n".join([",".join(["date", *SYMBOLS]), *rows, ""]))
