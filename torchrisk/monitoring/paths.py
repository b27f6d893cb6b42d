"""The nested simulation that fills a path store: Jiang, Hong and Nelson, sections 2.1 and 6."""

import dataclasses
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import InputError, SimulationError, flag, number, one_of, whole_number
from torchrisk.instruments import Portfolio, Position
from torchrisk.memory import block_size, require_memory, within_memory
from torchrisk.monitoring.matching import contract_name, market_digest
from torchrisk.monitoring.starts import spread_state
from torchrisk.monitoring.store import MOST_NUMBERS, PathStore
from torchrisk.noise import Sobol, Stream
from torchrisk.pricing.derivatives import GREEKS
from torchrisk.pricing.greek_pricer import GreekPricer
from torchrisk.simulation import Engine, LocalEngine, PortfolioProblem, Progress, Sampler
from torchrisk.simulation.sampler import root_stream
from torchrisk.simulation.scenarios import label
from torchrisk.simulation.transitions import Chain, Transition, grid, law_returns
from torchrisk.simulation.valuation import value_today
from torchrisk.tensors import spans

LEAST_PATHS = 50
_BLOCK = 2**18
_BRIDGED = (
    "Stored paths end at the law's own scenarios, and are Brownian bridges on the way. After today, logit and lasso "
    "learn from those bridges, while smooth draws the law afresh for the time that is left."
)


@within_memory
def simulate_paths(
    problem: PortfolioProblem,
    *,
    budget: float = 1e6,
    inner_samples: int = 100,
    steps: int = 30,
    spread: float | None = None,
    sampling: str = "sobol",
    greeks: Iterable[str] = ("delta",),
    derivatives: bool = False,
    seed: int = 0,
    engine: Engine | None = None,
    progress: Progress | None = None,
) -> PathStore:
    """`budget` / `inner_samples` paths of a book on `steps` even steps, and its values and `greeks` where they end.

    Paths begin within the share `spread` of today's prices, or by default spread as the market would move them.
    `sampling` is that of the inner samples: "sobol" or "plain". `derivatives` keeps each price's by its first.
    """
    if not isinstance(problem, PortfolioProblem):
        raise InputError("a monitor needs a book and its model, which this problem is not")
    chain = Chain(problem)
    settings: dict[str, Any] = {
        "inner_samples_a_path": whole_number("inner_samples", inner_samples, least=2, most=2**20) // 2 * 2,
        "sampling": one_of("sampling", sampling, ("sobol", "plain")),
        "greeks": sorted({one_of("Greek", name, GREEKS[1:]) for name in greeks}),
        "spread": None if spread is None else number("spread", spread, least=0, most=0.99),
    }
    times = grid(problem.horizon, whole_number("steps", steps, most=1000), chain.events)
    run = _Simulation(chain, times, settings, flag("derivatives", derivatives))
    return run.store(
        0.0,
        chain.today(),
        settings["spread"],
        budget,
        root_stream(problem, whole_number("seed", seed, least=0)),
        engine,
        progress,
    )


def added_paths(
    store: PathStore,
    problem: PortfolioProblem,
    time: float,
    state: Tensor,
    *,
    budget: float,
    seed: int,
    engine: Engine | None,
    progress: Progress | None,
) -> PathStore:
    """More paths like the store's, which all begin at `time` with the factors `state` [factors]."""
    settings = {key: store.info[key] for key in ("inner_samples_a_path", "sampling", "greeks", "spread")}
    stream = root_stream(problem, seed).child("added", len(store), repr(time))
    run = _Simulation(Chain(problem), store.times.tolist(), settings, derivatives=False)
    return run.store(time, state.to(problem.device), 0.0, budget, stream, engine, progress)


def unit_book(problem: PortfolioProblem) -> Portfolio:
    return Portfolio(Position(position.instrument) for position in problem.portfolio)


