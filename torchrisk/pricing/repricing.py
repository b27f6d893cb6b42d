"""Which positions share their inner paths, and what those paths cost."""

from collections.abc import Hashable, Iterable, Sequence

from torchrisk.instruments import Instrument, Portfolio
from torchrisk.models import Model, Strand
from torchrisk.models.moving_vols import Mark
from torchrisk.pricing.marks import marks

REPRICING = ("by_underlying", "independent", "shared")

# Rough costs against that of simulating one price. They are counts rather than timings so that a seed's
# result is the same on every machine.
_PAYOFF, _BARRIER_PAYOFF, _STEP = 0.5, 3.0, 6.0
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


def by_vol(model: Model, portfolio: Portfolio, group: Iterable[int]) -> list[list[int]]:
    """A group, split so that positions with vols of their own share paths only with their like."""
    found: dict[Hashable, list[int]] = {}
    for member in group:
        found.setdefault(_own_marks(model, portfolio.positions[member].instrument), []).append(member)
    return list(found.values())


def _own_marks(model: Model, item: Instrument) -> tuple[tuple[int, Mark], ...]:
    """By asset, and none if the model's serve."""
    if item.implied_vol is None and not model.has_quotes and not model.has_vol_responses:
        return ()
    return tuple(sorted(zip(map(model.index, item.symbols), marks(model, item), strict=True)))


def strand(model: Model, instruments: Sequence[Instrument], time: float) -> Strand:
    """The assets and the dates after `time` that a group's `instruments` look at."""
    assets = {model.index(symbol) for instrument in instruments for symbol in instrument.symbols}
    dates = {date for instrument in instruments for date in instrument.dates()[instrument.past_dates(time) :]}
    watched = {model.index(symbol) for item in instruments if item.watched_sides() for symbol in item.symbols}
    own = tuple(mark for item in instruments[:1] for _, mark in _own_marks(model, item))
    return Strand(tuple(sorted(assets)), tuple(sorted(dates)), tuple(sorted(watched)), marks=own)


def payoff_cost(item: Instrument) -> float:
    return _BARRIER_PAYOFF if item.watched_sides() else _PAYOFF


def formula_cost(item: Instrument) -> float:
    return _BARRIER_FORMULA if item.watched_sides() else _FORMULA * len(item.dates())


def sample_cost(model: Model, instruments: Sequence[Instrument], time: float) -> float:
    """The cost of one inner sample of a group."""
    paths = strand(model, instruments, time)
    prices, rate = float(len(paths.assets) * len(paths.dates)), model.step_rate(paths.assets, paths.windows)
    if rate:
        prices = _STEP * (prices + len(paths.assets) * (paths.dates[-1] - time) * rate)
    return prices + sum(map(payoff_cost, instruments))


def scenario_cost(numbers: int, by_formula: Iterable[Instrument]) -> float:
    """The cost of drawing a scenario that takes so many `numbers`, and of its closed forms."""
    return _SCENARIO_KEPT + _SCENARIO_NUMBER * numbers + sum(map(formula_cost, by_formula))
