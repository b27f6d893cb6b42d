"""Giles and Haji-Ali's method. Give `accuracy`, `rates`, `gains` or `sizes`; or `fine` or `million`, which are long.

With `out=DIR` among the arguments, finished trials are kept there, and a later run goes on from them.
"""

import math
import resource
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import experiment, machine, print_table
from scipy.interpolate import CubicSpline

import torchrisk as tr
from torchrisk.noise import Noise
from torchrisk.proxies.parts import Part
from torchrisk.reports.figures import scientific

OUT = next((Path(word[4:]) for word in sys.argv if word.startswith("out=")), None)
ONE_THREAD = tr.LocalEngine(1)
QUANTILES = [tr.ValueAtRisk(0.99), tr.ExpectedShortfall(0.975)]
BOOK_TOLERANCE, BOOK_TRIALS = 0.2, 3


class TabulatedBook:
    """A large book's exact loss, which is a sum over its assets, from a spline through each one's closed forms."""

    parts: tuple[Part, ...] = ()

    def __init__(self, size: float, spread: float) -> None:
        book = tr.LargeBook(size, weight_spread=spread, pricing="auto", device="cpu")
        self.scenarios, spot = book.scenarios, book.model.spot
        self._today, self._splines = float(book.known_loss(spot[None])), []
        for asset, vol in enumerate(book.model.vol.tolist()):
            rows = spot.repeat(400 if size <= 1e3 else 48, 1)
            rows[:, asset] *= (torch.linspace(-1, 1, len(rows)) * (6 * vol * math.sqrt(0.02) + 0.003)).exp()
            self._splines.append(CubicSpline(rows[:, asset], book.known_loss(rows) - self._today))

    def known_loss(self, scenarios: torch.Tensor) -> torch.Tensor:
        changes = (spline(prices) for spline, prices in zip(self._splines, scenarios.T.numpy(), strict=True))
        return torch.from_numpy(self._today + sum(changes))

    def simulated_losses(self, scenarios: torch.Tensor, samples: int, noise: Noise) -> torch.Tensor:
        return scenarios.new_zeros(len(scenarios), samples)

    def inner_losses(self, scenarios: torch.Tensor, samples: int, noise: Noise) -> torch.Tensor:
        return self.known_loss(scenarios)[:, None].expand(-1, samples)

    def part_losses(self, scenarios: torch.Tensor, samples: int, noise: Noise) -> torch.Tensor:
        return scenarios.new_zeros(0, len(scenarios), samples)


def exactly(problem: Any, measures: Any, scenarios: int = 2**23) -> tr.Result:
    return tr.estimate(problem, measures, estimator=tr.Regression(scenarios=scenarios), engine=ONE_THREAD)


def one_percent(size: float, spread: float, scenarios: int = 2**20) -> tuple[tr.LossProbability, tr.Result]:
    """The probability of a loss beyond a large book's 99% point, and its true value."""
    exact = TabulatedBook(size, spread)
    measure = tr.LossProbability(float(f"{exactly(exact, QUANTILES[0], 2**18)['var'].estimate:.4g}"))
    return measure, exactly(exact, measure, scenarios)


def study(name: str, problem: Any, measures: Any, estimator: Any, tolerances: Any, **settings: Any) -> Any:
    out = OUT and OUT / name
    return tr.study(problem, measures, estimators=[estimator], tolerances=tolerances, out=out, **settings).summary