class _Simulation:
    def __init__(self, chain: Chain, times: Sequence[float], settings: dict[str, Any], derivatives: bool) -> None:
        self._chain, self._times, self._settings, self._derivatives = chain, times, settings, derivatives
        problem = self._problem = chain.problem
        layout = dataclasses.replace(problem.layout, portfolio=unit_book(problem))
        self._pricer = GreekPricer(layout, ("value", *settings["greeks"]))
        rows = list(enumerate(self._pricer.rows))
        self._values = [(index, row.member) for index, row in rows if row.greek == "value"]
        self._greeks = [(index, row) for index, row in rows if row.greek != "value"]

    def store(
        self,
        time: float,
        centre: Tensor,
        spread: float | None,
        budget: float,
        stream: Stream,
        engine: Engine | None,
        progress: Progress | None,
    ) -> PathStore:
        chain, problem, samples = self._chain, self._problem, self._settings["inner_samples_a_path"]
        count = whole_number("budget", budget, least=LEAST_PATHS * samples, most=2**30) // samples
        held = count * (len(self._times) * (len(chain.factors) + len(chain.paid_rows)) + 4 * len(self._pricer.rows))
        if held > MOST_NUMBERS:
            raise InputError(
                f"{count:,} paths would hold {held:.1e} numbers, and the limit is {MOST_NUMBERS:.0e}. "
                "Lower the budget or the steps, or raise inner_samples"
            )
        require_memory(8 * held * (stream.device.type == "cpu"), f"{count:,} paths", "Lower the budget or the steps")
        first = sum(date < time - 1e-12 for date in self._times)
        dates = [time, *self._times[first:]]
        steps = [Transition(chain, start, end) if end > start + 1e-12 else None for start, end in pairwise(dates)]

        def work(paths: range) -> tuple[Tensor, ...]:
            state = spread_state(chain, time, centre, spread, len(paths), Sobol(stream.child("starts"), paths))
            states, slopes = self._walk(state, steps, stream.child("outer", paths.start))
            values, greeks = self._valued(states[-1], paths, stream.child("inner"))
            return torch.stack([state * 0] * first + states).float(), values, greeks, slopes

        with (engine or LocalEngine()).start(stream.device) as workers, torch.no_grad():
            blocks = Sampler(problem, stream, workers, progress).run(
                "Paths", work, spans(count, block_size(1024, stream.device))
            )
            states, values, greeks, slopes = (torch.cat(column, dim=-1) for column in zip(*blocks, strict=True))
        if not (states.isfinite().all() and values.isfinite().all()):
            raise SimulationError("some paths or their values are NaN or infinite. Check the payoffs and the model")
        info = self._info(count, stream.seed) | {"starts": [{"time": time, "state": centre.tolist(), "paths": count}]}
        firsts = torch.full((count,), first, device=states.device)
        times = torch.tensor(self._times, dtype=torch.float64, device=states.device)
        return PathStore(*self._description(), info, times, chain.today(), states, firsts, values, greeks, slopes)

    def _walk(self, state: Tensor, steps: Sequence[Transition | None], stream: Stream) -> tuple[list[Tensor], Tensor]:
        """The state after each step, and its prices' derivatives by their first values [dates, assets, paths]."""
        assets = len(self._problem.model.symbols) * self._derivatives
        states, slopes = [], [torch.ones_like(state[:assets])]
        returns = law_returns(self._chain, list(filter(None, steps)), state.shape[1], stream.child("law").noise())
        for index, step in enumerate(steps):
            slope = slopes[-1]
            if step is not None:
                with torch.set_grad_enabled(self._derivatives):
                    before = state.detach().requires_grad_(self._derivatives)
                    state = step(before, stream.child(index).noise(), next(returns))
                    if self._derivatives:
                        slope = slope * torch.autograd.grad(state[:assets].sum(), before)[0][:assets]
            states.append(state.detach())
            slopes.append(slope)
        return states, torch.stack(slopes[1:]).float()

    def _valued(self, state: Tensor, paths: range, stream: Stream) -> tuple[Tensor, Tensor]:
        """Values [2, positions, paths] and Greeks [rows, paths] in a state at the horizon."""
        pricer, half = self._pricer, self._settings["inner_samples_a_path"] // 2
        factors = self._chain.scenarios(state).T

        def sampled(copy: int, own: range) -> Tensor:
            points = range((paths.start + own.start) * half, (paths.start + own.stop) * half)
            is_sobol = self._settings["sampling"] == "sobol"
            noise = Sobol(stream.child(copy), points) if is_sobol else stream.child(copy, points.start).noise()
            return pricer.sampled(factors[:, own.start : own.stop], noise.normals(pricer.dimensions, len(own), half))

        rows = pricer.exact(factors).expand(2, -1, -1)
        if pricer.dimensions:
            blocks = spans(len(paths), max(block_size(_BLOCK, state.device) // pricer.width // half, 1))
            halves = [torch.cat([sampled(copy, own) for own in blocks], dim=1) for copy in range(2)]
            rows = torch.cat([rows, torch.stack(halves)], dim=1)
        values = state.new_zeros(2, len(self._problem.portfolio), len(paths))
        values[:, [member for _, member in self._values]] = rows[:, [index for index, _ in self._values]]
        values[:, list(self._chain.paid_rows)] = state[len(self._chain.factors) :]
        return values, rows[:, [index for index, _ in self._greeks]].mean(dim=0).float()

    def _description(
        self,
    ) -> tuple[list[str], list[str], list[list[float]], list[dict[str, Any]], list[int], list[list[Any]]]:
        problem, chain = self._problem, self._chain
        model, book = problem.model, problem.portfolio
        kinds = ["price"] * len(model.symbols) + ["variance"] * (len(model.factors) - len(model.symbols))
        kinds += [
            "flag" if name.endswith((".untouched", ".alive")) else "number" for name in chain.factors[len(kinds) :]
        ]
        values = problem.position_values / problem.position_values.new_tensor([position.units for position in book])
        if not values.isfinite().all():  # A position of size zero may be given a size later.
            values = values.where(
                values.isfinite(), value_today(model, unit_book(problem), 2**19, LocalEngine()).positions
            )
        positions = [
            {"id": label(book, member), "contract": contract_name(item.instrument), "value": value}
            | {"quantity": item.quantity, "multiplier": item.multiplier}
            for member, (item, value) in enumerate(zip(book, values.tolist(), strict=True))
        ]
        rows = [[row.member, row.greek, list(row.assets)] for _, row in self._greeks]
        return chain.factors, kinds, list(map(list, chain.lives)), positions, list(chain.paid_rows), rows

    def _info(self, count: int, seed: int) -> dict[str, Any]:
        problem, model = self._problem, self._problem.model
        asof = problem.portfolio.asof or problem.model.asof
        return self._settings | {
            "inner_samples": count * self._settings["inner_samples_a_path"] * bool(self._pricer.dimensions),
            "seed": seed,
            "asof": None if asof is None else asof.isoformat(),
            "calendar": model.clock is not None,
            "discount": problem.layout.scale,
            **({"has_cash_dividends": True} if model.has_cash_dividends(model.symbols, 0.0, problem.horizon) else {}),
            "market": market_digest(problem),
            "warnings": [
                *problem.warnings,
                *problem.risk_warnings,
                *self._pricer.warnings,
                *[_BRIDGED] * (model.law is not None),
            ],
        }
