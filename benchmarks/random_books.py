"""Every estimator's intervals on random books that have an exact loss, with every option simulated."""

import numpy as np
from common import print_table

import torchrisk as tr
from torchrisk.instruments import TYPES
from torchrisk.tables.terms import contract_terms

# The first hundred books served to develop the estimators.
BOOKS, BUDGET = range(100, 300), 1e6
NAMES = [name for name in TYPES if name.startswith(("share", "call", "put", "digital", "exchange", "down", "up"))]


def random_book(seed: int) -> tuple[tr.GBM, tr.Portfolio, float]:
    """Up to 5 assets and 12 positions, some of which expire before the horizon or just after it."""
    rng = np.random.default_rng(seed)
    symbols, horizon = [f"S{index}" for index in range(rng.integers(2, 6))], float(rng.choice([1, 5, 10, 63])) / 252
    spots, vols = np.exp(rng.uniform(1, 7, len(symbols))), rng.uniform(0.1, 0.7, len(symbols))
    model = tr.GBM(symbols, spot=spots, vol=vols, rate=0.04, dividend=0.01, correlation=rng.uniform(0, 0.8))
    positions = []
    for name in rng.choice(NAMES, rng.integers(1, 13)):
        asset, expiry = rng.integers(len(symbols)), horizon * np.exp(rng.uniform(-0.5, 3))
        reach = vols[asset] * np.sqrt(expiry)
        terms = {
            "expiry": expiry,
            "strike": spots[asset] * np.exp(reach * rng.normal(0, 0.6)),
            "barrier": spots[asset] * np.exp(reach * rng.uniform(0.2, 1.5) * (-1 if "down" in name else 1)),
            "payout": spots[asset] * reach,
        }
        symbol = f"{symbols[asset]}|{symbols[asset - 1]}" if name == "exchange" else symbols[asset]
        contract = TYPES[name](symbol, **{key: terms[key] for key in terms if key in contract_terms(TYPES[name])})
        positions.append(tr.Position(contract, 1e4 * rng.normal() / spots[asset]))
    return model, tr.Portfolio(positions), horizon


def main() -> None:
    var, es = tr.ValueAtRisk(0.99), tr.ExpectedShortfall(0.975)
    ways = [(way, [var, es]) for way in (tr.Regression(), tr.Nested(), tr.Jackknife(), tr.Dynamic())] + [
        (tr.Adaptive(), [var])
    ]
    outcomes: dict[tuple[str, str], list[tuple[bool, float]]] = {}
    for seed in BOOKS:
        exact = tr.estimate(tr.PortfolioProblem(*random_book(seed)), budget=2**19, seed=1000 + seed)
        problem = tr.PortfolioProblem(*random_book(seed), pricing="simulate")
        for estimator, measures in ways:
            for item in tr.estimate(problem, measures, estimator=estimator, budget=BUDGET, seed=seed).measures:
                truth = exact[item.name].estimate
                # At an atom the interval is a point, which float32 reaches only to its rounding.
                covers = item.low - 1e-6 * abs(truth) <= truth <= item.high + 1e-6 * abs(truth)
                # A loss of exactly zero has no relative error.
                error = abs(item.estimate / truth - 1) if truth else np.nan
                outcomes.setdefault((estimator.name, item.label), []).append((covers, error))
    rows = []
    for (name, label), pairs in outcomes.items():
        covered, errors = np.array(pairs).T
        rows.append(
            (f"`{name}`", label, f"{covered.mean():.1%}", f"{np.nanmedian(errors):.2%}", f"{np.nanmax(errors):.1%}")
        )
    print_table(("estimator", "measure", "intervals that cover", "median error", "worst error"), rows)


if __name__ == "__main__":
    main()
