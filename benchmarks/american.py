"""American and Bermudan prices of random contracts, against QuantLib's finite differences."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import machine, print_table
from peers.quantlib_grid import fine_price

import torchrisk as tr
from torchrisk.instruments import TYPES

CONTRACTS, ON_PATHS, SPOT, NODES = 200, 40, 100.0, 1200


def random_terms(name: str, generator: np.random.Generator) -> dict:
    """Two in three pay quarterly cash dividends, and the rest a yield."""
    vol, rate, share = generator.uniform([0.08, -0.02, 0], [0.8, 0.1, 0.02])
    exercises = 6 if "bermudan" in name else 0
    days = max(exercises, 1) * round(np.exp(generator.uniform(0, np.log(1095 / max(exercises, 1)))))
    strike = SPOT * np.exp(generator.uniform(-3, 3) * min(vol * (days / 365) ** 0.5, 0.4))
    paid = [(day, SPOT * share) for day in range(generator.integers(1, min(days, 91) + 1), days, 91)]
    # QuantLib exercises a Bermudan before a dividend of the same date.
    paid = [(day + (bool(exercises) and day % (days // exercises) == 0), amount) for day, amount in paid]
    income = (
        {"dividends": paid} if generator.random() < 2 / 3 and days > 6 * bool(exercises) else {"dividend": 4 * share}
    )
    sign = 1 if "call" in name else -1
    return {"sign": sign, "strike": strike, "days": days, "vol": vol, "rate": rate, "exercises": exercises} | income


def truth(terms: dict) -> float:
    return fine_price(spot=SPOT, nodes=NODES, **terms)


def ours(name: str, terms: dict, pricing: str) -> float:
    model = tr.GBM("A", spot=SPOT, vol=terms["vol"], rate=terms["rate"], dividend=terms.get("dividend", 0))
    model = model.with_dividends({"A": {day / 365: amount for day, amount in terms.get("dividends", ())}})
    more = {"exercises": terms["exercises"]} if terms["exercises"] else {}
    book = tr.Portfolio([tr.Position(TYPES[name]("A", strike=terms["strike"], expiry=terms["days"] / 365, **more))])
    return tr.PortfolioProblem(model, book, 1e-3, pricing=pricing, valuation_samples=2**16).value


def row(name: str) -> list[str]:
    generator = np.random.default_rng(0)
    contracts = [random_terms(name, generator) for _ in range(CONTRACTS)]
    with ProcessPoolExecutor() as pool:
        truths, cells = np.array(list(pool.map(truth, contracts))), [f"`{name}`"]
    for pricing, count in (("auto", CONTRACTS), ("simulate", ON_PATHS)):
        errors = ([ours(name, terms, pricing) for terms in contracts[:count]] - truths[:count]) / SPOT
        cells += [f"{np.abs(errors).mean():.5%}", f"{np.abs(errors).max():.4%}"]
    return cells


if __name__ == "__main__":
    print(machine())
    names = [name for name in TYPES if name.startswith(("american", "bermudan"))]
    print_table(["type", "grid, mean error", "worst", "paths, mean error", "worst"], map(row, names))
