"""The cost of Greeks beside that of a value, and a large fit beside scikit-learn. Run it on a quiet machine."""

import functools
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np
from common import experiment, machine, print_table

import torchrisk as tr

ROWS, FACTORS, DEGREE, PATHS = 1_000_000, 100, 5, 2**18


def seconds(work: Callable[[], object]) -> float:
    work()
    times = []
    for _ in range(5):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def ratios(name: str, problem: tr.PortfolioProblem, paths: int) -> list[str]:
    sets = ["value"], ["value", "delta"], ["value", "delta", "vega", "theta", "rho"]
    value, *others = (seconds(functools.partial(tr.greeks, problem, names=own, budget=paths)) for own in sets)
    return [name, f"{value:.3f}", *(f"{own / value:.1f}" for own in others)]


def greeks() -> None:
    rows = []
    for pricing in ("simulate", "auto"):
        problem = experiment("ex100", f"pricing={pricing}")
        rows.append(ratios(f"`ex100`, `pricing={pricing}`", problem, PATHS))
    heston = "model.heston={kappa:2,theta:0.04,vol_of_vol:0.4,rho:-0.6}"
    for name, *overrides in ("barrier",), ("himalayan",), ("put", heston):
        rows.append(ratios(f"`{name}`{' under Heston' * bool(overrides)}", experiment(name, *overrides), PATHS))
    print_table(("book", "value, s", "with all deltas, in values", "with vega, theta and rho too"), rows)


def fit(library: str) -> None:
    """Prints the seconds, the peak memory and a prediction. The table's making is in the memory but not the time."""
    generator = np.random.default_rng(1)
    prices = generator.standard_normal((ROWS + 100, FACTORS), dtype=np.float32)
    prices *= 6
    prices += 100
    values = np.concatenate([np.abs(block - 100).sum(axis=1) for block in np.array_split(prices, 100)])
    values += 50 * generator.standard_normal(len(values))
    if library == "torchrisk":
        import torchrisk.training.least_squares  # noqa: F401

        started = time.perf_counter()
        table = tr.ScenarioTable([f"S{index}" for index in range(FACTORS)], prices, values)
        predict = tr.train(table, tr.Polynomials(DEGREE), validation=1e-4)[0].predict
    else:
        from sklearn.linear_model import LinearRegression

        def design(rows: np.ndarray) -> np.ndarray:
            result = np.empty((len(rows), DEGREE, FACTORS))
            result[:, 0] = (rows - 100) / 6
            for power in range(1, DEGREE):
                np.multiply(result[:, power - 1], result[:, 0], out=result[:, power])
            return result.reshape(len(rows), -1)

        started = time.perf_counter()
        model = LinearRegression(copy_X=False).fit(design(prices[:ROWS]), values[:ROWS].astype(float))

        def predict(rows: np.ndarray) -> np.ndarray:
            return model.predict(design(rows))

    elapsed, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"{elapsed:.1f}", round(peak / (2**20 if sys.platform == "darwin" else 2**10)), f"{predict(prices[:1])[0]:.1f}"
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        fit(sys.argv[1])
    else:
        print(machine())
        runs = {
            name: subprocess.run([sys.executable, __file__, name], capture_output=True, text=True, check=True)
            for name in ("torchrisk", "scikit-learn")
        }
        print_table(
            ("1e6 rows, 501 functions", "seconds", "peak memory, MB", "a prediction"),
            ((name, *run.stdout.split()) for name, run in runs.items()),
        )
        greeks()
