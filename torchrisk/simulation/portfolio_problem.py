"""The problem of a book under a model."""

import copy
import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrisk.errors import flag, number, one_of, whole_number
from torchrisk.instruments import Portfolio
from torchrisk.market.calendar import DEFAULT_CALENDAR
from torchrisk.measures import Moments
from torchrisk.models import Model
from torchrisk.noise import Noise, Stream
from torchrisk.noise.streams import CPU
from torchrisk.pricing.batches import Fixing, check_dates
from torchrisk.pricing.curve_errors import curve_errors
from torchrisk.pricing.grid_values import GridError, GridValues, crowded
from torchrisk.pricing.known_pricer import KnownPricer
from torchrisk.pricing.layout import BookLayout
from torchrisk.pricing.repricing import REPRICING, scenario_cost
from torchrisk.pricing.valuers import FORMULA, GRID, PATHS, valuer
from torchrisk.simulation.allocation import GroupSampler
from torchrisk.simulation.book_warnings import book_warnings, held_warnings
from torchrisk.simulation.currencies import rate_warnings
from torchrisk.simulation.devices import resolve_device, resolve_dtype
from torchrisk.simulation.doubts import doubt_warnings, doubts
from torchrisk.simulation.engine import Engine, LocalEngine, threads_of
from torchrisk.simulation.horizon import checked_horizon, horizon_warnings
from torchrisk.simulation.preparation import prepared, understood
from torchrisk.simulation.scenarios import ScenarioSource
from torchrisk.simulation.simulated_book import SimulatedBook
from torchrisk.simulation.still_vols import still_vol_warnings
from torchrisk.simulation.valuation import SCRAMBLES, is_rounded, value_today

PRICING = ("auto", "simulate")


