"""Gordy and Juneja's Gaussian example: three estimators' biases, and the best inner count as the book grows."""

import math
import statistics
from collections.abc import Iterator

from common import experiment, print_table, study, with_error
from scipy import stats

import torchrisk as tr
from torchrisk.reports.figures import scientific

THRESHOLD, SCENARIOS, TRIALS = 2.428778, 2_000_000, 100
PROBABILITY = tr.LossProbability(THRESHOLD)


def bias_rows() -> Iterator[tuple[object, ...]]:
    measures = [PROBABILITY, tr.ValueAtRisk(0.99), tr.ExpectedShortfall(0.99)]
    estimators = {"nested": tr.Nested(inner_samples=32), "jackknife": tr.Jackknife(inner_samples=32)}
    rows = study("gordy_juneja", measures, estimators, [32 * SCENARIOS], TRIALS)
    dynamic = tr.Dynamic(inner_samples=32, first_share=1 / 32, margin=1.044)
    rows += study("gordy_juneja", [PROBABILITY], [dynamic], [6.24 * SCENARIOS], TRIALS)
    published = {
        ("nested", "prob_loss"): 9.04,
        ("jackknife", "prob_loss"): -0.29,
        ("dynamic", "prob_loss"): -0.40,
        ("nested", "var"): 0.0346,
        ("nested", "es"): 0.0396,
    }
    problem = experiment("gordy_juneja")
    reported = tr.estimate(problem, measures, estimator=estimators["nested"], budget=32 * SCENARIOS)
    for row in sorted(rows, key=lambda row: row.name != "prob_loss"):
        unit, digits, name = (1e4, 2, "probability, bp") if row.name == "prob_loss" else (1, 4, row.name)
        own = f"{unit * reported[row.name].bias:.{digits}f}" if row.estimator == "nested" else ""
        ours = f"{unit * row.bias:z.{digits}f} ± {unit * row.bias_error:.{digits}f}"
        yield f"`{row.estimator}`", name, published.get((row.estimator, row.name), ""), ours, own
    samples = tr.estimate(problem, PROBABILITY, estimator=dynamic, budget=1e8).details["mean_inner_samples"]
    yield "`dynamic`", "samples a scenario", 6.24, f"{samples:.2f}", ""


def size_rows(budget: int = 2**16) -> Iterator[tuple[object, ...]]:
    """The budget counts samples of the whole book, so its work grows with the book, as in the paper."""
    for positions, published in ((100, "about 23"), (300, "under 6"), (1000, "under 2"), (10_000, "")):
        deviation = math.sqrt(1 + 9 / positions)
        measure = tr.LossProbability(deviation * stats.norm.ppf(0.99))
        chances = {
            n: stats.norm.sf(measure.threshold / math.sqrt(deviation**2 + 100 / positions / n)) for n in range(1, 99)
        }
        least, best = min(
            ((chance - 0.01) ** 2 + chance * (1 - chance) * n / budget, n) for n, chance in chances.items()
        )
        problem = tr.GordyJunejaProblem(positions, device="cpu")
        runs = [tr.estimate(problem, measure, estimator=tr.Nested(), budget=budget, seed=s) for s in range(1000)]
        squares = [(run.measures[0].estimate - 0.01) ** 2 for run in runs]
        mse = with_error(statistics.fmean(squares), statistics.stdev(squares) / math.sqrt(len(runs)))
        chosen = statistics.median(run.details["inner_samples"] for run in runs)
        yield f"{positions:,}", published, best, f"{chosen:g}", scientific(least), mse


if __name__ == "__main__":
    print_table(("estimator", "measure", "paper", "measured", "reported by one run"), bias_rows())
    print_table(("positions", "paper", "exact best", "pilot's median", "least MSE", "MSE with the pilot"), size_rows())
