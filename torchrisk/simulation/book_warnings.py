"""What a user should know of how a book is valued, where it changes the answer."""

import math
import statistics
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

from torchrisk.errors import listing
from torchrisk.instruments import Portfolio
from torchrisk.instruments.european import PHYSICAL
from torchrisk.models import Model
from torchrisk.models.base import MONEYNESS
from torchrisk.models.currencies import exchange_rate, seen_by
from torchrisk.models.historical import FilteredDays
from torchrisk.times import date_at

_QUARTER, _MISSED = 0.25, 1.25
_MATERIAL = 0.02


def book_warnings(model: Model, portfolio: Portfolio) -> Iterator[str]:
    if model.asof and portfolio.asof and model.asof != portfolio.asof:
        yield f"The market is as of {model.asof}, but expiries are counted from {portfolio.asof}."
    items = list(enumerate(position.instrument for position in portfolio))
    if stepped := [
        portfolio.describe(index)
        for index, item in (() if model.is_lognormal else items)
        if item.watched_sides() and any(model.dynamics_of(item.symbols))
    ]:
        yield (
            f"Barriers on assets that are not GBM are watched in steps, in: {listing(stepped)}. No interval covers the "
            f"steps' error, which can be 3% of a value. To see it, raise model.steps_per_year from "
            f"{model.steps_per_year:g}."
        )
    if local := [repr(name) for name, own in zip(model.symbols, model.dynamics, strict=True) if own and own.is_local]:
        yield (
            f"The local vol of {listing(local)} is a guess beyond the strikes and expiries that are quoted, and its "
            "paths take steps, which can put a short option off by 1%. No interval covers either."
        )
    if model.sticky == MONEYNESS or model.law_moves_vols:
        yield from _vol_warnings(model, portfolio)
    policies = {index: item.policy for index, item in items if item.policy is not None and item.policy.is_regressed}
    gaps = {index: own.gap * portfolio.positions[index].units for index, own in policies.items() if own.gap is not None}
    if gaps:
        rows = (f"{portfolio.describe(index)} ({float(f'{gap:.2g}'):+,.12g})" for index, gap in gaps.items())
        yield (
            "Early exercise follows a policy that was fitted on paths. No interval covers what a perfect one would add "
            f"to a position's value. Andersen and Broadie's upper bound puts that gap at no more than: {listing(rows)}."
        )
    if regressed := [portfolio.describe(index) for index in policies if index not in gaps]:
        yield (
            "Early exercise follows a policy that was fitted on paths, so these are worth a little more than their "
            f"values here, often 0.1% to 1%, which no interval covers: {listing(regressed)}."
        )
    if shown := [
        f"{name!r} ({own:.2%})"
        for name, own, quoted in zip(model.symbols, model.shown_yields.tolist(), model.surfaces, strict=True)
        if own and not quoted
    ]:
        yield (
            f"The closes and adjusted closes show dividend yields, which were taken to go on: {listing(shown, 20)}. "
            "model.dividend or dividends=FILE gives others."
        )
    if ended := list(_ended_dividends(model, portfolio)):
        yield f"Contracts run well past the last cash dividend, and none is assumed after it, on {listing(ended, 20)}."


def _vol_warnings(model: Model, portfolio: Portfolio) -> Iterator[str]:
    options = (position.instrument for position in portfolio if position.units and len(position.instrument.dates()))
    held = {model.index(symbol) for item in options if not item.is_linear for symbol in item.symbols}
    still = [at for at in sorted(held) if not (model.surfaces[at] and at in model.vol_columns)]
    if still and model.sticky == MONEYNESS:
        yield (
            "Sticky moneyness needs a smile from quotes=, and vols that move as under model=desk. So options on "
            f"{listing(repr(model.symbols[at]) for at in still)} keep the vols of their strikes."
        )
    if isinstance(model.law, FilteredDays) and (ruled := sorted(held.intersection(model.law.by_rule(model)))):
        yield (
            f"The implied vols of {listing(repr(model.symbols[at]) for at in ruled)} move by a rule that was fitted to "
            "the S&P 500 and the VIX, whose error no interval covers. implied_vols=FILE gives their own history."
        )


def _ended_dividends(model: Model, portfolio: Portfolio) -> Iterator[str]:
    expiries = [0.0] * len(model.symbols)
    for position in portfolio if any(model.schedules) else ():
        for asset in map(model.index, position.instrument.symbols):
            if position.instrument.expiry < math.inf:
                expiries[asset] = max(expiries[asset], position.instrument.expiry)
    for symbol, schedule, expiry in zip(model.symbols, model.schedules, expiries, strict=True):
        gaps = [later[0] - earlier[0] for earlier, later in pairwise(schedule)]
        if schedule and expiry > schedule[-1][0] + _MISSED * statistics.median(gaps or [_QUARTER]):
            last = date_at(model.asof, schedule[-1][0]) or f"{schedule[-1][0]:g} years"
            yield f"{symbol!r} ({last})"


def held_warnings(
    model: Model, portfolio: Portfolio, values: list[float], horizon: float, spread: Callable[[], float]
) -> Iterator[str]:
    """Of Americans that are worth exercising today, if what holding them gives up shows in the loss's `spread`."""
    forgone, rows, spots = 0.0, [], model.spot.tolist()
    for index, (position, value) in enumerate(zip(portfolio, values, strict=True)):
        item: Any = position.instrument
        if item.has_exercise_boundary and item.settlement == PHYSICAL and position.units:
            asset, own, rate = model.index(item.symbols[0]), seen_by(model, item), exchange_rate(model, item.paid_in)
            if abs(value / rate / position.units - item.sign * (spots[asset] - item.strike)) < 1e-6 * spots[asset]:
                carry = item.sign * (float(own.dividend[asset]) * spots[asset] - own.rate * item.strike) * rate
                forgone += position.units * max(carry, 0) * min(horizon, item.expiry)
                rows.append(portfolio.describe(index))
    if forgone and abs(forgone) > _MATERIAL * spread():
        yield (
            f"Americans are held to the horizon. Exercise today would {'lower' if forgone > 0 else 'raise'} losses by "
            f"about {float(f'{abs(forgone):.2g}'):,.12g} of interest or yield, in: {listing(rows)}."
        )
