"""Inner samples a second on `put` beside NumPy and QuantLib, and peak memory. Run it on a quiet machine."""

import math
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np
from common import CASES, machine, print_table

import torchrisk as tr
from torchrisk.instruments import Put

SPOT, STRIKE, VOL, RATE, DRIFT, HORIZON, EXPIRY = 100.0, 95.0, 0.2, 0.03, 0.08, 1 / 52, 0.25
INNER, ROUNDS = 4096, 7
LEFT = EXPIRY - HORIZON

Pricer = Callable[[int, int], float]
"""Takes a number of scenarios and a seed, and gives the mean loss."""


def ours(scenarios: int, seed: int, threads: int | None = None, inner: int = INNER) -> float:
    model = tr.GBM(["S"], spot=SPOT, vol=VOL, rate=RATE, drift=DRIFT)
    book = tr.Portfolio([tr.Position(Put("S", strike=STRIKE, expiry=EXPIRY))])
    problem = tr.PortfolioProblem(model, book, HORIZON, pricing="simulate", device="cpu")
    measures = [tr.MeanLoss(), tr.ValueAtRisk(0.99)]
    estimator = tr.Nested(scenarios=scenarios, inner_samples=inner)
    result = tr.estimate(problem, measures, estimator=estimator, seed=seed, engine=tr.LocalEngine(threads))
    return result["mean_loss"].estimate


def horizon_spots(scenarios: int, generator: np.random.Generator) -> np.ndarray:
    return SPOT * np.exp((DRIFT - VOL**2 / 2) * HORIZON + VOL * math.sqrt(HORIZON) * generator.normal(size=scenarios))


def with_numpy(scenarios: int, seed: int, dtype: type = np.float64) -> float:
    """NumPy's fastest generator, one reused buffer that fits the cache, and every operation in place."""
    generator = np.random.Generator(np.random.SFC64(seed))
    medians = (horizon_spots(scenarios, generator) * math.exp((RATE - VOL**2 / 2) * LEFT)).astype(dtype)
    block, values = np.empty((16, INNER), dtype), np.empty(scenarios)
    for start in range(0, scenarios, len(block)):
        generator.standard_normal(out=block, dtype=dtype)
        block *= VOL * math.sqrt(LEFT)
        np.exp(block, out=block)
        block *= medians[start : start + len(block), None]
        np.minimum(block, STRIKE, out=block)
        values[start : start + len(block)] = STRIKE - block.mean(axis=1)
    return CASES["put"]["value"] - math.exp(-RATE * LEFT) * float(values.mean())


def with_quantlib(scenarios: int, seed: int) -> float:
    import QuantLib as ql

    today, count, spot = ql.Date(2, 1, 2024), ql.Actual364(), ql.SimpleQuote(SPOT)
    ql.Settings.instance().evaluationDate = today
    rate = ql.YieldTermStructureHandle(ql.FlatForward(today, RATE, count))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), VOL, count))
    process = ql.BlackScholesProcess(ql.QuoteHandle(spot), rate, vol)
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, STRIKE), ql.EuropeanExercise(today + round(364 * LEFT))
    )
    values = []
    for index, level in enumerate(horizon_spots(scenarios, np.random.default_rng(seed))):
        spot.setValue(float(level))
        engine = ql.MCEuropeanEngine(process, "pseudorandom", timeSteps=1, requiredSamples=INNER, seed=1 + index)
        option.setPricingEngine(engine)
        values.append(option.NPV())
    return CASES["put"]["value"] - statistics.fmean(values)


WAYS: dict[str, tuple[Pricer, int]] = {
    "torchrisk": (ours, 2**17),
    "torchrisk, one thread": (lambda scenarios, seed: ours(scenarios, seed, threads=1), 2**16),
    "NumPy, float64": (with_numpy, 2**13),
    "NumPy, float32": (lambda scenarios, seed: with_numpy(scenarios, seed, np.float32), 2**13),
    "QuantLib MCEuropeanEngine": (with_quantlib, 2**8),
}


def speed() -> None:
    """The ways take turns, so a slow spell of the machine falls on all. The first round warms up."""
    times: dict[str, list[float]] = {name: [] for name in WAYS}
    for seed in range(ROUNDS + 1):
        for name, (pricer, scenarios) in WAYS.items():
            started = time.perf_counter()
            mean_loss = pricer(scenarios, seed)
            times[name].append((time.perf_counter() - started) / (scenarios * INNER) * 1e9)
            # The loss has a deviation of 0.72.
            if abs(mean_loss - CASES["put"]["mean_loss"]) > 5 * 0.72 / math.sqrt(scenarios):
                raise SystemExit(f"{name} gives a wrong mean loss: {mean_loss}")
    medians = {name: statistics.median(values[1:]) for name, values in times.items()}
    rows = [(name, f"{ns:.2f}", f"{1e3 / ns:,.1f}", f"{ns / medians['torchrisk']:.1f}") for name, ns in medians.items()]
    print_table(("way", "ns a sample", "million samples a second", "time over torchrisk's"), rows)


def memory() -> None:
    """Each size runs in a fresh process, whose peak includes the imports."""
    rows = []
    for inner in (10**4, 10**5):
        done = subprocess.run([sys.executable, __file__, str(inner)], capture_output=True, text=True, check=True)
        rows.append((f"1e{math.log10(inner) + 4:.0f}", done.stdout.strip()))
    print_table(("inner samples, in 10,000 scenarios", "peak memory, MB"), rows)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        ours(10**4, 1, inner=int(sys.argv[1]))
        print(
            round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
        )
    else:
        print(machine())
        # A child starts from its parent's peak, so this comes first.
        memory()
        speed()
