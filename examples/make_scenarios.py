"""Writes scenarios.csv, as another pricer might: two noisy values of an exchange option in each scenario."""

from pathlib import Path

import numpy as np

generator = np.random.default_rng(7)
prices = [120, 75] * np.exp([0.07, 0.05] * generator.standard_normal((500, 2)))
finals = prices[:, None, None] * np.exp(0.15 * generator.standard_normal((500, 2, 200, 2)) - 0.15**2 / 2)
values = 100 * np.maximum(finals[..., 0] - 1.6 * finals[..., 1], 0).mean(axis=2)
table = np.hstack([prices, values])
np.savetxt(Path(__file__).with_name("scenarios.csv"), table, "%.2f", ",", header="ALDER,CEDAR,value,again", comments="")
