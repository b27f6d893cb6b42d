"""A monitor's VaR and ES, and what-ifs: python benchmarks/live_risk.py KEY=VALUE ..., with the keys of a book.

The truth of a state is from 2^18 scenarios of its own, so the book should be one of formulas and the grid.
"""

import http.client
import json
import subprocess
import sys
import tempfile
import time
import timeit
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from common import machine, print_table
from monitors import drawn

import torchrisk as tr
from torchrisk.cli import build
from torchrisk.cli.launch import compose
from torchrisk.cli.whatif import answering
from torchrisk.noise import Sobol, Stream
from torchrisk.simulation.transitions import Chain, Transition

COMMAND, SHARES, STATES, POINTS = [sys.executable, "-m", "torchrisk"], (0.1, 0.3, 0.5, 0.7, 0.9), 24, 2**14
MEASURES = tr.ValueAtRisk(0.99), tr.ExpectedShortfall(0.975)


def accuracy(monitor: tr.Monitor, problem: Any) -> None:
    chain, today = Chain(problem), monitor.assess(0.0, monitor.today).measures[0].estimate

    def row(share: float) -> list[Any]:
        now, errors, holds = share * problem.horizon, [], []
        onward = Transition(chain, now, problem.horizon)
        for at, state in enumerate(chain.observed(drawn(chain, now, STATES)).T):
            start = chain.state(state[:, None].repeat(1, POINTS))
            ends = (onward(start, Sobol(Stream(at, (own,)), range(POINTS))) for own in range(16))
            losses = np.concatenate([problem.known_loss(chain.scenarios(own)) for own in ends])
            for own, measure in zip(monitor.assess(now, state).measures, MEASURES, strict=True):
                errors.append((own.estimate - (truth := measure(losses))) / today)
                holds.append(own.low <= truth <= own.high)
        return [
            share,
            f"{np.sqrt(np.square(errors).mean()):.2%}",
            f"{np.abs(errors).max():.2%}",
            f"{np.mean(holds):.0%}",
        ]

    print_table(["share of the horizon", "RMSE over today's VaR", "worst", "covered"], map(row, SHARES))


def speed(monitor: tr.Monitor, path: Path, change: dict[str, Any]) -> None:
    now, state, answer = monitor.horizon / 3, monitor.today.numpy() * 1.001, answering(path, monitor)
    one = min(timeit.repeat(lambda: monitor.assess(now, state), number=2000, repeat=7)) / 2000
    whatifs = [timeit.timeit(lambda x=at: answer(now + x * 1e-4, state, *change.values()), number=1) for at in range(5)]
    print_table(
        ["one state, µs", "a what-if in a new state, s", "the first"],
        [[f"{1e6 * one:.0f}", f"{np.median(whatifs):.2f}", f"{whatifs[0]:.2f}"]],
    )


def server(monitor: tr.Monitor, path: Path, change: dict[str, Any]) -> None:
    """10,000 requests from 16 clients on loopback. Two mix in what-ifs, and the file is replaced after 2,000."""
    state = {"time": monitor.horizon / 3, **dict(zip(monitor.factors, monitor.today.tolist(), strict=True))}
    with subprocess.Popen(
        [*COMMAND, "serve", f"proxy={path}", "port=0", "whatif=true"], stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            port = int(next(line for line in process.stderr if line.startswith("Serving")).rpartition(":")[2])

            def client(number: int) -> list[tuple[str, int, float]]:
                connection, replies = http.client.HTTPConnection("127.0.0.1", port, timeout=60), []
                for request in range(625):
                    if (number, request) == (2, 125):
                        monitor.save(path)
                    route, body = ("/whatif", change) if number < 2 and request % 40 == 20 else ("/predict", state)
                    started = time.perf_counter()
                    connection.request("POST", route, json.dumps(body))
                    (reply := connection.getresponse()).read()
                    replies.append((route, reply.status, time.perf_counter() - started))
                connection.request("GET", "/health")
                reloads.append(json.load(connection.getresponse())["reloads"])
                return replies

            reloads: list[int] = []
            with ThreadPoolExecutor(16) as pool:
                replies = [reply for own in pool.map(client, range(16)) for reply in own]
        finally:
            process.terminate()
    rows = [
        [*key, count, *np.quantile([1e3 * own[2] for own in replies if own[:2] == key], [0.5, 0.99]).round(1)]
        for key, count in Counter(own[:2] for own in replies).items()
    ]
    print_table([f"across {max(reloads)} reload", "status", "requests", "median, ms", "99%, ms"], rows)


if __name__ == "__main__":
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        started, path = time.perf_counter(), Path(folder, "proxy.safetensors")
        subprocess.run(
            [*COMMAND, "train", *sys.argv[1:], "measures.var=0.99", f"out={folder}"], check=True, capture_output=True
        )
        print(f"Training took {time.perf_counter() - started:.0f} s.")
        monitor, problem = tr.load(path), build.problem(compose("estimate", sys.argv[1:]), tr.LocalEngine())
        trade = {"symbol": monitor.factors[0], "type": "american_put", "quantity": 1e4, "expiry": 0.5}
        change = {"quantities": {tr.PathStore.load(path.with_name("paths.safetensors")).positions[-1]["id"]: 0}}
        change["trades"] = [trade | {"strike": float(monitor.today[0])}]
        speed(monitor, path, change)
        server(monitor, path, change)
        accuracy(monitor, problem)
