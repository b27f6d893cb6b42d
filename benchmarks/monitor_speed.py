"""The speed of monitors beside their peers: `python benchmarks/monitor_speed.py [lasso] [one_state] [server]`."""

import http.client
import json
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import experiment, machine, print_table
from monitor5 import THRESHOLD
from sklearn.linear_model import LogisticRegression

import torchrisk as tr
from torchrisk.training.proximal_newton import Data, solve
from torchrisk.training.settings import trainer_settings

PEER_DATES = (5, 25)


def lasso() -> None:
    """Ours does all 30 dates. Each peer does two of them, at the loosest tolerance that reaches our objective."""
    from skglm import GeneralizedLinearEstimator
    from skglm.datafits import Logistic
    from skglm.penalties import L1
    from skglm.solvers import ProxNewton

    store, settings = tr.simulate_paths(experiment("monitor80"), spread=0.05), trainer_settings(None)
    tr.Lasso().fit(store.chosen(torch.arange(len(store)) < 300), 40, settings, lambda *_: None)
    started = time.perf_counter()
    fit = tr.Lasso(degree=2).fit(store, 40, settings, lambda *_: None)[0]
    ours = time.perf_counter() - started
    labels, folds = (store.losses().mean(dim=0) >= 40).double().numpy(), np.arange(len(store)) % 5

    # The same folds and penalties, and the objectives that our cross-validation reaches on them.
    tasks = []
    for date in PEER_DATES:
        design = fit.design(date, store.observed(date))
        weights = torch.tensor(folds != np.arange(-1, 5)[:, None]).float()[None]
        data = Data(design.T[None].float(), torch.tensor(labels).float()[None, None], weights)
        greatest, found = (
            np.abs((labels - labels.mean()) @ design[:, 1:].numpy()).max(),
            torch.zeros(1, 6, design.shape[1]),
        )
        path = []
        for penalty in greatest * 0.002 ** (np.arange(1, 13) / 12):
            found = solve(data, penalty * weights.mean(dim=2), found, 1e-3, 25)[0]
            path.append((0.8 * penalty, found[0].double().numpy()))
        for fold in range(5):
            rows = np.asfortranarray(design[:, 1:].numpy()[folds != fold])
            tasks.append((rows, 2 * labels[folds != fold] - 1, [(penalty, own[fold + 1]) for penalty, own in path]))

    def objective(rows: Any, signs: Any, penalty: float, weights: Any) -> float:
        return np.logaddexp(0, -signs * (weights[0] + rows @ weights[1:])).sum() + penalty * np.abs(weights[1:]).sum()

    def with_sklearn(solver: str) -> Callable[[float], Callable[..., Any]]:
        def start(tolerance: float) -> Callable[..., Any]:
            options = {"intercept_scaling": 100} if solver == "liblinear" else {"warm_start": True}
            peer = LogisticRegression(l1_ratio=1, solver=solver, tol=tolerance, max_iter=300, **options)
            return lambda rows, signs, penalty: peer.set_params(C=1 / penalty).fit(rows, signs)

        return start

    def with_skglm(solver: Any) -> Callable[[float], Callable[..., Any]]:
        def start(tolerance: float) -> Callable[..., Any]:
            peer = GeneralizedLinearEstimator(
                Logistic(), L1(1.0), solver(tol=tolerance, warm_start=True, fit_intercept=True)
            )
            return lambda rows, signs, penalty: peer.set_params(penalty=L1(penalty / len(rows))).fit(rows, signs)

        return start

    def timed(name: str, start: Callable[[float], Callable[..., Any]]) -> list[str]:
        def run(tolerance: float, own: list[Any]) -> tuple[float, float]:
            seconds, gaps = 0.0, []
            for rows, signs, path in own:
                step = start(tolerance)
                for penalty, weights in path:
                    started = time.perf_counter()
                    peer = step(rows, signs, penalty)
                    seconds += time.perf_counter() - started
                    found = np.concatenate([np.ravel(peer.intercept_), peer.coef_.ravel()])
                    gaps.append(objective(rows, signs, penalty, found) / objective(rows, signs, penalty, weights) - 1)
            return seconds, max(gaps)

        tolerance = next((own for own in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5) if run(own, tasks[-1:])[1] < 1e-5), 1e-5)
        seconds, gap = run(tolerance, tasks)
        seconds *= 30 / len(PEER_DATES)
        return [name, f"{seconds:.0f}", f"{seconds / ours:.1f}", f"{tolerance:g}", f"{gap:.0e}"]

    # skglm's coordinate descent is many times slower here, and does not reach the objective.
    peers = {"scikit-learn, liblinear": with_sklearn("liblinear"), "skglm, ProxNewton": with_skglm(ProxNewton)}
    print(f"\nOurs: {ours:.1f} s for 30 dates, 161 functions, 10,000 paths, 5 folds and 12 penalties, with the refit.")
    header = ["peer", "seconds for 30 dates", "ratio", "tolerance", "worst excess objective"]
    print_table(header, (timed(*peer) for peer in peers.items()))


