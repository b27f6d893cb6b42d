"""The slides on sequential sampling. Give `gaussian` or `put` for its table and rates, or `seconds` for the race."""

import math
import sys
from collections.abc import Iterator

import torch
from common import experiment, machine, print_table, study, with_error

import torchrisk as tr
from torchrisk.noise import Sobol, Stream
from torchrisk.reports.figures import scientific

BUDGET, TARGET = 4_000_000, 1e-8
THRESHOLDS = {"gaussian": 3.090232, "put": 1.390181}
# Scenarios and MSE of: m = n, n = k^(2/3), the best uniform split, adaptive, the best sequential.
SLIDES = {
    "gaussian": ((2000, 5.7e-7), (25_200, 1.2e-6), (7788, 2.5e-7), (30_628, 3.6e-8), (56_686, 2.5e-8)),
    "put": ((2000, 5.6e-7), (25_200, 8.2e-6), (2570, 4.8e-7), (14_384, 9.2e-8), (26_508, 4.7e-8)),
}
ONE_THREAD = tr.LocalEngine(1)


def table_rows(case: str) -> Iterator[tuple[object, ...]]:
    square, power, uniform, adaptive, sequential = SLIDES[case]
    ways = [
        ("`nested`, m = n", square, tr.Nested(scenarios=square[0]), 2000),
        ("`nested`, n = k^(2/3)", power, tr.Nested(scenarios=power[0]), 2000),
        ("`nested`, best split", uniform, tr.Nested(scenarios=uniform[0]), 2000),
        ("`nested`, own split", uniform, tr.Nested(), 2000),
        ("`adaptive`", adaptive, tr.Adaptive(), 400),
        ("`adaptive`, known variances", adaptive, tr.Adaptive(variances="known"), 400),
        ("`sequential`", sequential, tr.Sequential(scenarios=sequential[0]), 400),
        ("`sequential`, known variances", sequential, tr.Sequential(scenarios=sequential[0], variances="known"), 400),
    ]
    measure = tr.LossProbability(THRESHOLDS[case])
    for label, (scenarios, published), estimator, trials in ways:
        (row,) = study(case, [measure], [estimator], [BUDGET], trials, engine=ONE_THREAD)
        figures = with_error(row.mse, row.mse_error), f"{row.mse / published:.2f}", f"{row.coverage:.0%}"
        yield label, f"{scenarios:,}", scientific(published), *figures


def rate_rows(case: str) -> Iterator[tuple[object, ...]]:
    measure, budgets = tr.LossProbability(THRESHOLDS[case]), [1e6, 4e6, 1.6e7, 6.4e7]
    for estimator, theory, trials in (
        (tr.Nested(), -2 / 3, 400),
        (tr.Sequential(), -0.8, 100),
        (tr.Adaptive(), -0.8, 100),
    ):
        rows = study(case, [measure], [estimator], budgets, trials, engine=ONE_THREAD)
        rate = f"{rows[0].rate:.2f} ± {rows[0].rate_error:.2f}"
        yield case, f"`{estimator.name}`", *(scientific(row.mse) for row in rows), rate, f"{theory:.2f}"


def cheapest_uniform_split() -> tuple[int, int]:
    """The scenarios and inner samples that reach the target with fewest samples, by the exact loss and variance."""
    problem, count = experiment("put"), 2**22
    scenarios = problem.scenarios(count, Sobol(Stream(1), range(count)))
    gaps = experiment("put", "pricing=auto").known_loss(scenarios) - THRESHOLDS["put"]
    scores = (gaps / problem.inner_variances(scenarios).sqrt())[gaps > -0.3]
    splits = []
    for samples in range(4000, 20_000, 100):
        chance = float(torch.special.ndtr(scores * math.sqrt(samples)).sum()) / count
        if (room := TARGET - (chance - 0.001) ** 2) > 0:
            splits.append((math.ceil(chance * (1 - chance) / room), samples))
    return min(splits, key=math.prod)


def race_rows() -> Iterator[tuple[object, ...]]:
    measure, (scenarios, samples) = tr.LossProbability(THRESHOLDS["put"]), cheapest_uniform_split()
    ways = {
        f"`nested`, {scenarios:,} x {samples:,}": (tr.Nested(inner_samples=samples), scenarios * samples, 100),
        "`adaptive`": (tr.Adaptive(), 8e7, 200),
    }
    for label, (estimator, budget, trials) in ways.items():
        (row,) = study("put", [measure], [estimator], [budget], trials)
        yield label, scientific(budget), trials, with_error(row.mse, row.mse_error), f"{row.seconds:.2f}"


if __name__ == "__main__":
    for part in sys.argv[1:] or ["gaussian", "put", "seconds"]:
        if part == "seconds":
            print(machine())
            print_table(("estimator", "inner samples", "trials", "MSE", "seconds a run"), race_rows())
        else:
            print_table((part, "slides' scenarios", "slides", "ours", "ratio", "coverage"), table_rows(part))
            print_table(("case", "estimator", "1e6", "4e6", "1.6e7", "6.4e7", "rate", "theory"), rate_rows(part))
