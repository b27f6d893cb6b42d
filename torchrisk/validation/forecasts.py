"""The losses that a backtest forecasts on one date, and the one that followed."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.estimators import Regression
from torchrisk.estimators.integration import sobol_losses
from torchrisk.instruments import Portfolio
from torchrisk.models import Model, StudentT
from torchrisk.models.correlation import square_root
from torchrisk.models.historical import FilteredDays
from torchrisk.models.moving_vols import term_power
from torchrisk.noise import Sobol, Stream
from torchrisk.noise.streams import CPU
from torchrisk.noise.tilted import GivenNormals
from torchrisk.pricing.grid_values import GridValues, crowded
from torchrisk.pricing.known_pricer import KnownPricer
from torchrisk.pricing.layout import BookLayout
from torchrisk.pricing.valuers import FORMULA, GRID, PATHS, valuer
from torchrisk.simulation import Engine, PortfolioProblem, Sampler
from torchrisk.simulation.sampler import root_stream
from torchrisk.simulation.scenarios import ScenarioSource
from torchrisk.simulation.training_targets import training_targets
from torchrisk.tables.vol_history import Doubles
from torchrisk.tensors import spans
from torchrisk.training.fitting import fit_context, sample_source
from torchrisk.validation.past_markets import PastMarkets

PATHS_A_DATE = 2**12
# Of the log of a vol over today's, that the grid's tables hold.
_VOL_REACH = 2.5
_RESIDUALS_A_DAY, _MOST_NUMBERS = 8, 2**19


class Forecast(NamedTuple):
    losses: Doubles
    """In equally likely scenarios."""
    realised: float


class Forecaster:
    """Makes a problem of each date, which serves any book. Noise is by date, so no forecast depends on another."""

    dates_together = 1

    def __init__(
        self,
        markets: PastMarkets,
        book: Portfolio,
        step: int,
        scenarios: int,
        seed: int,
        engine: Engine,
        **settings: Any,
    ) -> None:
        self._markets, self._book, self._step, self._scenarios = markets, book, step, scenarios
        self._seed, self._engine, self._settings = seed, engine, settings

    def _problem(self, row: int, model: Model) -> PortfolioProblem:
        return PortfolioProblem(model, self._markets.book(self._book, row), engine=self._engine, **self._settings)

    def __call__(self, rows: Sequence[int]) -> Iterator[Forecast]:
        return map(self._forecast, rows)

    def _forecast(self, row: int) -> Forecast:
        problem = self._problem(row, self._markets.model(row))
        stream = root_stream(problem, self._seed).child("backtest", self._markets.history.dates[row].toordinal())
        with self._engine.start(problem.device) as workers:
            losses = self._losses(problem, Sampler(problem, stream, workers))
        law = self._markets.realised(row, self._step, problem.horizon)
        model = problem.model.with_law(law).with_vol_response(decay=self._markets.decay)
        problem = self._problem(row, model) if law.vol_changes.any() else problem
        return Forecast(losses.cpu().numpy().ravel(), _mean_loss(problem, model, stream.child("realised")))

    def _losses(self, problem: PortfolioProblem, sampler: Sampler) -> Tensor:
        """In Sobol scenarios, with splines for simulated positions. Intervals would cost more than this does."""
        loss = problem.known_loss
        if problem.parts:
            regression, parts = Regression(), training_targets(problem, sampler.stream)
            proxy = regression.unfitted(sampler, parts, self._scenarios)
            regression.fitter.fit_linear(proxy, sample_source(sampler, parts, self._scenarios), fit_context(sampler))

            def loss(scenarios: Tensor) -> Tensor:
                return problem.known_loss(scenarios) + proxy(scenarios)

        return sobol_losses(sampler, loss, self._scenarios, [sampler.stream.child("forecast")], "Forecast")


def _mean_loss(problem: PortfolioProblem, model: Model, stream: Stream) -> float:
    """Under a law that is certain, averaged over any path between the two closes and any path after."""
    source = ScenarioSource(model, problem.portfolio, problem.horizon, problem.device)
    count = PATHS_A_DATE if problem.parts or len(source.names) > len(model.factors) else 1
    size = min(count, max(int(2**22 / max(problem.width, problem.scenario_width)), 1))
    total = 0.0
    for span in spans(count, size):
        noise = Sobol(stream, span)
        total += float(problem.inner_losses(source.sample(len(span), noise).T, 1, noise).sum())
    return total / count


def has_one_function(problem: PortfolioProblem) -> bool:
    """Whether the book's value is the same function of prices and vols on every date, and takes no paths."""
    model, items = problem.model, [position.instrument for position in problem.portfolio]
    return (
        not problem.parts
        and problem.factor_names == model.factors
        and not model.has_cash_dividends(model.symbols, 0.0, problem.horizon)
        and all(len(item.symbols) <= 1 and valuer(item, model, 0.0) != PATHS for item in items)
    )


