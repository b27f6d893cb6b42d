"""What the benchmarks share: the experiments, their true values, and a way to print."""

import json
import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchrisk as tr
from torchrisk.cli import build
from torchrisk.cli.launch import compose
from torchrisk.reports.figures import scientific

CASES = json.loads((Path(__file__).parent.parent / "tests" / "data" / "cases.json").read_text())


def experiment(name: str, *overrides: str) -> Any:
    return build.problem(compose("estimate", [f"experiment={name}", "device=cpu", *overrides]), tr.LocalEngine())


def machine() -> str:
    info = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{match[1] if match else platform.processor()}, {os.cpu_count()} cores, torch {torch.__version__}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, each row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def with_error(value: float, error: float) -> str:
    return f"{scientific(value)} ± {scientific(error)}"


def mse(errors: Any) -> str:
    squares = np.square(errors)
    return with_error(squares.mean(), squares.std(ddof=1) / np.sqrt(len(squares)))


def study(
    case: str, measures: Any, estimators: Any, budgets: Any, trials: int, *overrides: str, **settings: Any
) -> Any:
    """A study's summary, against the case's exact loss."""
    exact = experiment(case, *overrides, "pricing=auto")
    reference = tr.estimate(exact, measures, estimator=tr.Regression(scenarios=2**24))
    settings |= {"estimators": estimators, "budgets": budgets, "trials": trials, "reference": reference}
    return tr.study(experiment(case, *overrides), measures, **settings).summary
