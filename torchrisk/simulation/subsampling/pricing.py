"""Closed forms and payoffs of the positions that a block has picked, today and at the horizon."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchrisk.instruments import Instrument
from torchrisk.instruments.views import Market
from torchrisk.simulation.subsampling.families import Family, TensorBook
from torchrisk.simulation.subsampling.paths import DrawnPath, Steps
from torchrisk.simulation.subsampling.picks import Picks
from torchrisk.tensors import LOG2_E


class Tables:
    """What prices a family, on a device. A path has a step to each date, and one to the horizon."""

    def __init__(self, family: Family, book: TensorBook, dtype: torch.dtype, device: torch.device) -> None:
        self.family, self.horizon, self.dtype, self.device = family, book.horizon, dtype, device
        model, assets = book.model, family.assets
        self.rate = torch.tensor(model.rate, dtype=dtype, device=device)
        self.terms = {name: self.kept(table) for name, table in family.terms.items()}
        self.assets, self.states = assets.to(device), family.states.to(device)
        self.spots, self.vols, self.dividends = (self.kept(x[assets]) for x in (model.spot, model.vol, model.dividend))
        correlations = model.correlation[assets[:, None], assets[None]]
        self.correlations, self.roots = self.kept(correlations), None
        if len(assets) > 1:
            sizes, axes = torch.linalg.eigh(correlations.permute(2, 0, 1))
            self.roots = self.kept((axes * sizes.clamp(min=0).sqrt()[:, None]).permute(1, 2, 0))
        past, future = family.dates[: family.past_dates], family.dates[family.past_dates :]
        today = torch.zeros_like(future[:1])
        lengths = torch.cat([today, past.clamp(max=book.horizon), today + book.horizon, future]).diff(dim=0)[:, None]
        vols = model.vol[assets]
        steps = (model.rate - model.dividend[assets] - vols**2 / 2) * lengths * LOG2_E, vols * lengths.sqrt() * LOG2_E
        self.before = [self.kept(table[: len(past) + 1]) for table in steps]
        """The drifts and scales of the steps up to the horizon."""
        self.after = [self.kept(table[len(past) + 1 :]) for table in steps]
        self.steps = len(lengths)

    def kept(self, table: Tensor) -> Tensor:
        """`table` [..., positions] on the device, with one column if the positions do not differ."""
        is_constant = bool((table == table[..., :1]).all())
        return (table[..., :1] if is_constant else table).to(self.device, self.dtype).contiguous()


class Pricing:
    """Values are of one unit, undiscounted, and broadcast to the picks' shape."""

    def __init__(self, tables: Tables, picks: Picks) -> None:
        self.tables, self.picks = tables, picks
        self._contract, self._past = picks.contract(tables.family.contract, tables.terms), tables.family.past_dates

    @cached_property
    def spots(self) -> Sequence[Tensor]:
        """Each symbol's price today."""
        return self.picks.terms(self.tables.spots).unbind()

    @cached_property
    def prices(self) -> Sequence[Tensor]:
        """Each symbol's price in the scenario."""
        return [self.picks.factors(columns).to(self.tables.dtype) for columns in self.tables.assets]

    @cached_property
    def before(self) -> Steps:
        """Up to the horizon."""
        return Steps(*map(self.picks.terms, self.tables.before))

    @cached_property
    def after(self) -> Steps:
        return Steps(*map(self.picks.terms, self.tables.after))

    def correlated(self, normals: Tensor) -> Tensor:
        """From independent `normals` [..., symbols, picks, scenarios, samples]."""
        if self.tables.roots is None:
            return normals
        roots = self.picks.terms(self.tables.roots).unbind(dim=1)
        columns = (root * normals.narrow(-4, leg, 1) for leg, root in enumerate(roots))
        return sum(columns, next(columns))

    def closed_form(self, time: float, prices: Sequence[Tensor]) -> Tensor:
        """At `time`, which is today or the horizon."""
        tables, terms = self.tables, self.picks.terms
        parameters = tuple(self.spots), tuple(terms(tables.vols)), tuple(terms(tables.dividends))
        state = self._state if time else None
        market = Market(time, tables.rate, tuple(prices), *parameters, terms(tables.correlations), state)
        return self.picks.checked(self._contract, "closed_form", self._contract.closed_form(market))

    def payoff_from_horizon(self, after: Tensor) -> Tensor:
        """On the path that grows from the scenario by `after` [dates, symbols, ...]."""
        carries_prices = type(self._contract).carry is Instrument.carry
        market = self.prices, after, self.spots, lambda: self.after.scales.square().cumsum(dim=0)
        return self._payoff(DrawnPath(self.tables.horizon, *market, self._state, carries_prices))

    def payoff_from_today(self, starts: Sequence[Tensor], befores: Sequence[Tensor], after: Tensor) -> Tensor:
        """Summed over the paths that grow from `starts` by each of `befores` to the horizon, and then by `after`."""

        def variances() -> Tensor:
            nodes = torch.cat([self.before.scales, self.after.scales]).square().cumsum(dim=0)
            return torch.cat([nodes[: self._past], nodes[self._past + 1 :]])

        growths = (torch.cat([each[:-1], each[-1] * after]) if self._past else each * after for each in befores)
        payoffs = (self._payoff(DrawnPath(0.0, starts, growth, self.spots, variances)) for growth in growths)
        return sum(payoffs, next(payoffs))

    def with_deltas(self, function: Callable[[Sequence[Tensor]], Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        """A `function` of the prices today, and its derivative by each, draw by draw."""
        with torch.enable_grad():
            starts = [spot.expand(self.picks.shape).detach().requires_grad_() for spot in self.spots]
            value = function(starts)
            ones = value.new_ones(()).expand_as(value)
            return value.detach(), torch.autograd.grad(value, starts, ones, materialize_grads=True)

    def first_order(self, deltas: Sequence[Tensor]) -> Tensor:
        """The change that `deltas` give from today's prices to the scenario's."""
        changes = (delta * (price - spot) for delta, price, spot in zip(deltas, self.prices, self.spots, strict=True))
        return sum(changes, next(changes))

    @cached_property
    def _state(self) -> Tensor | None:
        states = [self.picks.factors(columns).to(self.tables.dtype) for columns in self.tables.states]
        return torch.stack(states) if states else None

    def _payoff(self, path: DrawnPath) -> Tensor:
        return self.picks.checked(self._contract, "payoff", self._contract.payoff(path))
