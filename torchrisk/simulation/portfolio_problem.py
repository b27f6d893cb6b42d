"""The problem of a book under a model."""

import math

import torch
from torch import Tensor

from torchrisk.errors import InputError, flag, number, one_of, whole_number
from torchrisk.instruments import Portfolio
from torchrisk.models import GBM
from torchrisk.noise import Noise, Stream
from torchrisk.noise.streams import CPU
from torchrisk.simulation.batches import check_dates
from torchrisk.simulation.devices import resolve_device, resolve_dtype
from torchrisk.simulation.engine import LocalEngine
from torchrisk.simulation.formula_pricer import FormulaPricer
from torchrisk.simulation.partition import partition
from torchrisk.simulation.path_pricer import PathPricer
from torchrisk.simulation.scenarios import ScenarioSource
from torchrisk.simulation.valuation import SCRAMBLES, value_today
from torchrisk.times import INSTANT, years

PRICING = ("auto", "simulate")

# Rounding of this share of a sample's deviation could show in a result. Ordinary books are well below it.
_MOST_ROUNDING = 5e-5


class PortfolioProblem:
    """The loss of `portfolio` by `horizon`: today's value minus the value then, discounted if `discount`.

    `horizon` is in years, or trading days such as "10d". `pricing` "auto" uses closed forms at the horizon
    where they exist, and "simulate" never does. `dtype` is that of the inner paths; scenarios and closed
    forms are always float64. Today's `value` is found here, on `engine`, from closed forms and, for
    positions with none, `valuation_samples` paths.

    >>> from torchrisk.instruments import Position, Put
    >>> model = GBM(["S"], spot=100, vol=0.2, rate=0.03)
    >>> book = Portfolio([Position(Put("S", strike=95, expiry=0.25))])
    >>> round(PortfolioProblem(model, book, horizon="5d").value, 4)
    1.6691
    """

    def __init__(
        self,
        model: GBM,
        portfolio: Portfolio,
        horizon: float | str,
        *,
        pricing: str = "auto",
        discount: bool = False,
        device: str | torch.device = "auto",
        dtype: str | torch.dtype = "float32",
        valuation_samples: float = 2**19,
        engine: LocalEngine | None = None,
    ) -> None:
        self.horizon = years("horizon", horizon)
        if self.horizon <= INSTANT:
            raise InputError("horizon must be above zero, such as 10d or 0.04")
        self.pricing = one_of("pricing", pricing, PRICING)
        self.discount = flag("discount", discount)
        self.device, self.dtype = resolve_device(device), resolve_dtype(dtype)
        samples = whole_number("valuation_samples", valuation_samples, least=SCRAMBLES, most=2**34)
        portfolio.require_symbols(model.symbols, "the model")
        check_dates(portfolio)
        self.model = model.subset(portfolio.symbols or model.symbols[:1])
        self.portfolio = portfolio
        self.warnings = [*model.warnings, *portfolio.warnings, *self._date_warnings()]
        self.value, self.value_error = value_today(self.model, portfolio, samples, engine or LocalEngine())
        self._factor = math.exp(-number("rate x horizon", model.rate * self.horizon, least=-500)) if discount else 1.0

        self._build(CPU, self.dtype)
        if self.dtype == torch.float32 and self.parts and self._rounding() > _MOST_ROUNDING:
            self.dtype = torch.float64
            self.warnings.append("Paths ran in float64: the book's payoffs vary too little for float32.")
        if (self.device, self.dtype) != (CPU, torch.float32):
            self._build(self.device, self.dtype)

    @property
    def factor_names(self) -> tuple[str, ...]:
        """The columns of a scenario."""
        return tuple(self._source.names)

    def scenarios(self, count: int, noise: Noise) -> Tensor:
        """Prices and states at the horizon [scenarios, factors], in float64."""
        return self._source.sample(count, noise).T

    def inner_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        """Unbiased samples of each scenario's loss [scenarios, samples], in float64."""
        return self.known_loss(scenarios)[:, None] + self.simulated_losses(scenarios, samples, noise)

    def known_loss(self, scenarios: Tensor) -> Tensor:
        value = self._formulas.value(scenarios.T)
        return self.value - self._factor * (value + scenarios[:, -1] if self._source.pays_cash else value)

    def simulated_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        return self._discounted(self._paths.losses(scenarios.T, samples, noise))

    def part_losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        return self._discounted(self._paths.part_losses(scenarios.T, samples, noise))

    def _discounted(self, losses: Tensor) -> Tensor:
        return losses.mul_(self._factor) if self.discount else losses

    def _build(self, device: torch.device, dtype: torch.dtype) -> None:
        model, portfolio, horizon = self.model, self.portfolio, self.horizon
        self._source = ScenarioSource(model, portfolio, horizon, device)
        states = self._source.states
        known: list[int] = []
        simulated: list[int] = []
        for member in self._source.live:
            instrument = portfolio.positions[member].instrument
            by_formula = self.pricing == "auto" and instrument.has_closed_form(model, horizon)
            (known if by_formula or len(instrument.dates()) == 0 else simulated).append(member)
        self.parts, self._part_numbers = partition(model, portfolio, simulated, horizon, states)
        self._formulas = FormulaPricer(model, portfolio, known, horizon, states, device)
        self._paths = PathPricer(model, portfolio, self._part_numbers, horizon, states, dtype, device)
        self.width = self._paths.width
        self.scenario_width = max(self._source.width, 4 * self._formulas.width)

    def _rounding(self) -> float:
        """How far float32 samples stray from float64 ones on the same noise, relative to their spread."""
        stream, states = Stream(0, ("rounding",)), self._source.states
        scenarios = self.scenarios(256, stream.child("outer").noise())
        precise = PathPricer(self.model, self.portfolio, self._part_numbers, self.horizon, states, torch.float64, CPU)
        exact, rounded = (paths.losses(scenarios.T, 2, stream.noise()) for paths in (precise, self._paths))
        spread = (self.known_loss(scenarios)[:, None] + self._factor * exact).std()
        # Not the largest gap: a digital that flips now and then is no sign of trouble.
        return float((exact - rounded).abs().quantile(0.99) / spread.clamp(min=1e-300))

    def _date_warnings(self) -> list[str]:
        market, book = self.model.asof, self.portfolio.asof
        if market is None or book is None or market == book:
            return []
        return [f"The market is as of {market}, but expiries are counted from {book}."]
