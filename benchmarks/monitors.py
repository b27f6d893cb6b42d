"""The accuracy of monitors: `python benchmarks/monitors.py [PART ...]`, from the parts listed at the end."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

import monitor5
import numpy as np
import torch
from common import CASES, experiment, print_table
from monitor5 import THRESHOLD
from random_books import random_book

import torchrisk as tr
from torchrisk.noise import Sobol, Stream
from torchrisk.simulation.transitions import Chain, Transition

TIMES, LEVEL = (0.05, 0.1, 0.15, 0.2, 0.25), 0.1
PAPER = {
    0.04: [
        (0.0098, 0.962, 0.0087, 0.965, 0.0087, 0.965),
        (0.0119, 0.974, 0.0093, 0.977, 0.0090, 0.976),
        (0.0130, 0.982, 0.0096, 0.984, 0.0091, 0.985),
        (0.0120, 0.988, 0.0089, 0.990, 0.0084, 0.990),
        (0.0112, 0.988, 0.0083, 0.989, 0.0074, 0.989),
    ],
    0.0: [
        (0.0096, 0.964, 0.0063, 0.971, 0.0063, 0.969),
        (0.0105, 0.979, 0.0062, 0.981, 0.0063, 0.981),
        (0.0131, 0.983, 0.0066, 0.986, 0.0066, 0.987),
        (0.0109, 0.987, 0.0057, 0.988, 0.0059, 0.987),
        (0.0107, 0.990, 0.0066, 0.988, 0.0068, 0.989),
    ],
}
Cases = Mapping[float, tuple[Any, Any]]
"""For each time, states and their true probabilities."""


def scores(monitor: tr.Monitor, time: float, states: Any, truth: Any, slack: float = 1e-4) -> list[float]:
    """The mean square error, the share correctly classified, the share covered, and the mean half-width."""
    states, truth = torch.as_tensor(states), torch.as_tensor(truth)
    found, low, high, _ = monitor.intervals(states.new_full((len(states),), time), states)
    columns = (found - truth) ** 2, (found > LEVEL) == (truth > LEVEL), (low - slack <= truth) & (truth <= high + slack)
    return [float(column.double().mean()) for column in (*columns, (high - low) / 2)]


def print_methods(monitors: Iterable[tuple[str, tr.Monitor]], cases: Cases, slack: float = 1e-4) -> None:
    found: dict[str, list[Any]] = {}
    for name, monitor in monitors:
        found.setdefault(name, []).append([scores(monitor, time, *case, slack) for time, case in cases.items()])
    means = {name: np.mean(rows, axis=0) for name, rows in found.items()}
    print_table(
        ["RMSE at", *map(str, cases), "PCC", "covered", "half-width"],
        (
            [
                name,
                *(f"{error:.4f}" for error in np.sqrt(own[:, 0])),
                f"{own[:, 1].min():.3f} to {own[:, 1].max():.3f}",
                f"{own[:, 2].mean():.1%}",
                f"{own[:, 3].mean():.4f}",
            ]
            for name, own in means.items()
        ),
    )


def exact_cases(times: Iterable[float], hedged: int = 0) -> Cases:
    """500 states a time. The `hedged` prices of monitor25 are drawn by its own chain, and change no probability."""
    cases = {time: monitor5.states(time, 500) for time in times}
    cases = {time: (states, monitor5.probabilities(time, states)) for time, states in cases.items()}
    if not hedged:
        return cases
    chain = Chain(experiment("monitor25"))
    return {time: (np.hstack([own, drawn(chain, time, 500)[5:].T]), truth) for time, (own, truth) in cases.items()}


def drawn(chain: Chain, time: float, count: int) -> torch.Tensor:
    today = chain.state(chain.today()[:, None].repeat(1, count))
    return Transition(chain, 0, time)(today, Stream(99, (repr(time),)).noise())


def sampled_cases(
    exact: tr.PortfolioProblem, threshold: float, times: Iterable[float], count: int, paths: int
) -> Cases:
    """For a book of closed forms: each state's probability from so many Sobol `paths` of its own."""
    chain, cases = Chain(exact), {}
    for time in times:
        states, onward = drawn(chain, time, count), Transition(chain, time, exact.horizon)
        ends = (
            onward(state[:, None].repeat(1, paths), Sobol(Stream(n), range(paths))) for n, state in enumerate(states.T)
        )
        truth = [(exact.known_loss(chain.scenarios(end)) >= threshold).double().mean() for end in ends]
        cases[time] = chain.observed(states).T, torch.stack(truth)
    return cases