def accuracy_rows() -> Iterator[tuple[object, ...]]:
    for case, measures, tolerance in (
        ("quadratic", [tr.LossProbability(0.0804777)], 0.1),
        ("quadratic", QUANTILES, 0.05),
        ("put", [tr.LossProbability(1.390181)], 0.2),
        ("put", QUANTILES, 0.02),
    ):
        settings = {"reference": exactly(experiment(case, "pricing=auto"), measures), "engine": ONE_THREAD}
        rows = study(f"{case}_{tolerance}", experiment(case), measures, tr.Multilevel(), [tolerance], **settings)
        for measure, row in zip(measures, rows, strict=True):
            rmse = math.sqrt(row.mse)
            errors = (
                f"{rmse / row.truth:.2%} ± {row.mse_error / 2 / rmse / row.truth:.2%}",
                f"{row.bias / row.truth:.2%}",
            )
            shares = f"{row.met:.0%}", f"{row.coverage:.0%}"
            yield case, measure.label, f"{tolerance:.0%}", *errors, *shares, scientific(row.inner_samples)


RATE_TOLERANCES = [0.2, 0.1, 0.05, 0.025]


def rate_rows() -> Iterator[tuple[object, ...]]:
    measure, problem = tr.LossProbability(0.0804777), experiment("quadratic")
    settings = {"reference": exactly(experiment("quadratic", "pricing=auto"), measure), "engine": ONE_THREAD}
    for label, estimator in (("adaptive", tr.Multilevel()), ("fixed", tr.Multilevel(adaptive=False))):
        rows = study(label, problem, measure, estimator, RATE_TOLERANCES[:2], trials=20, **settings)
        rows += study(label, problem, measure, estimator, RATE_TOLERANCES[2:], trials=4, **settings)
        samples = np.array([row.inner_samples for row in rows])
        slope = np.polyfit(np.log(RATE_TOLERANCES), np.log(samples), 1)[0]
        # The theory's logarithm is that of the absolute error.
        flattened = samples / np.log(np.array(RATE_TOLERANCES) * rows[0].truth) ** 2
        without_logs = np.polyfit(np.log(RATE_TOLERANCES), np.log(flattened), 1)[0]
        rates = tr.estimate(problem, measure, estimator=estimator, tolerance=0.04, engine=ONE_THREAD).details["rates"][
            0
        ]
        yield (
            label,
            *map(scientific, samples),
            f"{slope:.2f}",
            f"{without_logs:.2f}",
            *(f"{x:.2f}" for x in rates.values()),
        )


def gain_rows() -> Iterator[tuple[object, ...]]:
    (measure, reference), book = one_percent(1e3, 3), experiment("large_book")
    three_routes = tr.LargeBook(routes={"closed_form": 0.3, "exact": 0.5, "milstein": 0.2}, device="cpu")
    full = None
    for label, problem, settings in (
        ("full method", book, {}),
        ("no subsampling", book, {"subsampling": "none"}),
        ("fixed counts", book, {"adaptive": False}),
        ("no antithetic coupling", book, {"antithetic": False}),
        ("mixed", book, {"subsampling": "mixed"}),
        ("stratified", book, {"subsampling": "stratified"}),
        ("a fifth by Milstein", three_routes, {}),
    ):
        estimator = tr.Multilevel(**{"subsampling": "random"} | settings)
        (row,) = study(label, problem, measure, estimator, [BOOK_TOLERANCE], reference=reference, trials=BOOK_TRIALS)
        full = full or row
        samples = scientific(row.inner_samples), f"{row.inner_samples / full.inner_samples:.2g}"
        seconds = f"{row.seconds:.1f}", f"{row.seconds / full.seconds:.2g}"
        yield label, *samples, *seconds, f"{math.sqrt(row.mse) / row.truth:.0%}"
    # This one is so dear that it runs once.
    estimator = tr.Multilevel(subsampling="random", control_variates=["shared_paths"])
    run = tr.estimate(book, measure, estimator=estimator, tolerance=BOOK_TOLERANCE)
    samples = scientific(run.cost.inner_samples), f"{run.cost.inner_samples / full.inner_samples:.2g}"
    seconds = f"{run.cost.seconds:.1f}", f"{run.cost.seconds / full.seconds:.2g}"
    yield "shared paths only", *samples, *seconds, f"{abs(run.measures[0].estimate / row.truth - 1):.0%}"


