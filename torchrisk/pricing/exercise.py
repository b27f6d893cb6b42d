"""Fits when to exercise any contract (Longstaff and Schwartz), and bounds what that leaves (Andersen and Broadie)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.instruments import Portfolio, Position
from torchrisk.instruments.events import Event, Number, State
from torchrisk.instruments.regression import RegressedPolicy, basis, standardised, waiting_value
from torchrisk.instruments.stepped import take_step
from torchrisk.models import Model
from torchrisk.noise import Sobol, Stream
from torchrisk.noise.streams import CPU
from torchrisk.pricing.batches import Batch
from torchrisk.pricing.own_paths import OwnPaths, smoothed
from torchrisk.pricing.path_pricer import PathPricer
from torchrisk.pricing.positions import BatchTables, Everything, Positions
from torchrisk.tensors import spans
from torchrisk.times import INSTANT

_FEWEST_PATHS, _MOST_PATHS, _MOST_NUMBERS = 2**13, 2**17, 2**21
# Paths begin spread as if this share of the contract's life had passed, so that the policy serves in scenarios too.
_SPREAD = 0.04
_PATHS_A_FUNCTION, _HEDGE_FEATURES = 20, 9
# The bound's cost grows with the square of the dates.
_MOST_BOUNDED_DATES, _OUTER, _INNER = 64, 256, 512


class _Chance(NamedTuple):
    """A date of exercise on paths where none is taken. Tensors are [paths], and cash has its interest to expiry."""

    features: list[Tensor]
    accrual: float
    cash: Number
    factors: Tensor
    """The scenarios there [factors and states, paths]."""
    noise: Tensor
    """Sums so far of each step's shocks, whose means are zero [shocks, paths]."""

    @property
    def value(self) -> Tensor:
        return self.features[-1] * self.accrual


class _Recording:
    """A policy that never exercises, and notes what it was shown."""

    def __init__(self, policy: RegressedPolicy) -> None:
        self.dates, self.kind, self._policy = policy.dates, None, policy
        self.features: list[Tensor] | None = None

    def exercises(self, contract: Any, event: Event, state: State, value: Tensor) -> Tensor:
        self.features = [own.flatten() for own in self._policy.features(contract, event, state, value)]
        return value < -math.inf


def with_regressed_policy(
    item: Any, model: Model, dates: Sequence[float], *, is_bounded: bool, horizon: float = 0.0
) -> Any:
    """The contract with a policy for these `dates`, and if it `is_bounded`, with that policy's gap to a perfect one."""
    model = model.subset(item.symbols)
    assets, kinds = list(map(model.index, item.symbols)), {"factor": model.variance_columns, "scale": model.vol_columns}
    moving = tuple(next((name for name, columns in kinds.items() if asset in columns), None) for asset in assets)
    today = tuple(float(model.today[kinds[name][at]]) for name, at in zip(moving, assets, strict=True) if name)
    policy = RegressedPolicy(tuple(dates), torch.zeros(len(dates), 1), moving, today)
    count = min(max(2 ** int(math.log2(_MOST_NUMBERS / len(dates))), _FEWEST_PATHS), _MOST_PATHS)
    chances, cash, noise = _unexercised(
        item, policy, model, count, max(_SPREAD * item.expiry, min(horizon, item.expiry)), "fit"
    )
    rows: dict[int, Tensor] = {}
    for date, chance in reversed(chances.items()):
        cash, noise = _hedged(chance, cash, noise - chance.noise), chance.noise
        rows[date] = _fitted(chance, (cash - chance.cash) / chance.accrual)
        cash = torch.where(_is_taken(chance, rows[date]), chance.value + chance.cash, cash)
    if rows:
        policy = replace(policy, table=torch.stack([rows.get(date, rows[max(rows)]) for date in range(len(dates))]))
    if is_bounded and len(dates) <= _MOST_BOUNDED_DATES:
        policy = replace(policy, gap=_gap(item.with_policy(policy), model))
    return item.with_policy(policy)


def _unexercised(
    item: Any, policy: RegressedPolicy, model: Model, count: int, spread: float, purpose: str
) -> tuple[dict[int, _Chance], Tensor, Tensor]:
    """Each date's chance, and the cash and noise at expiry, on paths that begin spread as over so many years."""
    recording, noise = _Recording(policy), Sobol(Stream(0, ("exercise", purpose), torch.float64), range(count))
    book = Portfolio([Position(item.with_policy(recording))])
    tables = BatchTables(Batch.of(book, [0], model, 0.0), model, {}, torch.float64, CPU)
    paths, others = OwnPaths(tables, 0.0), len(model.factors) - len(model.symbols)
    normals = smoothed(noise.normals(paths.steps * len(paths.channels), count).view(paths.steps, -1, 1, count, 1))
    deviations = torch.cat([model.vol, model.vol.new_full((others,), 1.5)])[:, None] * math.sqrt(spread)
    factors = model.today[:, None] * torch.exp(deviations.clamp(max=0.7) * noise.normals(len(deviations), count))
    positions = Positions(tables, Everything(factors))
    fields = paths.walked(positions, paths.correlated(positions, normals), ["move"])
    shocks = [(own["move"] - positions.term(("growth", leg), paths.timeline)).expm1() for leg, own in enumerate(fields)]
    shocks += [
        normals[:, paths.channels.index((1, leg))] for leg, own in enumerate(tables.processes) if own.has_variance
    ]
    sums = torch.stack(shocks, dim=1).cumsum(dim=0).flatten(2)[[bool(kind) for kind in paths.timeline.kinds]]
    chances: dict[int, Any] = {}
    (state, cash), date = positions.state(), 0
    for event, so_far in zip(paths.events(positions, fields)[1:], sums, strict=True):
        recording.features = None
        state, cash = take_step(positions.contract, event, state, cash)
        if recording.features is not None:
            now = factors.clone()
            for leg, asset in enumerate(tables.batch.assets[:, 0].tolist()):
                now[asset] = event.now("price", leg).flatten()
                if asset in model.variance_columns:
                    now[model.variance_columns[asset]] = event.now("factor", leg).flatten()
            held = [(own + 0 * event.price).flatten() for own in state.values()]
            paid = cash.flatten() if isinstance(cash, Tensor) else cash
            chances[date] = _Chance(
                recording.features, float(event.term("accrual")), paid, torch.cat([now, torch.stack(held)]), so_far
            )
        date += event.is_date
    return chances, cash.flatten(), sums[-1]