class _Options(NamedTuple):
    """Those whose vols move alike."""

    has_own_vols: bool
    power: float
    today: KnownPricer
    later: KnownPricer


class QuickForecaster:
    """For today's `problem`, if it `has_one_function`. That function is built once, and all dates share their noise.

    `own_vols` tells of each position whether it has one. The work is small, and stays on the CPU.
    """

    def __init__(
        self,
        markets: PastMarkets,
        problem: PortfolioProblem,
        own_vols: Sequence[bool],
        step: int,
        scenarios: int,
        seed: int,
    ) -> None:
        self._markets, self._step, self._scale = markets, step, problem.layout.scale
        self._horizon, self._duration = problem.horizon, problem.duration
        self.is_out_of_reach = False
        """Whether a vol has left the grid's tables."""
        self._model = model = copy.copy(problem.model)
        model.vol_of_vol, model.vol_decay = torch.full_like(model.vol, 1e-3), 0.0
        self._vols = np.array([model.pricing_vol(asset, None) for asset in range(len(model.symbols))])
        self._is_correlated = not isinstance(problem.model.law, FilteredDays) or problem.model.law.vols is not None

        book, groups, holdings = problem.portfolio, dict[tuple[bool, float], list[int]](), list[int]()
        may_move = markets.series is not None or bool(problem.model.vol_columns)
        for member, position in enumerate(book):
            item = position.instrument
            power = term_power(item.expiry, markets.decay * may_move) if len(item.dates()) else 1.0
            is_option = len(item.dates()) > 0 or item.is_on_curves or item.paid_in
            (groups.setdefault((own_vols[member], power), []) if is_option else holdings).append(member)
        self._options = [
            _Options(*key, *self._pricers(book, members, problem.threads)) for key, members in groups.items()
        ]
        self._has_grid = any(own.later.tables for own in self._options)
        self._block = max(2**15 // max([1, *(own.later.width for own in self._options)]), 2**10)
        self.dates_together = max(min(_MOST_NUMBERS // (len(model.symbols) * scenarios), 32), 1) if groups else 32
        # Shares and cash of the book's own currency are straight lines in the prices.
        today, later = self._pricers(book, holdings, 1)
        moved = model.today[:, None] * (1 + torch.eye(len(model.factors), len(model.symbols) + 1))
        values = self._scale * later.value(moved)
        self._weights, self._held = values[:-1] - values[-1], float(today.value(moved)[-1] - values[-1])

        self._stream, law, assets = Stream(seed, ("backtest",)), markets.fitting.law, len(model.symbols)
        self._noise, noise = dict[tuple[int, int], Tensor](), Sobol(self._stream, range(scenarios))
        scores = law.scores(assets, scenarios, noise) if isinstance(law, StudentT) else noise.normals(assets, scenarios)
        self._scores, self._returns = scores.float(), torch.empty(assets, scenarios, dtype=torch.float32)

    def __call__(self, rows: Sequence[int]) -> Iterator[Forecast]:
        """Each kind of work is done for several dates together, which spreads the cost of its many small calls."""
        models = [self._markets.model(row, is_correlated=self._is_correlated) for row in rows]
        laws = [self._markets.realised(row, self._step, self._horizon) for row in rows]
        assets, weights, pieces, states = len(self._vols), self._weights.numpy(), [], []
        for model, moves in zip(models, self._scenarios(models), strict=True):
            if self._options:
                states.append(moves.new_zeros(2 * assets, moves.shape[1], dtype=torch.float64))
                states[-1][[*range(assets), *(assets + at for at in model.vol_columns)]] = moves.double()
            growths = np.exp(moves[:assets].numpy(), out=moves[:assets].numpy())
            pieces.append(np.subtract(self._held + weights.sum(), weights.astype(growths.dtype) @ growths, dtype=float))
        followed = np.array([[*law.returns, *law.vol_changes] for law in laws]).T
        pieces.append(self._held - weights @ np.expm1(followed[:assets]))
        if self._options:
            losses = self._option_losses(rows, models, [*states, torch.from_numpy(followed)])
            pieces = [own + other.numpy() for own, other in zip(pieces, losses, strict=True)]
        return map(Forecast, pieces[:-1], pieces[-1].tolist())

    def _option_losses(self, rows: Sequence[int], models: Sequence[Model], states: Sequence[Tensor]) -> list[Tensor]:
        """`states` are the changes of the log prices and log vols in each date's scenarios, and then on each date."""
        assets, spots, quoted = len(self._vols), self._model.spot[:, None], self._markets.levels[list(rows)]
        usual = np.where(quoted > 0, quoted, [model.vol.numpy() for model in models]) / self._vols.clip(min=1e-300)
        levels = [torch.from_numpy(np.array(own).T) for own in (usual, list(map(self._markets.own_vol_scales, rows)))]
        counts, moves = [own.shape[1] for own in states], torch.cat(list(states), dim=1)
        dates = torch.arange(len(rows))
        dates, losses = (
            torch.cat([dates.repeat_interleave(torch.tensor(counts[:-1])), dates]),
            torch.zeros_like(moves[0]),
        )
        factors = torch.cat([moves[:assets].exp() * spots, moves[assets:]])
        for group in self._options:
            own = levels[group.has_own_vols]
            self.is_out_of_reach |= self._has_grid and bool(own.log().abs().max() > _VOL_REACH - 0.5)
            factors[assets:] = (group.power * moves[assets:]).exp_().mul_(own.index_select(1, dates))
            later = torch.cat([group.later.value(block) for block in factors.split(self._block, dim=1)])
            losses += group.today.value(torch.cat([spots.expand_as(own), own]))[dates] - self._scale * later
        return list(losses.split(counts))

    def _scenarios(self, models: Sequence[Model]) -> Iterator[Tensor]:
        """For each, the log returns and then the changes of the log vols that move [rows, scenarios]."""
        count, assets, law = self._scores.shape[1], len(self._vols), models[0].law
        for model in models if isinstance(law, FilteredDays) else ():
            days: Any = model.law
            if (steps := days.steps(self._duration)) > 1:
                noise = GivenNormals(self._normals(steps + assets, count).clone(), self._stream)
                yield days.sampler(model, self._duration, CPU)(count, noise)
            else:
                # A day's repeats are neighbours among Sobol points, and so are spread evenly.
                most = -(-len(days.shocks) // 1024) * 1024
                normals = self._normals(assets, most * _RESIDUALS_A_DAY).view(assets, most, -1).transpose(1, 2)
                yield torch.from_numpy(days.each_day(model, self._duration, normals))
        if isinstance(law, FilteredDays):
            return
        names = "vol", "drift", "correlation"
        vols, drifts, correlations = (torch.stack([getattr(model, name) for model in models]) for name in names)
        deviations = vols[..., None] * math.sqrt(self._duration)
        terms = deviations * square_root(correlations), drifts[..., None] * self._duration - deviations**2 / 2
        for root, means, ceilings in zip(
            *(own.float() for own in (*terms, StudentT.ceilings(deviations))), strict=True
        ):
            np.matmul(root.numpy(), self._scores.numpy(), out=self._returns.numpy())
            yield (self._returns.clamp_(max=ceilings) if isinstance(law, StudentT) else self._returns).add_(means)

    def _normals(self, dimensions: int, count: int) -> Tensor:
        if (dimensions, count) not in self._noise:
            self._noise = {(dimensions, count): Sobol(self._stream, range(count)).normals(dimensions, count).double()}
        return self._noise[dimensions, count]

    def _pricers(self, book: Portfolio, members: list[int], threads: int) -> tuple[KnownPricer, KnownPricer]:
        """Of the value today, and at the horizon."""
        model, pricers = self._model, []
        for time in (0.0, self._horizon):
            kinds = {member: valuer(book.positions[member].instrument, model, time) for member in members}
            solved, formulas = ([at for at in members if kinds[at] == own] for own in (GRID, FORMULA))
            solved += crowded(model, book, formulas, solved, self._horizon)
            grid = GridValues(model, book, solved, time, threads, _VOL_REACH) if solved else None
            layout = BookLayout(model, book, time, {}, members, {}, False, 1.0, CPU, grid, set(solved))
            pricers.append(KnownPricer(layout, dict.fromkeys(members, 0), 1))
        return pricers[0], pricers[1]
