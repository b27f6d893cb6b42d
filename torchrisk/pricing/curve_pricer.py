"""Values the contracts on curves. A currency's cash flows are summed at a few dates, however many trades there are."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from torchrisk.instruments import Portfolio
from torchrisk.instruments.flows import FlowOption, Leg
from torchrisk.market.curve import ZeroCurve
from torchrisk.market.schedules import Doubles
from torchrisk.models import Model
from torchrisk.models.currencies import conversion, converted
from torchrisk.noise.streams import CPU
from torchrisk.pricing.derivatives import rate_shapes
from torchrisk.pricing.moved_curve import MovedCurve
from torchrisk.pricing.rate_options import NODES, Priced, durations, option_values
from torchrisk.tensors import exp
from torchrisk.times import CALENDAR_DAYS

_CHEBYSHEV = (1 - np.cos(np.pi * (np.arange(5) + 0.5) / 5)) / 2
_SHIFTS, _DEVIATIONS, _LEAST_REACH = 161, 10.0, 0.015
_SHIFTS_TODAY, _STILL_TODAY = np.linspace(-4e-4, 4e-4, 9), 2e-5


class _Held(NamedTuple):
    """What a book holds in one currency."""

    legs: list[Leg]
    sizes: list[float]
    """The row and the units of each leg, end to end. As pairs they would keep the garbage collector busy."""
    options: list[tuple[int, float, FlowOption]]
    """Each with its row and its units."""
    rows: dict[int, int]
    """For each output that it adds to, its own row."""


def _by_currency(portfolio: Portfolio, targets: Mapping[int, int]) -> dict[str, _Held]:
    found: dict[str, _Held] = defaultdict(lambda: _Held([], [], [], {}))
    for member, target in targets.items():
        item, units = (position := portfolio.positions[member]).instrument, position.units
        for leg in item.flows.legs:
            legs, sizes, _, rows = found[leg.currency]
            legs.append(leg)
            sizes += rows.setdefault(target, len(rows)), units
        for option in item.flows.options:
            _, _, options, rows = found[item.currencies[0]]
            options.append((rows.setdefault(target, len(rows)), units, option))
    return found


def _cash(held: _Held, curve: MovedCurve) -> tuple[Doubles, "scipy.sparse.coo_array"]:
    """The distinct times, and the value of what is paid at each [rows, times]."""
    (targets, units), own_times = np.reshape(held.sizes, (-1, 2)).T, [leg.times for leg in held.legs]
    counts, times = np.fromiter(map(len, own_times), np.intp), np.concatenate(own_times)
    amounts = np.concatenate([leg.amounts for leg in held.legs]) * np.repeat(units, counts)
    if any(spreads := [leg.spread for leg in held.legs]):
        amounts *= np.exp(-np.repeat(spreads, counts) * (times - curve.now).clip(min=0))
    days = np.rint(times * CALENDAR_DAYS).astype(int)
    if (days / CALENDAR_DAYS == times).all():
        # Dates need no sorting.
        is_paid = np.bincount(days) > 0
        distinct, places = np.flatnonzero(is_paid) / CALENDAR_DAYS, (is_paid.cumsum() - 1)[days]
    else:
        distinct, places = np.unique(times, return_inverse=True)
    values = amounts * np.exp(curve.logs(distinct))[places]
    return distinct, scipy.sparse.coo_array(
        (values, (np.repeat(targets.astype(int), counts), places)), (len(held.rows), len(distinct))
    )


def _priced(held: _Held, curve: MovedCurve, shifts: Doubles, nodes: int = NODES) -> tuple[list[Doubles], list[Priced]]:
    """The discounts of each option's times, and its values."""
    options = [option for _, _, option in held.options]
    ends = np.cumsum([len(own.times) for own in options])
    discounts = np.split(np.exp(curve.logs(np.concatenate([own.times for own in options]))), ends[:-1])
    return discounts, option_values(options, discounts, curve.rates, curve.now, shifts, nodes)


def curve_values(
    model: Model, portfolio: Portfolio, members: Sequence[int], now: float, factors: Tensor, nodes: int = NODES
) -> Tensor:
    """The value of each of `members` on the curves of one scenario's `factors` [factors], with no table between."""
    total = np.zeros(len(members))
    for currency, held in _by_currency(portfolio, {member: at for at, member in enumerate(members)}).items():
        curve = MovedCurve(model, currency, now, factors)
        values = _cash(held, curve)[1].sum(axis=1) if held.legs else np.zeros(len(held.rows))
        priced = _priced(held, curve, np.zeros(1), nodes)[1] if held.options else []
        for (target, units, _), own in zip(held.options, priced, strict=True):
            values[target] += units * own.values[0]
        total[list(held.rows)] += converted(values, conversion(model, currency), factors.numpy())
    return torch.from_numpy(total)


class CurvePricer:
    """Adds the values at `now` of some positions to so many `outputs`. `targets` maps a position's number to its row.

    `rhos` name further changes of the curves, which a call may then be given.
    """

    def __init__(
        self,
        model: Model,
        portfolio: Portfolio,
        targets: Mapping[int, int],
        outputs: int,
        now: float,
        device: torch.device = CPU,
        rhos: Sequence[str] = (),
    ) -> None:
        self._outputs, self._currencies = outputs, []
        for currency, held in _by_currency(portfolio, targets).items():
            shapes = list(map(rate_shapes(model, currency).__getitem__, rhos))
            own = _Currency(held, MovedCurve(model, currency, now), shapes, device)
            self._currencies.append((own, conversion(model, currency), torch.tensor(list(held.rows), device=device)))
        self.width = sum(own.width for own, *_ in self._currencies)
        """The dates and tables that a scenario reads."""

    def __call__(self, factors: Tensor, changes: Tensor | None = None) -> Tensor:
        """[outputs, scenarios], given `factors` [factors, scenarios] and any `changes` [rhos, scenarios]."""
        total = factors.new_zeros(self._outputs, factors.shape[1])
        for own, pairs, rows in self._currencies:
            total.index_add_(0, rows, own(factors, changes, converted(factors[0] ** 0, pairs, factors)))
        return total


