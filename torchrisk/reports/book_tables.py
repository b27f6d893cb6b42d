"""A book's contributions and stresses as CSV, and its positions in words."""

import math
from collections.abc import Iterable, Sequence

from torchrisk.estimators import Result
from torchrisk.instruments import TYPES, Portfolio, Position
from torchrisk.models import Model
from torchrisk.reports.figures import spreadsheet_text
from torchrisk.simulation import PortfolioProblem, Reconciliation
from torchrisk.simulation.stresses import StressLoss
from torchrisk.tables.option_symbols import is_option_symbol
from torchrisk.times import TradingDays, date_at
from torchrisk.validation.trial_log import csv_bytes

_TYPE_NAMES = {kind: name for name, kind in TYPES.items()}


def type_name(position: Position) -> str:
    kind = type(position.instrument)
    return _TYPE_NAMES.get(kind, kind.__name__)


def position_name(portfolio: Portfolio, index: int) -> str:
    return portfolio.positions[index].id or str(index + 1)


def in_words(portfolio: Portfolio, index: int) -> str:
    """A position as a trader would say it, such as "-12 ALDER 2026-03-20 130 call"."""
    position = portfolio.positions[index]
    item, kind = position.instrument, type_name(position).replace("_", " ")
    if not item.symbols and not item.is_on_curves:
        return f"{position.quantity:,.10g} {f'{item.paid_in} ' * bool(item.paid_in)}cash"
    words = [f"{position.quantity:,.10g}", item.symbol]
    if item.expiry < math.inf:
        days = f"{item.expiry.count}d" if isinstance(item.expiry, TradingDays) else None
        words.append(days or str(date_at(portfolio.asof, item.expiry) or f"{item.expiry:.4g}y"))
    if item.is_on_curves and hasattr(item, "end"):
        rates = [
            f"{100 * vars(item)[name]:.6g}%" for name in ("fixed_rate", "coupon", "strike") if vars(item).get(name)
        ]
        end = f"{item.end:.4g}y" if isinstance(item.end, float) else item.end
        return " ".join([*words, *rates, kind, f"to {end}"])
    if isinstance(strike := getattr(item, "strike", None), float):
        words.append(f"{strike:.10g}")
    words.append(kind.removeprefix("american ") + "s" * (kind == "share" and abs(position.quantity) != 1))
    barrier = getattr(item, "barrier", None) if strike else None
    return " ".join(words + ([f"at {barrier:.10g}"] if isinstance(barrier, float) else []))


def with_id(portfolio: Portfolio, index: int) -> str:
    """In words, and with any id that is more than a listed option's symbol."""
    name = portfolio.positions[index].id
    return in_words(portfolio, index) + (f" ({name})" if name and not is_option_symbol(name) else "")


def heading(problem: PortfolioProblem | Reconciliation) -> str:
    asof, count = problem.portfolio.asof or problem.model.asof, len(problem.portfolio)
    return f"{count:,} position{'s' * (count > 1)}{f' as of {asof}' * bool(asof)}, held for {problem.period}."


def model_in_words(model: Model) -> str:
    kinds = dict.fromkeys(
        "GBM" if own is None else "local vol" if own.is_local else type(own).__name__ for own in model.dynamics
    )
    has_own_name = type(model.law).__str__ is not object.__str__ or type(model.law).__repr__ is not object.__repr__
    law = "" if model.law is None else f" with scenarios by {model.law if has_own_name else type(model.law).__name__}"
    vols = "moving implied vols" if model.vol_columns else "" if model.variance_columns else "still implied vols"
    rate = "a zero curve" if model.curve else f"a rate of {100 * model.rate:g}%"
    rate += f" for {model.currency}, in which results are" * bool(model.currency)
    count = sum(map(len, model.schedules))
    dividends = f"{count:,} cash dividend{'s' * (count > 1)}" * bool(count)
    if all(model.tenors):
        moves = "Hull-White" if len({own and own[0] for own in model.tenors}) == len(model.tenors) else "Whole curves"
        return f"{moves if model.vol.any() else 'Still rates'}{law}, {rate}"
    return ", ".join(
        filter(None, [" and ".join(kinds) + law, vols, rate, "Hull-White" * bool(model.hull_white), dividends])
    )


def contributions_csv(result: Result, portfolio: Portfolio) -> bytes:
    """A row for each position and measure."""
    rows = []
    for item in result.contributions:
        own = portfolio.positions[item.position]
        which = position_name(portfolio, item.position), own.instrument.symbol, type_name(own), own.quantity
        rows.append([*which, item.name, item.parameter, item.estimate, item.low, item.high])
    return csv_table("position,symbol,type,quantity,name,parameter,estimate,low,high", rows)


def stresses_csv(losses: Sequence[StressLoss]) -> bytes:
    return csv_table("name,loss,low,high", ([item.stress.name, item.estimate, item.low, item.high] for item in losses))


def csv_table(header: str, rows: Iterable[Sequence[object]]) -> bytes:
    return csv_bytes([header.split(","), *(list(map(spreadsheet_text, row)) for row in rows)])