def recipes(degree: int) -> dict[str, tr.Logit]:
    return {
        "logit": tr.Logit(degree=degree),
        "lasso by error": tr.Lasso(degree=degree, criterion="error"),
        "lasso by deviance": tr.Lasso(degree=degree, criterion="deviance"),
        "sparse lasso": tr.Lasso(degree=degree, criterion="deviance", sparse=True),
    }


def tables() -> None:
    """10 training sets, each updated from 5 states of its own at each time."""
    problem, random, found = experiment("monitor5"), np.random.default_rng(0), {}
    for seed in range(10):
        store = tr.simulate_paths(problem, spread=0, sampling="plain", seed=seed)
        monitor = tr.train_monitor(store, THRESHOLD, tr.Logit())[0]
        for lead, time, repeat in ((lead, time, repeat) for lead in PAPER for time in TIMES for repeat in range(5)):
            start = monitor5.states(time - lead, 1, random.integers(2**30))[0]
            states = start * monitor5.states(lead, 100 if lead else 1, random.integers(2**30)) / monitor5.SPOTS
            truth, settings = monitor5.probabilities(time, states), {"seed": 10 * seed + repeat}
            updates = [
                tr.update_monitor(monitor, store, problem, round(time - lead, 9), start, combine=way, **settings)[0]
                for way in ("estimators", "data")
            ]
            found.setdefault((lead, time), []).append([scores(own, time, states, truth) for own in (monitor, *updates)])
    for lead, paper in PAPER.items():
        rows = []
        for time, theirs in zip(TIMES, paper, strict=True):
            ours = [
                f(value)
                for own in np.mean(found[lead, time], axis=0)
                for f, value in ((np.sqrt, own[0]), (float, own[1]))
            ]
            cells = zip(ours, theirs, (4, 3) * 3, strict=True)
            rows.append([time, *(f"{a:.{digits}f}" + (f" ({b:.{digits}f})" if b else "") for a, b, digits in cells)])
        print_table(["u", "original RMSE", "PCC", "estimators RMSE", "PCC", "data RMSE", "PCC"], rows)


def methods() -> None:
    """10 training sets of 1e6 inner samples, and 3 for the default."""
    problem, misses = experiment("monitor5"), []

    def monitors() -> Iterable[tuple[str, tr.Monitor]]:
        for seed in range(10):
            plain = tr.simulate_paths(problem, spread=0, sampling="plain", derivatives=True, seed=seed)
            yield "logit", tr.train_monitor(plain, THRESHOLD, tr.Logit())[0]
            for by in ("scaling", "derivative"):
                yield f"logit, perturbed by {by}", tr.train_monitor(tr.perturb(plain, by=by), THRESHOLD, tr.Logit())[0]
            if seed >= 3:
                continue
            best = tr.train_monitor(tr.simulate_paths(problem, seed=seed), THRESHOLD, problem=problem, seed=seed)[0]
            for case in CASES["monitor5"]["default_probability"]:
                answer = best.assess(case["time"], case["spots"])
                misses.append(
                    (abs(answer.probability - case["probability"]), answer.low <= case["probability"] <= answer.high)
                )
            yield f"default ({best.info['method']})", best

    print_methods(monitors(), exact_cases((0.01, *TIMES)))
    print(f"\nReference states: worst {max(misses)[0]:.4f}, {sum(hit for _, hit in misses)} of {len(misses)} covered.")


