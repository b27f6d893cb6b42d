"""Uniform nested sampling on the regression paper's examples, beside its Table 1 and beside theory.

python benchmarks/uniform.py [CASE ...]
"""

import math
import sys
from collections.abc import Iterator

import torch
from common import CASES, experiment, mse, print_table

import torchrisk as tr
from torchrisk.noise import Sobol, Stream
from torchrisk.reports.figures import scientific

BUDGET = 5_000_000

# Table 1 and Figures 2 to 6: the threshold, and the best uniform split's beta and MSE.
TABLE_1 = {
    "barrier": (0.3608, 0.076, 1.0e-5),
    "ex10": (306.8763, 0.357, 1.4e-2),
    "ex10e": (278.8783, 1.674, 1.4e-3),
    "ex100": (876.8636, 1.674, 1.5e-2),
    "himalayan": (0.1622, 1.0, 9.6e-10),
}


def predicted_mse(name: str, threshold: float, scenarios: int) -> float:
    """Bias squared plus variance, from the exact loss and normal noise of each scenario's inner variance."""
    problem, exact, samples = experiment(name), experiment(name, "pricing=auto"), BUDGET // scenarios
    states = problem.scenarios(2**19, Sobol(Stream(1), range(2**19)))
    excess = exact.known_loss(states) - threshold
    # Only scenarios near the tail matter, so only they need a variance.
    near = excess.argsort(descending=True)[: 2**17 if name == "barrier" else 2**15]
    blocks = enumerate(states[near].split(256))
    noise = torch.cat([problem.inner_losses(rows, 256, Stream(2, (n,)).noise()).var(dim=1) for n, rows in blocks])
    gap, deviation = excess[near], (noise / samples).sqrt().clamp(min=1e-12)
    chance, density = (
        torch.special.ndtr(gap / deviation),
        (-0.5 * (gap / deviation) ** 2).exp() / math.sqrt(2 * math.pi),
    )
    mean = float((gap * chance + deviation * density).sum()) / len(states)
    square = float(((gap**2 + deviation**2) * chance + gap * deviation * density).sum()) / len(states)
    return (mean - float(excess.relu().mean())) ** 2 + (square - mean**2) / scenarios


def nested_rows() -> Iterator[tuple[object, ...]]:
    for name in sys.argv[1:] or TABLE_1:
        threshold, beta, published = TABLE_1[name]
        problem, measure, is_exact = experiment(name), tr.ExcessLoss(threshold), name != "himalayan"
        if is_exact:
            truth = CASES[name]["excess_loss"][str(threshold)]
        else:
            truth = tr.estimate(problem, measure, estimator=tr.Auto(scenarios=2**20), budget=4e7).measures[0].estimate
        scenarios = round(beta * BUDGET ** (2 / 3))
        measured = (
            mse(
                [
                    tr.estimate(problem, measure, estimator=way, budget=BUDGET, seed=s).measures[0].estimate - truth
                    for s in range(100)
                ]
            )
            for way in (tr.Nested(scenarios=scenarios), tr.Nested())
        )
        yield (
            name,
            f"{scenarios:,}",
            scientific(published),
            scientific(predicted_mse(name, threshold, scenarios)) if is_exact else "",
            *measured,
        )


if __name__ == "__main__":
    print_table(("case", "scenarios", "paper", "theory", "`nested`, that split", "`nested`, own split"), nested_rows())
