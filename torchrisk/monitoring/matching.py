"""Checks that a store is of a given book, whose sizes may have changed since."""

import dataclasses
import hashlib
from itertools import zip_longest

import torch

from torchrisk.errors import InputError
from torchrisk.instruments import Instrument
from torchrisk.instruments.base import stated_terms
from torchrisk.monitoring.store import PathStore
from torchrisk.simulation import PortfolioProblem
from torchrisk.simulation.transitions import Chain


def contract_name(instrument: Instrument) -> str:
    terms = (
        f"{name}={value:.10g}" if isinstance(value, float) else f"{name}={value!r}"
        for name, value in stated_terms(instrument).items()
    )
    return f"{type(instrument).__name__}({', '.join(terms)})"


def market_digest(problem: PortfolioProblem) -> str:
    """Changes with anything but the book that paths or their values depend on."""
    model = problem.model
    numbers = model.today, model.vol, model.drift, model.dividend, model.correlation.flatten()
    parts = [f"{value:.9g}" for value in (problem.horizon, model.rate, *torch.cat(numbers).tolist())]
    parts += [repr(model.dynamics), repr(model.factors), repr(problem.discount), *model.further_terms]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def matched(store: PathStore, problem: PortfolioProblem) -> PathStore:
    """The store with the sizes of the problem's positions, which must be the same contracts in the same order."""
    book = problem.portfolio
    for index, (stored, position) in enumerate(zip_longest(store.positions, book)):
        if position is None or stored is None or stored["contract"] != contract_name(position.instrument):
            place = "the book's end" if position is None else book.describe(index)
            raise InputError(
                f"{place}: the path store has {'no more positions' if stored is None else stored['contract']} there. "
                "Keep its contracts, order and asof, with a quantity of 0 for any that is closed, or train afresh"
            )
    if store.info["market"] != market_digest(problem) or store.factors != Chain(problem).factors:
        raise InputError("the path store is of another market, horizon or ids. Give the same ones, or train afresh")
    sizes = ({"quantity": position.quantity, "multiplier": position.multiplier} for position in book)
    positions = [stored | size for stored, size in zip(store.positions, sizes, strict=True)]
    return dataclasses.replace(store, positions=positions).to(problem.device)