def hedged() -> None:
    """5 training sets."""
    problem, zeros, slopes = experiment("monitor25"), {}, {}

    def monitors() -> Iterable[tuple[str, tr.Monitor]]:
        for seed in range(5):
            store = tr.simulate_paths(problem, spread=0, seed=seed)
            for suffix, own in (("", store), (", perturbed", tr.perturb(store))):
                for name, recipe in recipes(1).items():
                    monitor = tr.train_monitor(own, THRESHOLD, recipe)[0]
                    zeros.setdefault(name + suffix, []).append(monitor.fits[0].coefficients[5:, 1:] == 0)
                    fit = monitor.fits[0]
                    slopes.setdefault(name + suffix, []).append(fit.coefficients[15, 1:] / fit.scales[15])
                    yield name + suffix, monitor
        yield "default, one set", tr.train_monitor(tr.simulate_paths(problem), THRESHOLD, problem=problem)[0]

    print_methods(monitors(), exact_cases(TIMES, hedged=20))
    shares = {name: torch.cat(rows).double() for name, rows in zeros.items()}
    rows = ([name, f"{own[:, 5:].mean():.0%}", f"{own[:, :5].mean():.0%}"] for name, own in shares.items())
    print_table(["zeros from time 0.05", "among the hedged", "among the five"], rows)
    tables = {name: torch.stack(own) for name, own in slopes.items()}
    spreads = {name: (own[:, :5].var(dim=0).mean(), own[:, 5:].square().mean()) for name, own in tables.items()}
    rows = ([name, *(f"{square**0.5:.4f}" for square in own)] for name, own in spreads.items())
    print_table(["coefficients of prices at time 0.15", "deviation of the five", "RMSE of the hedged"], rows)


def large() -> None:
    """One training set, and 100 states a time with 4,096 paths each."""
    problem, threshold = experiment("monitor80"), 40.0

    def monitors() -> Iterable[tuple[str, tr.Monitor]]:
        best = tr.train_monitor(tr.simulate_paths(problem), threshold, tr.Smooth(), problem=problem)[0]
        print("Today: {:.4f} ({:.4f} to {:.4f})".format(*best.assess(0.0, best.today)[1:4]), flush=True)
        yield "smooth", best
        store = tr.perturb(tr.simulate_paths(problem, spread=0))
        for degree in (1, 2):
            for recipe in tr.Logit(degree=degree), tr.Lasso(degree=degree):
                yield f"{recipe.name}, degree {degree}", tr.train_monitor(store, threshold, recipe)[0]

    exact = experiment("monitor80", "pricing=auto")
    print(f"The truth today: {tr.estimate(exact, tr.LossProbability(threshold)).measures[0].estimate:.4f}")
    print_methods(monitors(), sampled_cases(exact, threshold, TIMES, 100, 4096), 1e-3)


def books() -> None:
    """The default on 8 random books, priced by simulation, with the threshold at their 90% VaR."""

    def rows() -> Iterable[list[Any]]:
        for seed in range(8):
            problem, exact = (
                tr.PortfolioProblem(*random_book(seed), pricing=pricing) for pricing in ("simulate", "auto")
            )
            threshold = float(exact.known_loss(exact.scenarios(2**14, Stream(0).noise())).quantile(0.9))
            monitor = tr.train_monitor(tr.simulate_paths(problem), threshold, problem=problem)[0]
            cases = sampled_cases(
                exact, threshold, [share * exact.horizon for share in (0.1, 0.45, 0.75, 0.95)], 50, 2**14
            )
            error, _, covered, width = np.mean(
                [scores(monitor, time, *case, 5e-4) for time, case in cases.items()], axis=0
            )
            yield [
                seed,
                len(monitor.factors),
                monitor.info["method"],
                f"{error**0.5:.4f}",
                f"{covered:.1%}",
                f"{width:.4f}",
            ]

    print_table(["book", "factors", "method", "RMSE", "covered", "half-width"], rows())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tables, methods, hedged, large, books)}
    with torch.no_grad():
        for name in sys.argv[1:] or parts:
            parts[name]()
