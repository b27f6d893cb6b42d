"""How time and memory grow with the budget, positions, factors and accuracy. Each row runs in a process of its own.

python benchmarks/scaling.py, or for a million positions on all cores: python benchmarks/scaling.py local|ray
"""

import json
import resource
import subprocess
import sys
import time
from typing import Any

import numpy as np
from common import machine, print_table

import torchrisk as tr
from torchrisk.instruments import Call, DownOutCall, Put

BASE = {"positions": 1000, "factors": 20, "budget": 1e5, "tolerance": None, "estimator": "Auto", "engine": "one"}
ENGINES = {"one": lambda: tr.LocalEngine(1), "local": tr.LocalEngine, "ray": tr.RayEngine}
ROWS = [
    *(
        {"positions": 100, "budget": budget, "estimator": name}
        for name in ("Auto", "Nested")
        for budget in (1e5, 1e6, 1e7)
    ),
    *({"positions": positions} for positions in (1000, 10_000, 100_000)),
    *({"factors": factors} for factors in (10, 100, 1000)),
    *({"budget": None, "tolerance": tolerance} for tolerance in (0.02, 0.005, 0.00125)),
]


def book(positions: int, factors: int) -> tuple[tr.GBM, tr.Portfolio]:
    """Calls, puts and knock-outs at 8 expiries, more short than long, spread evenly over correlated assets."""
    random, symbols = np.random.default_rng(0), [f"S{index}" for index in range(factors)]
    model = tr.GBM(symbols, spot=100, vol=random.uniform(0.15, 0.45, factors), rate=0.03, correlation=0.3)

    def position(index: int) -> tr.Position:
        terms = {"strike": random.uniform(85, 115), "expiry": random.integers(1, 9) / 8}
        kind = random.choice([Call, Put, DownOutCall], p=[0.45, 0.45, 0.1])
        terms |= {"barrier": random.uniform(70, 84)} if kind is DownOutCall else {}
        return tr.Position(kind(symbols[index % factors], **terms), random.normal(-0.3, 1))

    return model, tr.Portfolio(map(position, range(positions)))


def measure(settings: dict[str, Any]) -> list[str]:
    engine, estimator = ENGINES[settings["engine"]](), getattr(tr, settings["estimator"])()
    tr.estimate(
        tr.PortfolioProblem(*book(40, 2), "10d", pricing="simulate"), estimator=estimator, budget=2e4, engine=engine
    )
    started = time.perf_counter()
    problem = tr.PortfolioProblem(
        *book(settings["positions"], settings["factors"]), "10d", pricing="simulate", engine=engine
    )
    built, size = time.perf_counter(), {key: settings[key] for key in ("budget", "tolerance")}
    result = tr.estimate(problem, tr.ValueAtRisk(0.99), estimator=estimator, engine=engine, **size)
    (var,), peak = result.measures, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    figures = f"{built - started:.2f}", f"{time.perf_counter() - built:.2f}", f"{peak:.0f}"
    width = f"{(var.high - var.low) / 2 / var.estimate:.2%}"
    return [f"{result.cost.inner_samples:,}", f"{var.estimate:,.1f}", width, *figures]


def row(changes: dict[str, Any]) -> list[Any]:
    settings = BASE | changes
    done = subprocess.run([sys.executable, __file__, json.dumps(settings)], capture_output=True, text=True, check=True)
    return [settings["estimator"].lower(), f"{settings['positions']:,}", settings["factors"], *json.loads(done.stdout)]


if __name__ == "__main__":
    if sys.argv[1:] in (["local"], ["ray"]):
        print(*measure(BASE | {"positions": 10**6, "engine": sys.argv[1]}), sep=" | ")
    elif sys.argv[1:]:
        print(json.dumps(measure(json.loads(sys.argv[1]))))
    else:
        print(machine())
        header = ["estimator", "positions", "assets", "samples", "VaR", "half-width", "set-up s", "run s", "peak MB"]
        print_table(header, map(row, ROWS))
