"""Both estimators under pricing=simulate, beside their papers. Takes about 15 minutes on two cores."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from common import CASES, experiment, print_table, short

import torchrisk as tr

BUDGET = 5_000_000
FRESH_SCENARIOS = 2**20

# Broadie, Du and Moallemi, Table 1 and Figures 2 to 6: the threshold, the best uniform split's
# beta and its MSE, the MSE of basis 2. Then our number of regression trials.
TABLE_1 = {
    "barrier": (0.3608, 0.076, 1.0e-5, 7.7e-8, 100),
    "ex10": (306.8763, 0.357, 1.4e-2, 1.7e-5, 50),
    "ex10e": (278.8783, 1.674, 1.4e-3, 8.1e-6, 50),
    "ex100": (876.8636, 1.674, 1.5e-2, 7.1e-5, 16),
}


def mse(errors: Sequence[float]) -> str:
    squares = np.square(errors)
    return f"{short(squares.mean())} ± {short(squares.std(ddof=1) / math.sqrt(len(squares)))}"


def nested_rows() -> Iterator[tuple[object, ...]]:
    for name, (threshold, beta, published, *_) in TABLE_1.items():
        problem, truth = experiment(name), CASES[name]["excess_loss"][str(threshold)]
        estimator = tr.Nested(scenarios=round(beta * BUDGET ** (2 / 3)))
        runs = [
            tr.estimate(problem, tr.ExcessLoss(threshold), estimator=estimator, budget=BUDGET, seed=s)
            for s in range(100)
        ]
        yield (
            name,
            f"{estimator.scenarios:,}",
            short(published),
            mse([run.measures[0].estimate - truth for run in runs]),
        )


def regression_rows() -> Iterator[tuple[object, ...]]:
    estimator = tr.Regression(scenarios=FRESH_SCENARIOS)
    for name, (threshold, _, _, published, trials) in TABLE_1.items():
        truth, measure = CASES[name]["excess_loss"][str(threshold)], tr.ExcessLoss(threshold)
        # With one seed, the proxy and the exact loss are integrated over the same scenarios.
        fitted, exact = (
            [
                tr.estimate(problem, measure, estimator=estimator, budget=BUDGET, seed=s).measures[0]
                for s in range(trials)
            ]
            for problem in (experiment(name), experiment(name, "pricing=auto"))
        )
        common = mse([ours.estimate - theirs.estimate for ours, theirs in zip(fitted, exact, strict=True)])
        covered = sum(item.low <= truth <= item.high for item in fitted)
        yield name, short(published), common, mse([item.estimate - truth for item in fitted]), f"{covered} of {trials}"


if __name__ == "__main__":
    print_table(("case", "scenarios", "paper", "`nested`"), nested_rows())
    print_table(
        ("case", "paper, basis 2", "`regression`, same scenarios", "total", "intervals that cover"), regression_rows()
    )
