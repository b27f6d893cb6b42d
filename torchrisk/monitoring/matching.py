"""Checks that a store is of a given book, whose sizes may have changed since."""

import contextlib
import dataclasses
import hashlib
import math
import re
from itertools import zip_longest

import torch

from torchrisk.errors import InputError
from torchrisk.instruments import Instrument
from torchrisk.instruments.base import stated_terms
from torchrisk.monitoring.store import PathStore
from torchrisk.simulation import PortfolioProblem
from torchrisk.simulation.first_release import WARNING, as_first_released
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
    if model.law is not None:
        parts.append(re.sub(r" at 0x\w+", "", repr(model.law)))
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def with_its_problem(store: PathStore, problem: PortfolioProblem) -> tuple[PathStore, PortfolioProblem]:
    """The `matched` store and the problem, which is read as release 0.1 did if only then the store is of it."""
    try:
        return matched(store, problem), problem
    except InputError:
        for earlier in as_first_released(problem) if "calendar" not in store.info else ():
            with contextlib.suppress(InputError):
                warnings = list(dict.fromkeys([*store.info["warnings"], WARNING.format("The path store")]))
                return dataclasses.replace(matched(store, earlier), info=store.info | {"warnings": warnings}), earlier
        raise


def _is_same(stored: str, instrument: Instrument, is_old: bool) -> bool:
    """Release 0.1 found an American's vol from its price on paths, so it differs a little from the grid's."""
    if stored == contract_name(instrument):
        return True
    match = re.search(r"implied_vol=([\d.e-]+)", stored) if is_old else None
    if not (
        match and instrument.pays_early and math.isclose(float(match[1]), instrument.implied_vol or 0, rel_tol=0.01)
    ):
        return False
    return stored.replace(match[0], f"implied_vol={instrument.implied_vol:.10g}") == contract_name(instrument)


def matched(store: PathStore, problem: PortfolioProblem) -> PathStore:
    """The store with the sizes of the problem's positions, which must be the same contracts in the same order."""
    book, is_old = problem.portfolio, "calendar" not in store.info
    for index, (stored, position) in enumerate(zip_longest(store.positions, book)):
        if position is None or stored is None or not _is_same(stored["contract"], position.instrument, is_old):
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