def monitors() -> dict[str, tr.Monitor]:
    problem = experiment("monitor5")
    store, recipes = tr.simulate_paths(problem, budget=2e5), (tr.Logit(), tr.Smooth(continuations=2**16, steps=100))
    return {recipe.name: tr.train_monitor(store, THRESHOLD, recipe, problem=problem)[0] for recipe in recipes}


def one_state() -> None:
    state, random = np.array([50.5, 50, 60, 60, 70]), np.random.default_rng(0)
    peer = LogisticRegression().fit(random.standard_normal((99, 5)), random.random(99) < 0.3)
    calls = {"predict_proba": lambda row=state[None]: peer.predict_proba(row)}
    for name, monitor in monitors().items():
        named = dict(zip(monitor.factors, state.tolist(), strict=True))
        calls[f"{name}, an array"] = lambda monitor=monitor: monitor.assess(0.123, state)
        calls[f"{name}, a mapping"] = lambda monitor=monitor, named=named: monitor.assess(0.123, named)
    best = {name: min(timeit.repeat(call, number=2000, repeat=7)) / 2000 for name, call in calls.items()}
    rows = ([name, f"{1e6 * seconds:.1f}", f"{best['predict_proba'] / seconds:.1f}"] for name, seconds in best.items())
    print_table(["one state", "microseconds", "times faster"], rows)


def server() -> None:
    """10,000 requests from 16 clients on loopback. The file is replaced by another method's after 2,000."""
    first, second = monitors().values()
    body = json.dumps({"time": 0.1, **dict(zip(first.factors, first.today.tolist(), strict=True))})
    with tempfile.TemporaryDirectory() as folder:
        first.save(path := Path(folder) / "proxy.safetensors")
        command = [sys.executable, "-m", "torchrisk", "serve", f"proxy={path}", "port=0"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                port = int(next(line for line in process.stderr if line.startswith("Serving")).rpartition(":")[2])

                def client(number: int) -> list[tuple[int, bytes, float]]:
                    connection, replies = http.client.HTTPConnection("127.0.0.1", port, timeout=30), []
                    for request in range(625):
                        if (number, request) == (0, 125):
                            second.save(path)
                        started = time.perf_counter()
                        connection.request("POST", "/predict", body)
                        reply = connection.getresponse()
                        replies.append((reply.status, reply.read(), time.perf_counter() - started))
                    return replies

                started = time.perf_counter()
                with ThreadPoolExecutor(16) as pool:
                    statuses, texts, seconds = zip(
                        *(reply for own in pool.map(client, range(16)) for reply in own), strict=True
                    )
                rate = len(statuses) / (time.perf_counter() - started)
            finally:
                process.terminate()
    middle, worst = 1e3 * np.quantile(seconds, [0.5, 0.99])
    print(f"\n{statuses.count(200):,} of {len(statuses):,} succeeded, {texts.count(texts[0]):,} before the reload.")
    print(f"{rate:,.0f} a second. The median took {middle:.1f} ms, and 99% under {worst:.1f} ms.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(machine())
    parts = {part.__name__: part for part in (lasso, one_state, server)}
    with torch.no_grad():
        for name in sys.argv[1:] or parts:
            parts[name]()
