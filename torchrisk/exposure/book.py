"""A book as exposure sees it: its netting sets, its contracts on curves, and its contracts on prices."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchrisk.errors import InputError, listing
from torchrisk.instruments import Portfolio, Position
from torchrisk.instruments.european import CASH
from torchrisk.models import Model
from torchrisk.models.currencies import currencies_in, hull_white_of, with_hull_white_points, with_pairs
from torchrisk.models.stepping import with_terms
from torchrisk.pricing.curve_pricer import curve_values
from torchrisk.pricing.rate_options import NODES
from torchrisk.simulation import PortfolioProblem
from torchrisk.simulation.currencies import own_market
from torchrisk.simulation.preparation import understood

ALL = "all"


class Book:
    """`sets` [positions] numbers each one's netting set among the `names`. Those of new trades come after them."""

    def __init__(self, model: Model, portfolio: Portfolio, new_trades: Portfolio | None) -> None:
        model = _for_pricing(model)
        parts, self.count = [portfolio, *filter(None, [new_trades])], len(portfolio)
        if len(dates := {own.asof for own in parts} - {None}) > 1:
            raise InputError("the new trades are as of another date than the book. Give one asof")
        positions = [_settled(own, at, is_new) for is_new, own in enumerate(parts) for at in range(len(own))]
        self.whole = Portfolio(positions, asof=min(filter(None, dates), default=None))
        self.asof, self.warnings = self.whole.asof or model.asof, [text for own in parts for text in own.warnings]
        self._name_sets()
        self.model, whole = own_market(model, Portfolio(positions, asof=self.whole.asof, warnings=self.warnings))
        self.warnings = [*self.model.warnings, *whole.warnings]
        self.curve_members = list(whole.on_curves)
        self.price_members = [at for at in range(len(whole)) if at not in whole.on_curves]
        on_curves = dict.fromkeys(own for at in self.curve_members for own in whole.positions[at].instrument.currencies)
        paid = (own.instrument.paid_in for own in whole if own.instrument.paid_in)
        self.currencies = list(dict.fromkeys([*currencies_in(self.model), *on_curves, *paid])) or [""]
        points = with_hull_white_points(with_pairs(model, self.model.symbols), filter(None, self.currencies))
        kept = [
            name for name, own in zip(points.symbols, points.tenors, strict=True) if own and own[0] in self.currencies
        ]
        known = dict(zip(self.model.symbols, self.model.currencies, strict=True))
        self.model = points.subset([*self.model.symbols, *kept])
        self.model.currencies = tuple(map(known.get, self.model.symbols))
        self._given, self.values = model, np.zeros(len(whole))
        self.errors = np.zeros(len(whole))
        """How far a grid may have put each position's value off."""
        self.curves = self._curves() if self.curve_members else None
        self.problem: PortfolioProblem | None = None
        ends = [own.instrument.expiry for own in map(whole.positions.__getitem__, self.price_members)]
        flows = (x.times for own in self.curves or () for part in own.instrument.flows for x in part)
        self.payments = np.unique(np.concatenate([[own for own in ends if own < math.inf], *flows]))
        self.last = float(self.payments.max(initial=0))

    def price(self, horizon: float, **settings: Any) -> None:
        """Prepare the contracts on prices, whose holders may exercise them up to the `horizon`."""
        if self.price_members:
            model = copy.copy(self._given)
            model.hull_white, model.currencies = {}, self._asset_currencies(model)
            self.problem = PortfolioProblem(model, self._part(self.price_members), horizon, calendar=None, **settings)
            self.values[self.price_members] = self.problem.position_values.numpy()
            self.errors[self.price_members] = self.problem.position_grid_errors.abs().numpy()
            self.warnings += [text for text in self.problem.warnings if text not in model.warnings]
        self.warnings = list(dict.fromkeys([*self.warnings, *self._limits()]))

    def _asset_currencies(self, model: Model) -> tuple[str | None, ...]:
        known = dict(zip(self.model.symbols, self.model.currencies, strict=True))
        return tuple(known.get(symbol, own) for symbol, own in zip(model.symbols, model.currencies, strict=True))

    def _part(self, members: list[int]) -> Portfolio:
        return Portfolio(map(self.whole.positions.__getitem__, members), asof=self.whole.asof)

    def _curves(self) -> Portfolio:
        model, book, _ = understood(self._given, self._part(self.curve_members), 1.0, None, 1)
        alone = {own.instrument.symbol for own in book if len(own.instrument.currencies) == 1}
        if lacking := sorted(own for own in alone if hull_white_of(model, own) is None):
            raise InputError(
                f"the exposure of rates contracts in {listing(lacking)} needs their rates to move. Give "
                "model.rates.vol and model.rates.mean_reversion, or swaption_vols=FILE"
            )
        self.values[self.curve_members] = curve_values(model, book, range(len(book)), 0.0, model.today).numpy()
        if options := [at for at, own in enumerate(book) if own.instrument.flows.options]:
            members = np.array(self.curve_members)[options]
            coarse = curve_values(model, book, options, 0.0, model.today, NODES // 2).numpy()
            self.errors[members] = np.abs(coarse - self.values[members])
        self.warnings += book.warnings
        return book

    def _name_sets(self) -> None:
        """Where some positions name a set, one that does not is netted with nothing."""
        old = self.whole.positions[: self.count]
        usual = {own.netting_set or ALL for own in old}
        names = [own.netting_set or (min(usual) if len(usual) == 1 else "") for own in self.whole]
        if alone := [at for at, name in enumerate(names) if not name]:
            self.warnings.append(
                f"These name no netting set, so each is one by itself: {listing(map(self.whole.describe, alone))}."
            )
        names = [name or f"({self.whole.positions[at].id or at + 1} alone)" for at, name in enumerate(names)]
        self.names: list[str] = list(dict.fromkeys(names))
        if ALL in self.names and len(self.names) > 1:
            raise InputError(f"the name {ALL!r} is kept for the sum of the netting sets. Give that set another")
        self.grown = list(dict.fromkeys(map(self.names.index, names[self.count :])))
        """The sets that new trades join."""
        numbers = {name: at for at, name in enumerate(self.names)}
        added = [len(self.names) + self.grown.index(numbers[name]) for name in names[self.count :]]
        self.sets = np.array([*map(numbers.__getitem__, names[: self.count]), *added])

    def _limits(self) -> Iterator[str]:
        model, has_rates = (
            self.model,
            any((own := hull_white_of(self.model, name)) and own.vol for name in self.currencies),
        )
        if self.problem is not None and not model.is_lognormal and (has_rates or len(self.currencies) > 1):
            raise InputError("exposure moves short rates and currencies together with GBM prices alone. Use model=gbm")
        if any(own and own.is_local for own in model.dynamics):
            yield "Local vol prices the contracts, but the paths to each date are GBM's."
        if self.problem is not None and has_rates:
            yield "Contracts on prices are valued on today's curves at every date, although rates move along the paths."
        if lacking := [own for own in self.currencies if own and not model.has_curve(own)]:
            yield f"No rate was given for {listing(lacking)}, so it is that of {model.currency}. Give its own."
        if len(self.currencies) > 1 and (still := [own for own in self.currencies if not hull_white_of(model, own)]):
            yield f"The rates of {listing(still)} are held still. model.rates.vol moves them."
        has_history = len({own[0] for own in model.tenors if own}) < sum(map(bool, model.tenors))
        if has_rates and model.rate_correlation is None and len(model.symbols) > 1 and not has_history:
            yield "Short rates are independent of each other and of prices. model.rates.correlation ties them together."
        if self.curves is not None and has_rates:
            yield "Each curve moves by one factor, so no figure has the risk of its slope or shape."


def _for_pricing(model: Model) -> Model:
    """With no law of scenarios and no moving vols, which are of the real world."""
    result = copy.copy(model)
    result.law, result.law_moves_vols, result.vol_of_vol = None, False, torch.zeros_like(model.vol)
    if model.law is not None or model.vol_columns:
        result.warnings = (
            *(text for text in model.warnings if not text.startswith("The scenarios are made")),
            "Exposure takes risk-neutral paths with still implied vols, so the model's own scenarios play no part.",
        )
    return result


def _settled(portfolio: Portfolio, at: int, is_new: int) -> Position:
    """What an option delivers is paid for at once, so nothing is owed on it."""
    position = portfolio.positions[at]
    item = (
        with_terms(position.instrument, {"settlement": CASH})
        if position.instrument.may_deliver
        else position.instrument
    )
    origin = "new " * bool(is_new and not position.origin) + portfolio.describe(at)
    return (
        position
        if item is position.instrument and position.origin
        else replace(position, instrument=item, origin=origin)
    )
