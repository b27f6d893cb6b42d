"""A book as release 0.1 understood it, for the path stores and proxies that were saved then.

That release settled every option in cash, took listed options as European, had no calendar, and fitted prices in
another way.
"""

import copy
from dataclasses import replace
from typing import Any

from torchrisk.instruments import Portfolio, Position
from torchrisk.instruments.european import CASH
from torchrisk.models import Model
from torchrisk.simulation.engine import LocalEngine
from torchrisk.simulation.portfolio_problem import PortfolioProblem

WARNING = (
    "{} is of this book as release 0.1 read it, and so are these figures: exercise pays cash, which can undo a hedge, "
    "listed options are European unless they say otherwise, trading days have no calendar, fitted correlations are "
    "shrunk, and no yield is read from prices. Train afresh."
)


def as_first_released(problem: object) -> list[PortfolioProblem]:
    """The ways in which that release may have read the problem, where they differ from it: by its `listed_style`."""
    if not isinstance(problem, PortfolioProblem) or any(problem.model.schedules):
        return []
    model, book, horizon, samples = problem.given
    earlier = _as_fitted_then(model)
    is_physical = any(getattr(position.instrument, "settlement", CASH) != CASH for position in book)
    styles = [True, False] if any(position.is_style_assumed for position in book) else [False]
    settings = {name: getattr(problem, name) for name in ("pricing", "repricing", "discount", "device", "dtype")}
    return [
        PortfolioProblem(
            earlier,
            Portfolio((_as_then(position, european) for position in book), asof=book.asof, warnings=book.warnings),
            float(horizon),
            valuation_samples=samples,
            engine=LocalEngine(problem.threads),
            **settings,
        )
        for european in styles
        if is_physical or european or problem.model.clock is not None or earlier is not model
    ]


def _as_fitted_then(model: Model) -> Model:
    if model.first_release.fit is None:
        return model
    fit, earlier = model.first_release.fit(), copy.copy(model)
    places = list(map(fit.index, model.symbols))
    earlier.vol, earlier.drift, earlier.dividend = (values[places] for values in (fit.vol, fit.drift, fit.dividend))
    earlier.correlation, earlier.shown_yields = fit.correlation[places][:, places], 0 * model.shown_yields
    return earlier


def _as_then(position: Position, is_european: bool) -> Position:
    item: Any = position.instrument
    if is_european and position.is_style_assumed and item.has_exercise_boundary:
        item = item.as_european()
    return replace(position, instrument=replace(item, settlement=CASH) if item.may_deliver else item)
