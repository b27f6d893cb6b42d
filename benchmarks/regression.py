"""Broadie, Du and Moallemi's regression paper. Give any of `table`, `rates`, `weighted` and `network`."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from common import CASES, experiment, mse, print_table, study, with_error

import torchrisk as tr
from torchrisk.cli import build
from torchrisk.cli.launch import compose
from torchrisk.reports.figures import caption, scientific

BUDGET, FRESH = 5_000_000, 2**18
# The threshold; the paper's MSE for delta-gamma and for each basis; our trials.
TABLE_1 = {
    "barrier": (0.3608, 1.5e-1, (3.9e-4, 7.7e-8, 3.1e-8), 60),
    "ex10": (306.8763, 3.0e-1, (3.5e-1, 1.7e-5, 1.2e-5), 30),
    "ex10e": (278.8783, 2.1e-2, (1.9e-3, 8.1e-6, 4.5e-6), 30),
    "ex100": (876.8636, 4.8e2, (3.9e-1, 7.1e-5, 5.5e-5), 10),
    "himalayan": (0.1622, None, (1.3e-9, 2.0e-11), 30),
}
WEIGHTED = {"put": (0.859, "quadratic"), "ex10": (144.007, "ex10_weighted")}
WEIGHTED_RUNS = (("put", [1e5, 1e6, 1e7], 40), ("put", [1e8], 12), ("ex10", [1e5, 1e6, 1e7], 12))


def basis(name: str) -> Any:
    return build.component(compose("estimate", [f"proxy={name}"]), "proxy")


def estimates(problem: Any, measure: Any, estimator: Any, trials: int) -> np.ndarray:
    """With one seed, every estimator integrates over the same scenarios."""
    runs = (tr.estimate(problem, measure, estimator=estimator, budget=BUDGET, seed=seed) for seed in range(trials))
    return np.array([run.measures[0].estimate for run in runs])


def truths(case: str, measure: Any, trials: int) -> tuple[float, np.ndarray]:
    """The true value, and its integral over each trial's scenarios."""
    if case != "himalayan":
        same = estimates(experiment(case, "pricing=auto"), measure, tr.Regression(scenarios=FRESH), trials)
        return CASES[case]["excess_loss"][str(measure.threshold)], same
    # With no closed form, a long run of auto stands for the truth. Its proxy gives each integral's own error.
    problem = experiment(case)
    long = tr.estimate(problem, measure, estimator=tr.Auto(scenarios=2**20), budget=4e7, seed=10**6)
    print(f"| himalayan | reference: {caption(long.measures[0])} |")
    same = estimates(problem, measure, tr.SavedProxy(long.proxy, scenarios=FRESH), trials)
    return long.measures[0].estimate, long.measures[0].estimate + same - same.mean()


def table_rows(cases: Sequence[str]) -> Iterator[tuple[object, ...]]:
    for case in cases:
        threshold, delta_gamma, published, trials = TABLE_1[case]
        measure = tr.ExcessLoss(threshold)
        truth, same = truths(case, measure, trials)
        if delta_gamma is not None:
            ours = estimates(experiment(case, "pricing=auto"), measure, tr.DeltaGamma(scenarios=FRESH), 4)
            yield (
                case,
                "delta-gamma",
                scientific(delta_gamma),
                mse(ours - same[:4]),
                scientific(np.mean((ours - truth) ** 2)),
            )
        ways = [(f"basis {n}", paper, basis(f"{case}_{n}"), True) for n, paper in enumerate(published, start=1)]
        ways += [("basis 2, whole book", published[1], basis("ex10_2"), False)] * (case == "ex10")
        ways += [("default splines", None, None, True)] * (case != "himalayan")
        for label, paper, proxy, by_part in ways:
            # Basis 1's error is nearly all bias, which few trials show.
            count = trials // 3 if label == "basis 1" else trials
            ours = estimates(
                experiment(case), measure, tr.Regression(proxy=proxy, by_part=by_part, scenarios=FRESH), count
            )
            yield (
                case,
                label,
                scientific(paper) if paper else "",
                mse(ours - same[:count]),
                scientific(np.mean((ours - truth) ** 2)),
            )


def rate_rows() -> Iterator[tuple[object, ...]]:
    estimators = {f"basis {n}": tr.Regression(proxy=basis(f"barrier_{n}"), scenarios=2**14) for n in (1, 2, 3)}
    rows = study("barrier", [tr.ExcessLoss(0.3608)], estimators, [1e4, 1e5, 1e6], 100)
    for label in estimators:
        own = [row for row in rows if row.estimator == label]
        yield label, *(scientific(row.mse) for row in own), f"{own[0].rate:.2f} ± {own[0].rate_error:.2f}"


def weighted_rows(runs: Sequence[tuple[str, list[float], int]] = WEIGHTED_RUNS) -> Iterator[tuple[object, ...]]:
    for case, budgets, trials in runs:
        threshold, name = WEIGHTED[case]
        settings = {"proxy": basis(name), "by_part": False, "scenarios": 2**17}
        estimators = [tr.Regression(**settings), tr.Weighted(**settings)]
        rows = study(case, [tr.ExcessLoss(threshold)], estimators, budgets, trials)
        for plain, weighted in zip(rows[: len(budgets)], rows[len(budgets) :], strict=True):
            figures = (with_error(row.mse, row.mse_error) for row in (plain, weighted))
            yield case, scientific(plain.budget), *figures, f"{plain.mse / weighted.mse:.1f}"


def network_rows() -> Iterator[tuple[object, ...]]:
    problem = experiment("himalayan")
    recipes = {
        "the paper's basis 2": basis("himalayan_2"),
        "network, values": tr.Network(greeks=False),
        "network, values and Greeks": tr.Network(),
    }
    for label, recipe in recipes.items():
        # 1e5 samples train each, and far more than usual then judge it.
        proxies = [tr.train(problem, recipe, budget=1.25e5, seed=seed)[0] for seed in range(3)]
        reports = [tr.validate(proxy, problem, budget=2e7, seed=seed) for seed, proxy in enumerate(proxies)]
        yield label, *(with_error(report.mse, report.mse_error) for report in reports)


if __name__ == "__main__":
    parts = sys.argv[1:] or ["table", "rates", "weighted", "network"]
    if "table" in parts:
        cases = [case for case in TABLE_1 if case in parts] or list(TABLE_1)
        print_table(("case", "method", "paper", "ours, same scenarios", "ours, total"), table_rows(cases))
    if "rates" in parts:
        print_table(("barrier", "1e4", "1e5", "1e6", "rate"), rate_rows())
    if "weighted" in parts:
        print_table(("case", "budget", "`regression`", "`weighted`", "ratio"), weighted_rows())
    if "network" in parts:
        print_table(("himalayan", "seed 0", "seed 1", "seed 2"), network_rows())