class PortfolioProblem:
    """The loss of `portfolio` by `horizon`: today's value minus the value then, discounted if `discount`.

    `horizon` is in years, or trading days such as "10d". Where the book or its dividends have dates, those days are
    counted on the exchange's `calendar`. `pricing` "auto" uses closed forms and the grid at the horizon where they
    serve, and "simulate" never does. `dtype` is that of risk-neutral paths; all else is float64. Today's `value` is
    found here, on `engine`, with `valuation_samples` paths for the positions that need them.

    `repricing` says which positions share inner paths: those on the same symbols ("by_underlying"), so
    that hedges cancel while the rest diversifies, none ("independent") or all ("shared"). A value is a
    mean, so the choice changes only the inner noise (Gordy and Juneja, section 2.6).

    >>> from torchrisk.instruments import Position, Put
    >>> from torchrisk.models import GBM
    >>> model = GBM(["S"], spot=100, vol=0.2, rate=0.03)
    >>> book = Portfolio([Position(Put("S", strike=95, expiry=0.25))])
    >>> round(PortfolioProblem(model, book, horizon="5d").value, 4)
    1.6691
    """

    def __init__(
        self,
        model: Model,
        portfolio: Portfolio,
        horizon: float | str,
        *,
        pricing: str = "auto",
        repricing: str = "by_underlying",
        discount: bool = False,
        device: str | torch.device = "auto",
        dtype: str | torch.dtype = "float32",
        valuation_samples: float = 2**19,
        engine: Engine | None = None,
        calendar: str | None = DEFAULT_CALENDAR,
    ) -> None:
        time = checked_horizon(horizon)
        self.pricing = one_of("pricing", pricing, PRICING)
        self.repricing = one_of("repricing", repricing, REPRICING)
        self.discount = flag("discount", discount)
        self.device, self.dtype = resolve_device(device), resolve_dtype(dtype)
        samples = whole_number("valuation_samples", valuation_samples, least=SCRAMBLES, most=2**34)
        self.given, self.threads = (model, portfolio, time, samples), threads_of(engine)
        """The model, book, horizon and valuation samples as they were passed."""
        self.model, portfolio, self.period = understood(model, portfolio, time, calendar, self.threads)
        self.horizon = self.period.years
        self.portfolio = prepared(self.model, portfolio, self.horizon, self.pricing)
        check_dates(self.portfolio)
        self.warnings = [*self.model.warnings, *self.portfolio.warnings, *book_warnings(self.model, self.portfolio)]
        self.warnings += rate_warnings(self.model, self.portfolio, self.horizon)

        self._source = ScenarioSource(self.model, self.portfolio, self.horizon, CPU)
        self.grid_error = GridError()
        solved = self._choose_valuers()
        valuation = value_today(
            self.model,
            self.portfolio,
            samples,
            engine or LocalEngine(),
            solved=solved,
            dtype=self.dtype,
            device=self.device,
        )
        self.value, self.value_error, self.position_values, _, self.position_grid_errors = valuation
        interest = float(model.interest(0.0, self.horizon))
        self._factor = math.exp(-number("rate x horizon", interest, least=-500)) if discount else 1.0

        self._build(CPU, self.dtype)
        if any(self.portfolio.positions[at].instrument.flows.options for at in self.portfolio.on_curves):
            scenarios = self.scenarios(256, Stream(0, ("curves",)).noise())
            worst = scenarios[self.known_loss(scenarios).argsort()[[0, -1]]]
            errors = curve_errors(self.model, self.portfolio, self.horizon, worst.T, self.position_values)
            self.grid_error = GridError(*map(sum, zip(self.grid_error, errors, strict=True)))
        values = self.position_values.tolist()
        found = list(doubts(self.model, self.portfolio, values))
        self.warnings[:0] = [*doubt_warnings(self.portfolio, found), *horizon_warnings(horizon)]
        self.warnings += held_warnings(self.model, self.portfolio, values, self.horizon, self._known_spread)
        if self.dtype == torch.float32 and self.parts and self._is_rounded():
            self.dtype = torch.float64
            self.warnings.append("Paths ran in float64: the book's payoffs vary too little for float32.")
        self.on_host: PortfolioProblem | None = None
        """If it is on a GPU, the same on the CPU."""
        if self.device != CPU:
            twin = copy.copy(self)
            twin.device, self.on_host = CPU, twin
        if (self.device, self.dtype) != (CPU, torch.float32):
            self._build(self.device, self.dtype)

    @property
    def factor_names(self) -> tuple[str, ...]:
        """The columns of a scenario."""
        return tuple(self._source.names)

    @property
    def duration(self) -> float:
        """The years in which prices move by the horizon, which may count trading days alone."""
        return self.horizon if self.model.clock is None else self.model.clock(self.horizon)

    @functools.cached_property
    def risk_warnings(self) -> list[str]:
        """Those that bear on the book's risk, and not on its value or Greeks."""
        return still_vol_warnings(self.on_host or self)

    def scenarios(self, count: int, noise: Noise) -> Tensor:
        """Prices and states at the horizon [scenarios, factors], in float64."""
        return self._source.sample(count, noise).T

    def still_scenarios(self, count: int, noise: Noise) -> Tensor:
        """The same, given that the prices end where they began, dividends apart."""
        returns = torch.zeros(len(self.model.symbols), count, dtype=torch.float64, device=self.device)
        return self._source.sample_with_payments(count, noise, returns)[0].T

    @property
    def fixings(self) -> Sequence[Fixing]:
        """The past prices that follow the model's factors in a scenario."""
        return self._source.fixings

    @property
    def settled(self) -> Sequence[int]:
        """Numbers of the positions that expire by the horizon, and pay cash."""
        return self._source.settled

    def scenarios_and_payments(self, count: int, noise: Noise) -> tuple[Tensor, Tensor]:
        """`scenarios`, and each settled position's share of their cash paid [scenarios, settled]."""
        scenarios, payments = self._source.sample_with_payments(count, noise)
        return scenarios.T, payments.T

    def inner_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        """Unbiased samples of each scenario's loss [scenarios, samples], in float64."""
        return self.known_loss(scenarios)[:, None] + self.simulated_losses(scenarios, samples, noise)

    def known_loss(self, scenarios: Tensor) -> Tensor:
        value = self._known.value(scenarios.T)
        return self.value - self._factor * (value + scenarios[:, -1] if self._source.pays_cash else value)

    def simulated_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        return self._paths.losses(scenarios, samples, noise)

    @property
    def streamed_moments(self) -> Callable[[Tensor, int, Noise], Moments] | None:
        """What gives the moments of `simulated_losses` without holding them. A subclass may sample in its own way."""
        return self._paths.streamed_moments if type(self) is PortfolioProblem else None

    def part_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        return self._paths.split_losses(scenarios, samples, noise)

    def group_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        return self._paths.split_losses(scenarios, samples, noise, by_group=True)

    def group_sampler(self, groups: Sequence[int]) -> GroupSampler:
        return self._simulated.pricer(self.dtype, groups).losses

    @property
    def inner_variances(self) -> Callable[[Tensor], Tensor] | None:
        """From scenarios to their inner variance [scenarios], if every group is one plain or digital option."""
        return (lambda scenarios: self._simulated.variances(scenarios.T)) if self._simulated.knows_variances else None

    def _choose_valuers(self) -> dict[int, tuple[float, float]]:
        """Sort the live positions by their valuers at the horizon, and solve the grid. Gives its values today."""
        model, portfolio, horizon = self.model, self.portfolio, self.horizon
        members: dict[str, list[int]] = {FORMULA: [], GRID: [], PATHS: []}
        for member in self._source.live:
            members[valuer(portfolio.positions[member].instrument, model, horizon, self.pricing)].append(member)
        self._members = sorted(members[FORMULA] + members[GRID]), members[PATHS]
        self._tabulated = {*members[GRID], *crowded(model, portfolio, members[FORMULA], members[GRID], horizon)}
        today = [index for index, position in enumerate(portfolio) if valuer(position.instrument, model, 0.0) == GRID]
        solved = sorted({*today, *self._tabulated})
        self._grid = GridValues(model, portfolio, solved, horizon, self.threads) if solved else None
        if self._grid is None:
            return {}
        self.grid_error = self._grid.error(portfolio, self._tabulated)
        return self._grid.today(today)

    def _build(self, device: torch.device, dtype: torch.dtype) -> None:
        model, portfolio, horizon = self.model, self.portfolio, self.horizon
        self._source = self._source if device == CPU else ScenarioSource(model, portfolio, horizon, device)
        states, (known, simulated) = self._source.states, self._members
        self._simulated = SimulatedBook(
            model, portfolio, simulated, horizon, states, repricing=self.repricing, scale=self._factor, device=device
        )
        self._paths = self._simulated.pricer(dtype)
        self.parts = self._simulated.parts
        self.layout = BookLayout(
            model,
            portfolio,
            horizon,
            states,
            known,
            self._simulated.part_numbers,
            self._source.pays_cash,
            self._factor,
            device,
            self._grid,
            self._tabulated,
        )
        self._known = KnownPricer(self.layout, dict.fromkeys(known, 0), 1)
        # Kernels pass over a block so few times that a longer one gains more, in the threads' waits, than it loses.
        self.width = self._paths.width / (2 if self._paths.is_fused else 1)
        self.scenario_width = max(self._source.width, 4 * self._known.width)
        whole = sum(self._simulated.costs) or 1.0
        self.group_costs = [cost / whole for cost in self._simulated.costs]
        by_formula = (portfolio.positions[member].instrument for member in self._known.formulas.members)
        self.scenario_cost = scenario_cost(self._source.width + self._known.tables, by_formula) / whole
        self.known_terms = len(self._known.formulas.members) + self._known.tables
        """The closed forms and tables that a scenario's known loss takes."""

    def _known_spread(self) -> float:
        return float(self.known_loss(self.scenarios(256, Stream(0, ("spread",)).noise())).std())

    def _is_rounded(self) -> bool:
        stream = Stream(0, ("rounding",))
        scenarios = self.scenarios(256, stream.child("outer").noise())
        pricers = self._simulated.pricer(torch.float64), self._paths
        exact, rounded = (pricer.losses(scenarios, 2, stream.noise()) for pricer in pricers)
        has_steps = self.model.step_rate(range(len(self.model.symbols))) > 0
        return is_rounded(exact, rounded, self.known_loss(scenarios)[:, None], has_steps=has_steps)
