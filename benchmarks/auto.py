"""The accuracy, coverage and speed of `auto`: python benchmarks/auto.py accuracy|coverage|books|speed|job

Every trial of the first three is kept in runs/auto-benchmark, so a run that is stopped goes on where it was.
Any change to the package, its configs or the benchmarks starts afresh.
"""

import functools
import hashlib
import json
import statistics
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from common import CASES, experiment, machine, mse, print_table
from random_books import random_book

import torchrisk as tr
from torchrisk.reports.figures import caption, scientific

ROOT = Path(__file__).parent.parent
SOURCE = b"".join(
    path.read_bytes()
    for folder in ("torchrisk", "conf", "benchmarks")
    for path in sorted((ROOT / folder).rglob("*"))
    if path.suffix in (".py", ".yaml")
)
FOLDER = Path("runs/auto-benchmark", hashlib.sha256(SOURCE).hexdigest()[:12])
ONE_THREAD = tr.LocalEngine(1)
WAYS = {"splines": tr.Auto(), "quadratic": tr.Auto(proxy=tr.Polynomials(2) + tr.CrossTerms(2))}
NAMES = "VaR 99%", "ES 97.5%", "probability", "excess loss"
BOOKS, SEEDS, TRIALS = 20, 200, 30
BEST_PUBLISHED = {
    "gaussian": 2.5e-8,
    "put": 4.7e-8,
    "barrier": 3.1e-8,
    "ex10": 1.2e-5,
    "ex10e": 4.5e-6,
    "ex100": 5.5e-5,
}


def trials(name: str, problem: Callable[[], Any], measures: Sequence[Any], count: int, **settings: Any) -> np.ndarray:
    """Estimates with their intervals [3, seeds, measures]."""
    path = FOLDER / f"{name}.jsonl"
    FOLDER.mkdir(parents=True, exist_ok=True)
    rows = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    problem = functools.cache(problem)
    for seed in range(len(rows), count):
        # Each study has seeds of its own, so that its rows are independent of the others'.
        own = int.from_bytes(name.encode()) % 10**6 * 1000 + seed
        result = tr.estimate(problem(), measures, seed=own, engine=ONE_THREAD, **settings)
        rows.append([(item.estimate, item.low, item.high) for item in result.measures])
        with path.open("a") as file:
            file.write(json.dumps(rows[-1]) + "\n")
    return np.array(rows[:count]).transpose(2, 0, 1)


def four_measures(case: str) -> dict[Any, float]:
    known, threshold = CASES[case], list(CASES[case]["prob_loss"])[-1]
    return {
        tr.ValueAtRisk(0.99): known["var"]["0.99"],
        tr.ExpectedShortfall(0.975): known["es"]["0.975"],
        tr.LossProbability(float(threshold)): known["prob_loss"][threshold],
        tr.ExcessLoss(float(threshold)): known["excess_loss"][threshold],
    }


def accuracy() -> None:
    def rows() -> Iterator[Sequence[object]]:
        for case, paper in BEST_PUBLISHED.items():
            is_probability = case in ("gaussian", "put")
            measure, truth = list(four_measures(case).items())[2 if is_probability else 3]
            budget = 4e6 if is_probability else 5e6
            found = trials(f"mse-{case}", functools.partial(experiment, case), [measure], TRIALS, budget=budget)
            yield case, measure.name, *beside(paper, found, truth)

    def beside(paper: float, found: np.ndarray, truth: float) -> list[str]:
        errors, covered = found[0, :, 0] - truth, judged(found, [truth])[0][0]
        gain = paper / np.square(errors).mean()
        return [scientific(paper), mse(errors), f"{gain:,.0f}", f"{covered * TRIALS:.0f} of {TRIALS}"]

    print_table(("case", "measure", "paper's MSE", "`auto`", "times less", "covered"), rows())
    # With no exact answer, longer runs stand for it. All share one value today, whose error is left out.
    problem, measures = functools.partial(experiment, "himalayan"), [tr.ExcessLoss(0.1622)]
    long = trials("himalayan-long", problem, measures, 6, estimator=tr.Auto(scenarios=2**20), budget=4e7)[0]
    print(f"\nhimalayan: {long.mean():.5g} ± {long.std(ddof=1) / np.sqrt(len(long)):.1g}")
    print(*beside(2.0e-11, trials("himalayan-auto", problem, measures, TRIALS, budget=5e6), long.mean()), sep=" | ")


