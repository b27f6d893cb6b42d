"""Spreads a store's starting prices without simulating again: Jiang, Hong and Nelson, section 5.3."""

import dataclasses

import torch

from torchrisk.errors import InputError, number, one_of
from torchrisk.monitoring.matching import with_its_problem
from torchrisk.monitoring.paths import unit_book
from torchrisk.monitoring.starts import box
from torchrisk.monitoring.store import PathStore
from torchrisk.noise import Sobol, Stream
from torchrisk.pricing.known_pricer import KnownPricer
from torchrisk.simulation import PortfolioProblem


def perturb(
    store: PathStore, spread: float = 0.05, *, by: str = "scaling", problem: PortfolioProblem | None = None
) -> PathStore:
    """The store, had each path begun at a Sobol point within the share `spread` of today's prices.

    Prices follow `by` exact "scaling" (equation 15), or by their "derivative" (equation 16). Values follow their
    stored deltas, or with the book's `problem`, its closed forms and tables.
    """
    spread, assets = number("spread", spread, least=0, most=0.99), store.kinds.count("price")
    if store.info["spread"] != 0 or len(store.info["starts"]) > 1:
        raise InputError("only a store whose paths all begin at today's prices can be perturbed. Make it with spread=0")
    if "flag" in store.kinds or "number" in store.kinds:
        raise InputError(
            "a stored path cannot tell whether a barrier is touched, or what is fixed or paid, from another start. "
            "For this book, simulate the paths with the spread: paths.perturbation=direct"
        )
    if by == "scaling" and store.info.get("has_cash_dividends"):
        raise InputError("a path with a cash dividend does not scale with its start. Use paths.perturbation=derivative")
    if "delta" not in store.info["greeks"]:
        raise InputError("perturbation needs the store's deltas. Make it with delta among its greeks")
    if one_of("perturbation", by, ("scaling", "derivative")) == "derivative" and not store.derivatives.shape[1]:
        raise InputError("the store has no path derivatives. Make it with derivatives=True, or perturb by scaling")

    stream = Stream(store.info["seed"], ("starts",), device=store.states.device)
    shares = spread * box(assets, len(store), Sobol(stream, range(len(store))))
    prices = store.states[:, :assets]
    moves = prices * shares if by == "scaling" else store.derivatives * (store.today[:assets, None] * shares)
    states = torch.cat([(prices + moves).float(), store.states[:, assets:]], dim=1)

    deltas = [(row, member, legs[0]) for row, (member, name, legs) in enumerate(store.greek_rows) if name == "delta"]
    rows, members, legs = torch.tensor(deltas, dtype=torch.long, device=states.device).view(-1, 3).T
    values = store.values.index_add(1, members, (store.greeks[rows] * moves[-1, legs]).expand(2, -1, -1))
    if problem is not None:
        store, problem = with_its_problem(store, problem)
        layout = problem.layout
        targets = {member: place for place, member in enumerate(layout.known)}
        values[:, list(targets)] = KnownPricer(layout, targets, len(targets), unit_book(problem))(states[-1].double())
    return dataclasses.replace(store, states=states, values=values, info=store.info | {"spread": spread})