def _hedged(chance: _Chance, cash: Tensor, shocks: Tensor) -> Tensor:
    """`cash` less what a fitted hedge gains on the `shocks` up to the next date. Only its noise changes."""
    own = torch.stack([*chance.features[:-1][:_HEDGE_FEATURES], chance.features[-1]])
    own = standardised(own, own.mean(dim=1, keepdim=True), 1 / own.std(dim=1, keepdim=True).clamp(min=1e-300))
    levels = torch.cat([torch.ones_like(own[:1]), own, (own[:1] ** 2), (2 * own[:1]).tanh()])
    gains = (levels[:, None] * (shocks / shocks.std(dim=1, keepdim=True).clamp(min=1e-300))).flatten(0, 1)
    functions = torch.cat([gains, levels])
    return cash - _least_squares(functions, cash, 1.0)[: len(gains)] @ gains


def _least_squares(functions: Tensor, targets: Tensor, weights: Tensor | float) -> Tensor:
    gram = (functions * weights) @ functions.T
    gram.diagonal().add_(1e-9 * len(targets))
    return torch.linalg.solve(gram, (functions * weights) @ targets)


def _fitted(chance: _Chance, realised: Tensor) -> Tensor:
    """A row of the policy's table, by least squares on the paths where exercise gains anything."""
    is_open = chance.features[-1] > 0
    features, targets = [own[is_open] if is_open.sum() > 1 else own for own in chance.features], realised[is_open]
    centres, deviations = (torch.stack([moment(own) for own in features]) for moment in (torch.mean, torch.std))
    scales = torch.where(deviations > 1e-9 * centres.abs(), 1 / deviations, 0.0)
    own = basis(list(map(standardised, features, centres, scales)))
    functions = torch.stack([torch.ones_like(own[0]), *own])
    coefficients = torch.zeros_like(functions[:, 0])
    # With too few paths to tell, it is not exercised.
    coefficients[0] = 1e30
    if len(targets) >= _PATHS_A_FUNCTION * (len(features) + 1):
        used = len(functions) if len(targets) >= _PATHS_A_FUNCTION * len(functions) else len(features)
        functions, weights = functions[:used], torch.ones_like(targets)
        for _ in range(3):
            coefficients[:used] = _least_squares(functions, targets, weights)
            # Each further fit attends to the paths where the choice is close.
            gaps = (coefficients[:used] @ functions - features[-1]).abs()
            weights = 1 / (1 + (gaps / gaps.median().clamp(min=1e-300)) ** 2)
    return torch.cat([torch.stack([centres, scales], dim=1).flatten(), coefficients])


def _is_taken(chance: _Chance, row: Tensor) -> Tensor:
    return (chance.features[-1] > 0) & (chance.features[-1] >= waiting_value(chance.features, iter(row)))


def _gap(item: Any, model: Model) -> float:
    """The mean over paths of the most that hindsight gains against the martingale of the policy's own value."""
    chances, *_ = _unexercised(item, item.policy, model, _OUTER, 0.0, "bound")
    best, owed = torch.zeros(2, _OUTER, dtype=torch.float64)
    for (date, chance), waiting in zip(chances.items(), _waiting_values(item, model, chances), strict=True):
        is_taken, excess = _is_taken(chance, item.policy.table[date]), chance.value - waiting
        best = best.maximum(owed + excess * ~is_taken)
        owed = owed - excess * is_taken
    gaps = best.maximum(owed) * math.exp(-model.interest(0.0, item.expiry))
    return float(gaps.mean() + 2 * gaps.std() / math.sqrt(_OUTER))


def _waiting_values(item: Any, model: Model, chances: dict[int, _Chance]) -> Iterator[Tensor]:
    """What following the policy after each date is worth [paths], by inner paths."""
    book = Portfolio([Position(item)])
    for date, chance in chances.items():
        time, first = max(item.dates()[date], 2 * INSTANT), len(model.factors)
        states: dict[Any, range] = {0: range(first, len(chance.factors))}
        pricer = PathPricer(model, book, [[0]], time, states, torch.float32, CPU, scale=-1.0, smooth_first=True)
        means = []
        for rows in spans(_OUTER, max(2**20 // (pricer.width * _INNER), 1)):
            noise = Sobol(Stream(0, ("exercise", "inner", date)), range(rows.start * _INNER, rows.stop * _INNER))
            means.append(pricer.losses(chance.factors.T[rows.start : rows.stop], _INNER, noise).double().mean(dim=1))
        yield torch.cat(means) * math.exp(model.interest(time, item.expiry))
