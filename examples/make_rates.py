"""Writes yields.csv and fx.csv: made-up par yields and rates of exchange, on the dates of prices.csv."""

from pathlib import Path

import numpy as np

TENORS = {"3 Mo": 0.25, "1 Yr": 1, "2 Yr": 2, "5 Yr": 5, "10 Yr": 10, "30 Yr": 30}
LAST_YIELDS, LAST_PAIRS = np.array([3.9, 3.7, 3.6, 3.8, 4.2, 4.7]), {"EURUSD": 1.15, "GBPUSD": 1.32}
folder, generator = Path(__file__).parent, np.random.default_rng(9)
dates = [line.partition(",")[0] for line in (folder / "prices.csv").read_text().splitlines()[1:]]


def write(name: str, titles: list[str], values: np.ndarray, digits: int) -> None:
    rows = [",".join([date, *(f"{x:.{digits}f}" for x in own)]) for date, own in zip(dates, values, strict=True)]
    (folder / name).write_text("\n".join([",".join(["date", *titles]), *rows, ""]))


def walk(loadings: np.ndarray) -> np.ndarray:
    """One that ends at zero."""
    steps = generator.standard_normal((len(dates), len(loadings))) @ loadings
    return steps.cumsum(axis=0) - steps.sum(axis=0)


years = np.array(list(TENORS.values()))
level, slope = 0.05 * (1 - np.exp(-1.5 * years)), 0.03 * np.tanh(np.log(years / 4)) * (years > 0.5)
write("yields.csv", list(TENORS), LAST_YIELDS + walk(np.vstack([level, slope, 0.01 * np.eye(len(years))])), 2)
write("fx.csv", list(LAST_PAIRS), list(LAST_PAIRS.values()) * np.exp(walk(np.array([[0.005, 0.003], [0, 0.004]]))), 4)