def control_rows() -> Iterator[tuple[object, ...]]:
    """A random sample's variance times its share of the budget, against that with all three control variates."""
    book, full = experiment("large_book"), None
    noise = tr.noise.Stream(1).noise()
    scenarios = book.scenarios(4096, noise)
    for controls in (None, ["shared_paths", "delta"], ["shared_paths", "antithetic"], ["shared_paths"], ["delta"], []):
        problem = tr.Subsampled(book, control_variates=controls)
        samples = torch.cat([problem.simulated_losses(block, 32, noise) for block in scenarios.split(256)])
        cost = float(samples.var(dim=1).mean()) * problem.sample_share
        full = full or cost
        yield ", ".join(problem.control_variates) or "none", f"{cost / full:.3g}"


def size_rows() -> Iterator[tuple[object, ...]]:
    tr.estimate(tr.LargeBook(100, device="cpu"), estimator=tr.Multilevel(), budget=1e4)
    for size, spread in ((size, spread) for spread in (0, 3) for size in (1e3, 1e4, 1e5)):
        measure, reference = one_percent(size, spread)
        started = time.perf_counter()
        book = tr.Subsampled(tr.LargeBook(size, weight_spread=spread, device="cpu"))
        set_up = time.perf_counter() - started
        settings = {"reference": reference, "trials": BOOK_TRIALS}
        (row,) = study(f"{size:g}_{spread}", book, measure, tr.Multilevel(), [BOOK_TOLERANCE], **settings)
        draws = row.inner_samples / book.sample_share * book.draws
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        figures = f"{set_up:.2f}", scientific(draws), f"{row.seconds:.1f}", f"{math.sqrt(row.mse) / row.truth:.0%}"
        yield spread, scientific(size), *figures, f"{memory:.2f}"


def whole_run(size: float, tolerance: float, engine: Any) -> tuple[object, ...]:
    """One run of the default method on a large book, beside the exact probability."""
    (measure, reference), started = one_percent(size, 3, 2**24), time.perf_counter()
    book = tr.LargeBook(size, device="cpu")
    run = tr.estimate(book, measure, estimator=tr.Multilevel(), tolerance=tolerance, engine=engine)
    figures = (f"{own.estimate:.4%} ({own.low:.4%} to {own.high:.4%})" for own in (*run.measures, *reference.measures))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    costs = scientific(run.cost.inner_samples), f"{time.perf_counter() - started:.0f}", f"{memory:.1f}"
    return scientific(size), f"{tolerance:.0%}", type(engine).__name__, *figures, *costs


if __name__ == "__main__":
    print(machine())
    for part in [word for word in sys.argv[1:] if "=" not in word] or ["accuracy", "rates", "gains", "sizes"]:
        if part == "accuracy":
            print_table(("case", "measure", "tolerance", "RMSE", "bias", "met", "coverage", "samples"), accuracy_rows())
        elif part == "rates":
            tolerances = (f"{100 * tolerance:g}%" for tolerance in RATE_TOLERANCES)
            print_table(("counts", *tolerances, "slope", "less logarithms", "alpha", "beta", "gamma"), rate_rows())
        elif part == "gains":
            print_table(("control variates", "variance x cost"), control_rows())
            print_table(("method", "samples", "ratio", "seconds", "ratio", "RMSE"), gain_rows())
        elif part in ("fine", "million"):
            header = "options", "tolerance", "engine", "estimate", "exact", "samples", "seconds", "peak GB so far"
            runs = [(1e6, 0.2, tr.LocalEngine()), (1e6, 0.2, tr.RayEngine())] if part == "million" else []
            print_table(header, (whole_run(*own) for own in runs or [(1e3, 0.02, ONE_THREAD)]))
        else:
            header = "weight spread", "options", "set-up, s", "draws", "sampling, s", "RMSE", "peak GB so far"
            print_table(header, size_rows())
