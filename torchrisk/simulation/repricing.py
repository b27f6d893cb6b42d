"""Which positions share their inner paths, and what those paths cost."""

from collections.abc import Hashable, Iterable, Sequence

from torchrisk.instruments import Instrument, Portfolio
from torchrisk.instruments.barrier import BarrierOption
from torchrisk.models import Model, Strand
from torchrisk.models.risk_neutral import Window
from torchrisk.times import INSTANT

REPRICING = ("by_underlying", "independent", "shared")

# Rough costs against that of simulating one price. They are counts rather than timings so that a seed's
# result is the same on every machine.
_PAYOFF, _BARRIER_PAYOFF, _STEP = 0.5, 3.0, 12.0
_FORMULA, _BARRIER_FORMULA = 20.0, 120.0
_SCENARIO_NUMBER, _SCENARIO_KEPT = 5.0, 20.0


def group_positions(model: Model, portfolio: Portfolio, members: Iterable[int], repricing: str) -> list[list[int]]:
    """The positions' numbers, in groups that are each simulated on paths of their own."""
    groups: dict[Hashable, list[int]] = {}
    for member in members:
        assets = frozenset(map(model.index, portfolio.positions[member].instrument.symbols))
        groups.setdefault({"by_underlying": assets, "independent": member, "shared": None}[repricing], []).append(
            member
        )
    return list(groups.values())


def by_vol(portfolio: Portfolio, group: Iterable[int]) -> list[list[int]]:
    """A group, split so that positions with an implied vol of their own share paths only with their like."""
    found: dict[Hashable, list[int]] = {}
    for member in group:
        item = portfolio.positions[member].instrument
        found.setdefault(item.implied_vol and (item.symbol, item.implied_vol), []).append(member)
    return list(found.values())


def strand(model: Model, instruments: Sequence[Instrument], time: float) -> Strand:
    """The assets and the dates after `time` that a group's `instruments` look at."""
    assets = {model.index(symbol) for instrument in instruments for symbol in instrument.symbols}
    dates = {date for instrument in instruments for date in instrument.dates()[instrument.past_dates(time) :]}
    windows = {window(model, instrument, time) for instrument in instruments}
    own = instruments[0].implied_vol if instruments else None
    vol = None if own is None else model.pricing_vol(min(assets), own)
    return Strand(tuple(sorted(assets)), tuple(sorted(dates)), tuple(sorted(item for item in windows if item)), vol)


def window(model: Model, item: Instrument, time: float) -> Window | None:
    """What is left at `time` of a barrier's window, if its asset is one whose extremes must be simulated."""
    if not isinstance(item, BarrierOption) or not any(model.dynamics_of(item.symbols)):
        return None
    since, until = item.watch_from if item.watch_from > time + INSTANT else time, item.watch_until or item.expiry
    return Window(model.index(item.symbols[0]), item.side, since, until) if until > time + INSTANT or not time else None


def sample_cost(model: Model, instruments: Sequence[Instrument], time: float) -> float:
    """The cost of one inner sample of a group."""
    paths = strand(model, instruments, time)
    payoffs = (_BARRIER_PAYOFF if isinstance(item, BarrierOption) else _PAYOFF for item in instruments)
    prices = float(len(paths.assets) * len(paths.dates))
    if paths.windows or not model.variance_columns.keys().isdisjoint(paths.assets):
        prices = _STEP * (prices + len(paths.assets) * (paths.dates[-1] - time) * model.steps_per_year)
    return prices + sum(payoffs)


def scenario_cost(numbers: int, by_formula: Iterable[Instrument]) -> float:
    """The cost of drawing a scenario that takes so many `numbers`, and of its closed forms."""
    formulas = (
        _BARRIER_FORMULA if isinstance(item, BarrierOption) else _FORMULA * len(item.dates()) for item in by_formula
    )
    return _SCENARIO_KEPT + _SCENARIO_NUMBER * numbers + sum(formulas)