class _Currency:
    """An option is read from a table of shifts of the short rate, at the shift that has the same first-order effect."""

    def __init__(self, held: _Held, curve: MovedCurve, shapes: Sequence[ZeroCurve], device: torch.device) -> None:
        def loadings(times: Doubles) -> Doubles:
            later = times.clip(min=curve.now)
            return np.column_stack(
                [curve.loadings(times), *(x.interest(curve.now) - x.interest(later) for x in shapes)]
            )

        weights: Any
        times, weights = _cash(held, curve) if held.legs else (np.empty(0), np.empty((len(held.rows), 0)))
        knots = np.unique([0.0, *curve.knots, *(time for own in shapes for time in own.rates), *times[-1:]])
        if len(times) > len(_CHEBYSHEV) * len(knots):
            times, spread = _nodes(times, knots[knots <= times[-1]])
            weights = (weights.toarray() if len(held.rows) == 1 else weights) @ spread
        reach = max(_DEVIATIONS * curve.deviation, _LEAST_REACH)
        shifts = np.linspace(-reach, reach, _SHIFTS) if curve.now > _STILL_TODAY else _SHIFTS_TODAY
        self._reach = float(shifts[-1])
        tables = list(_tables(held, curve, shifts, loadings)) if held.options else []
        own = [
            curve.centres[:, None],
            loadings(times),
            weights.toarray() if scipy.sparse.issparse(weights) else weights,
            *tables,
        ]
        self._centres, self._loadings, self._weights, *self._tables = (torch.from_numpy(x).to(device) for x in own)
        self._assets, self._cells = torch.tensor(curve.assets, dtype=torch.long, device=device), len(shifts) + 1
        self.width = len(times) + 4 * (len(tables[0]) if tables else 0)

    def __call__(self, factors: Tensor, changes: Tensor | None, exchange_rates: Tensor) -> Tensor:
        moves = factors.index_select(0, self._assets).log() - self._centres
        moves = moves if changes is None else torch.cat([moves, changes])
        values = self._weights @ (exp(self._loadings @ moves) * exchange_rates)
        if not self._tables:
            return values
        targets, directions, cubics = self._tables
        places = (directions @ moves / self._reach + 1) * ((self._cells - 2) / 2) + 1
        cells = places.detach().nan_to_num().floor().clamp_(0, self._cells - 1)
        firsts = torch.arange(len(targets), device=targets.device)[:, None] * self._cells
        a, b, c, d = cubics.index_select(0, (cells.long() + firsts).flatten()).view(*cells.shape, 4).unbind(dim=2)
        inside = places - cells
        return values.index_add_(
            0, targets, d.addcmul(c.addcmul(b.addcmul(a, inside), inside), inside) * exchange_rates
        )


def _nodes(times: Doubles, knots: Doubles) -> tuple[Doubles, "scipy.sparse.csr_array"]:
    """Five dates between each two `knots`, and the weights that interpolate `times` from them [times, nodes]."""
    spans, lengths = (np.searchsorted(knots, times) - 1).clip(min=0), np.diff(knots)
    inside, count = (times - knots[spans]) / lengths[spans], len(_CHEBYSHEV)
    weights = np.vander(inside, count) @ np.linalg.inv(np.vander(_CHEBYSHEV))
    places = np.arange(len(times)).repeat(count), (spans[:, None] * count + np.arange(count)).ravel()
    nodes = (knots[:-1, None] + lengths[:, None] * _CHEBYSHEV).ravel()
    return nodes, scipy.sparse.csr_array((weights.ravel(), places), (len(times), len(nodes)))


def _tables(
    held: _Held, curve: MovedCurve, shifts: Doubles, loadings: Callable[[Doubles], Doubles]
) -> Iterator[np.ndarray]:
    """Each table's output, its shift for a move of each point, and its cubics, with a straight one beyond each end."""
    from scipy.interpolate import CubicSpline

    (discounts, priced), (targets, units, options) = _priced(held, curve, shifts), zip(*held.options, strict=True)
    times, firsts = np.concatenate([own.times for own in options]), np.cumsum([0, *map(len, discounts)])[:-1]
    # Far out of the money, an option holds nothing, and moves as what it is on.
    holdings = np.concatenate(
        [x.holdings + 1e-9 * own.amounts[0] * d for x, own, d in zip(priced, options, discounts, strict=True)]
    )
    effects = np.add.reduceat(holdings[:, None] * loadings(times), firsts)
    directions = -effects / np.add.reduceat(holdings * durations(curve.rates, times, curve.now), firsts)[:, None]
    keys = np.column_stack([targets, directions.round(7) + 0.0])
    _, kept, places = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    values = np.zeros((len(kept), len(shifts)))
    np.add.at(values, places.ravel(), np.array(units)[:, None] * [own.values for own in priced])
    spline = CubicSpline(np.arange(len(shifts)), values, axis=1)
    slopes, cubics = spline([0, len(shifts) - 1], 1), np.zeros((len(kept), len(shifts) + 1, 4))
    cubics[:, 1:-1], cubics[:, [0, -1], 2] = spline.c.T, slopes
    cubics[:, 0, 3], cubics[:, -1, 3] = values[:, 0] - slopes[:, 0], values[:, -1]
    yield from (np.array(targets)[kept], directions[kept], cubics.reshape(-1, 4))