def judged(found: np.ndarray, truths: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """For each measure, the share of intervals that cover, and their mean half-width in RMSEs."""
    estimates, lows, highs = found
    errors = np.sqrt(np.square(estimates - truths).mean(axis=0))
    return ((lows <= truths) & (truths <= highs)).mean(axis=0), (highs - lows).mean(axis=0) / 2 / (errors + 1e-300)


def cells(covered: np.ndarray, widths: np.ndarray) -> list[str]:
    return [f"{share:.1%}, {width:.1f}" for share, width in zip(covered, widths, strict=True)]


def coverage() -> None:
    """The next arguments, if any, are the seeds at the larger budget: for ex100, and for the other cases."""
    dear, cheap = map(int, sys.argv[2:] or (SEEDS, SEEDS))

    def rows() -> Iterator[Sequence[object]]:
        for budget in (1e5, 1e6)[: 1 + bool(cheap)]:
            for case in ("gaussian", "put", "barrier", "ex10", "ex10e", "ex100"):
                known, count = four_measures(case), SEEDS if budget < 1e6 else dear if case == "ex100" else cheap
                for way, estimator in WAYS.items():
                    name, problem = f"cover-{case}-{way}-{budget:.0f}", functools.partial(experiment, case)
                    found = trials(name, problem, list(known), count, estimator=estimator, budget=budget)
                    yield case, way, scientific(budget), count, *cells(*judged(found, list(known.values())))

    def atoms() -> Iterator[Sequence[object]]:
        # Where all three options are knocked out, the loss is the book's value today.
        problem, atom = functools.partial(experiment, "barrier"), experiment("barrier").value
        for budget, count in ((1e5, SEEDS), (1e6, cheap))[: 1 + bool(cheap)]:
            for way, estimator in WAYS.items():
                name = f"atom-{way}-{budget:.0f}"
                _, lows, highs = trials(
                    name, problem, [tr.ValueAtRisk(0.999)], count, estimator=estimator, budget=budget
                )
                covered = ((lows <= atom) & (atom <= highs)).mean()
                yield way, scientific(budget), count, f"{covered:.1%}", scientific((highs - lows).mean() / 2)

    print_table(("basis", "budget", "seeds", "VaR 99.9% at the atom: covered", "mean half-width"), atoms())
    print_table(("case", "basis", "budget", "seeds", *NAMES), rows())


def book_truths(seed: int) -> dict[Any, float]:
    """From the book's closed forms. The threshold is a little below the 98.5% point, which may be an atom."""

    def exact() -> tr.PortfolioProblem:
        return tr.PortfolioProblem(*random_book(seed))

    point = trials(f"book{seed}-point", exact, [tr.ValueAtRisk(0.985)], 1, budget=1e5)[0].item()
    threshold = point - abs(point) / 100
    measures = [
        tr.ValueAtRisk(0.99),
        tr.ExpectedShortfall(0.975),
        tr.LossProbability(threshold),
        tr.ExcessLoss(threshold),
    ]
    return dict(zip(measures, trials(f"book{seed}-exact", exact, measures, 1, budget=2**22)[0, 0], strict=True))


def books() -> None:
    def rows() -> Iterator[Sequence[object]]:
        # The first hundred books served to develop the estimators.
        seeds = range(100, 100 + BOOKS)
        for budget in (1e5, 1e6):
            for way, estimator in WAYS.items():
                each = []
                for seed in seeds:
                    known, name = book_truths(seed), f"book{seed}-{way}-{budget:.0f}"
                    problem = functools.partial(tr.PortfolioProblem, *random_book(seed), pricing="simulate")
                    found = trials(name, problem, list(known), SEEDS // BOOKS, estimator=estimator, budget=budget)
                    each.append(judged(found, list(known.values())))
                covered, widths = np.array(each).transpose(1, 0, 2)
                yield way, scientific(budget), *cells(covered.mean(axis=0), np.median(widths, axis=0))

    print_table(("basis", "budget", *NAMES), rows())


def speed() -> None:
    """Seconds to a 1% RMSE on ex10's excess loss."""
    problem, (measure, truth) = experiment("ex10"), list(four_measures("ex10").items())[3]
    target = (truth / 100) ** 2
    print(machine())
    for budget in (1e5, 2e5, 4e5, 8e5):
        runs = [tr.estimate(problem, measure, budget=budget, seed=seed) for seed in range(60)]
        error = np.mean([(run.measures[0].estimate - truth) ** 2 for run in runs])
        seconds = statistics.median(run.cost.seconds for run in runs)
        print(f"auto: budget {budget:g}, RMSE {error**0.5 / truth:.2%}, {seconds:.3f} s")
        if error <= target:
            break
    # Nested's MSE is (bias / m)^2 + variance / n. Both constants are measured, and the best split follows from them.
    squares = tr.Expectation(lambda losses: measure.integrand(losses) ** 2)
    variance = tr.estimate(experiment("ex10", "pricing=auto"), squares).measures[0].estimate - truth**2
    nested = tr.estimate(problem, measure, estimator=tr.Nested(inner_samples=512), budget=2**30)
    bias, each = (nested.measures[0].estimate - truth) * 512, nested.cost.seconds / nested.cost.inner_samples
    samples, scenarios = bias * (3 / target) ** 0.5, 1.5 * variance / target
    print(f"nested: bias {bias:.1f} / m, variance {variance:.1f} / n, {1e9 * each:.1f} ns a sample")
    needed = samples * scenarios * each
    print(f"best split {scenarios:.2g} x {samples:.0f}: {needed:.0f} s, extrapolated, {needed / seconds:,.0f} times")


def job() -> None:
    """The main job on a file of prices, which is the next argument, against a long nested run."""
    prices = tr.read_prices(sys.argv[2])
    book = tr.read_positions(Path(__file__).parent.parent / "tests" / "data" / "book.csv", asof=prices.asof)
    problem = tr.PortfolioProblem(tr.calibrate(prices, symbols=book.symbols, rate=0.04), book, horizon="10d")
    runs = [tr.estimate(problem, tolerance=0.005, seed=seed) for seed in range(5)]
    runs.append(tr.estimate(problem, estimator=tr.Jackknife(inner_samples=512), budget=2**30))
    for run in runs:
        print(run.estimator, *map(caption, run.measures), run.cost, sep="; ")


if __name__ == "__main__":
    {function.__name__: function for function in (accuracy, coverage, books, speed, job)}[sys.argv[1]]()
