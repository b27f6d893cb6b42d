"""A batch's positions in some scenarios: their terms as tensors, their states, and the market that they see."""

import copy
import functools
import math
from collections.abc import Hashable, Mapping
from typing import Any, Protocol

import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.instruments import Market
from torchrisk.instruments.events import Number
from torchrisk.instruments.stepped import ALIVE, PROCEEDS
from torchrisk.models import Model
from torchrisk.models.correlation import square_root
from torchrisk.models.currencies import conversion, seen_by
from torchrisk.models.moving_vols import moved_scale
from torchrisk.models.process import LOGNORMAL
from torchrisk.models.stepping import with_terms
from torchrisk.pricing.batches import Batch, StateColumns, table
from torchrisk.pricing.deliveries import Delivery, deliveries
from torchrisk.pricing.marks import marks


class View(Protocol):
    """Which of a batch's positions are priced in which scenarios. What it gives is [..., positions, scenarios, 1]."""

    def terms(self, table: Tensor) -> Tensor:
        """From [..., positions]."""
        ...

    def factors(self, columns: Tensor) -> Tensor:
        """The scenarios' values in each position's own column, given `columns` [positions]."""
        ...


class Everything:
    """All positions in all scenarios, whose `factors` are [factors, scenarios]."""

    def __init__(self, factors: Tensor) -> None:
        self._factors = factors

    def terms(self, table: Tensor) -> Tensor:
        return table[..., None, None]

    def factors(self, columns: Tensor) -> Tensor:
        return self._factors.index_select(0, columns).unsqueeze(-1)


class Tables:
    """Tables [..., positions] on a device, each made when it is first asked for. A subclass has a method for each.

    If they are `compact`, a table in which the positions do not differ keeps one column.
    """

    def __init__(self, dtype: torch.dtype, device: torch.device, compact: bool) -> None:
        self.dtype, self.device, self.compact = dtype, device, compact
        self.made: dict[Hashable, Tensor] = {}

    def __getitem__(self, key: Any) -> Tensor:
        if key not in self.made:
            self.made[key] = self.kept(self.on_cpu(key))
        return self.made[key]

    def on_cpu(self, key: Any) -> Tensor:
        name, *arguments = key if isinstance(key, tuple) else (key,)
        return getattr(self, f"_{name}")(*arguments)

    def kept(self, table: Tensor) -> Tensor:
        if not table.is_floating_point():
            return table.to(self.device).contiguous()
        is_constant = self.compact and bool((table == table[..., :1]).all())
        return (table[..., :1] if is_constant else table).to(self.device, self.dtype).contiguous()


class BatchTables(Tables):
    """What a batch's values rest on. A scenario at its time holds the positions' states in `columns`."""

    def __init__(
        self,
        batch: Batch,
        model: Model,
        columns: StateColumns,
        dtype: torch.dtype,
        device: torch.device,
        *,
        compact: bool = False,
    ) -> None:
        super().__init__(dtype, device, compact)
        model, self.pairs = seen_by(model, batch.contract), conversion(model, batch.contract.paid_in)
        self.batch, self.model, self.legs = batch, model, len(batch.assets)
        self.processes = list(map(model.process, batch.assets[:, 0].tolist()))
        self._columns = [columns.get(member, ()) for member in batch.members]
        self.has_state = bool(self._columns and self._columns[0])
        self.has_moving_vols = bool(len(batch.dates) and model.vol_of_vol[batch.assets].any())
        self._chances = [deliveries(item, model, batch.time, columns) for item in batch.instruments if item.may_deliver]
        self.may_have_delivered = any(self._chances)
        self.expiries = batch.dates[-1] if len(batch.dates) else torch.full_like(batch.units, math.inf)
        self.last_expiry = float(self.expiries.max())

    def on_host(self) -> "BatchTables":
        """The same in float64 on the CPU."""
        tables = copy.copy(self)
        Tables.__init__(tables, torch.float64, torch.device("cpu"), compact=False)
        return tables

    def _term(self, name: str) -> Tensor:
        return self.batch.terms[name]

    def _assets(self) -> Tensor:
        return self.batch.assets

    def _spot(self) -> Tensor:
        return self.model.spot[self.batch.assets]

    def _initial(self) -> Tensor:
        items = self.batch.instruments if self.batch.contract.is_stepped else ()
        own = [(item.seasoning and item.seasoning.initials) or getattr(item, "initial", ()) for item in items]
        if not any(own):
            return self._spot()
        return table([given or today for given, today in zip(own, self._spot().T.tolist(), strict=True)])

    def _vol(self) -> Tensor:
        vols, assets = self.model.vol[self.batch.assets], self.batch.assets.T.tolist()
        items, is_quoted = enumerate(self.batch.instruments if len(self.batch.dates) else ()), self.model.has_quotes
        if own := {at: item for at, item in items if is_quoted or item.implied_vol is not None}:
            vols[:, list(own)] = table(
                [
                    [self.model.pricing_vol(x, item.implied_vol, item.expiry) for x in assets[at]]
                    for at, item in own.items()
                ]
            )
        return vols

    def _responses(self) -> Tensor:
        """[symbols, terms, positions]"""
        return table([[own.response for own in marks(self.model, item)] for item in self.batch.instruments])

    def _yield(self) -> Tensor:
        if not any(self.model.yield_curves) or not len(self.batch.dates):
            return self.model.dividend[self.batch.assets]
        pairs = zip(self.batch.assets.T.tolist(), self.expiries.tolist(), strict=True)
        return table([[self.model.mean_yield(asset, expiry) for asset in assets] for assets, expiry in pairs])

    def _correlations(self) -> Tensor:
        return self.model.correlation[self.batch.assets[:, None], self.batch.assets[None]]

    def _roots(self) -> Tensor:
        return square_root(self._correlations().permute(2, 0, 1)).permute(1, 2, 0)

    def _rate(self, time: float) -> Tensor:
        span = (time, self.expiries) if len(self.batch.dates) else (0.0, time)
        return self.model.forward_rates(*span).expand(len(self.batch))

    def _earned(self, time: float) -> Tensor:
        return table([self.model.dividends_earned(asset, 0.0, time) for asset in self.batch.assets[0].tolist()])

    def _scale_columns(self) -> Tensor:
        return self._columns_of(self.model.vol_columns)

    def _is_scaled(self) -> Tensor:
        return self.model.vol_of_vol[self.batch.assets].sign()

    def _factor_columns(self) -> Tensor:
        return self._columns_of(self.model.variance_columns)

    def _state_columns(self) -> Tensor:
        return table(self._columns).long()

    def _seasoned_state(self) -> Tensor:
        return table([item.seasoning.state for item in self.batch.instruments])

    def _deliveries(self) -> Tensor:
        most = max(map(len, self._chances))
        return table([[*own, *[Delivery(0, 0.0, 0.0, 0.0, 0.0)] * (most - len(own))] for own in self._chances])

    def _delivery_columns(self) -> Tensor:
        return self._deliveries()[:, 0].long()

    def _columns_of(self, columns: Mapping[int, int]) -> Tensor:
        return torch.tensor([columns.get(asset, asset) for asset in range(len(self.model.symbols))])[self.batch.assets]


class Positions:
    """Those of a `view`, at the batch's time or else `today`. Greeks replace what they move in `known`."""

    def __init__(self, tables: BatchTables, view: View, *, today: bool = False) -> None:
        self.tables, self.view, self._is_today = tables, view, today
        self.time = 0.0 if today else tables.batch.time
        self.known: dict[Hashable, Any] = {}
        self.shared: dict[Hashable, Any] = {}
        """The terms, which do not depend on where a path starts."""

    def copy(self) -> "Positions":
        """The same, for paths with another start."""
        result = Positions(self.tables, self.view, today=self._is_today)
        result.shared = self.shared
        return result

    def term(self, key: Any, tables: Tables | None = None) -> Tensor:
        """One of the tables, or of a timeline's."""
        tables = tables or self.tables
        if (id(tables), key) not in self.shared:
            self.shared[id(tables), key] = self.view.terms(tables[key])
        return self.shared[id(tables), key]

    def replace(self, key: Any, value: Tensor, tables: Tables | None = None) -> None:
        self.shared[id(tables or self.tables), key] = value

    @functools.cached_property
    def contract(self) -> Any:
        """One that stands for them all."""
        first = self.tables.batch.contract
        return with_terms(
            first, {name: self.term(("term", name)) for name in self.tables.batch.terms} | {"unstacked": first}
        )

    def start(self, name: str, leg: int) -> Number:
        """A symbol's `price`, `log`, `vol`, `scale`, `factor` or `variance` so far."""
        if (name, leg) not in self.known:
            self.known[name, leg] = self._start(name, leg)
        return self.known[name, leg]

    @functools.cached_property
    def held(self) -> Tensor | None:
        """The states that the scenarios hold [states, positions, scenarios, 1]."""
        if self._is_today or not self.tables.has_state:
            return None
        return torch.stack([self._factors(columns) for columns in self.tables["state_columns"]])

    def first_state(self) -> dict[str, Number]:
        """That of a stepped contract today."""
        if self.contract.seasoning:
            return dict(zip(self.contract.traits().states, self.term("seasoned_state"), strict=True))
        if not self.contract.traits().states:
            return {}
        state = self.contract.first_state(list(self.term("initial")))
        setting: Any = {"dtype": self.tables.dtype, "device": self.tables.device}
        return {
            name: own if isinstance(own, Tensor) else torch.full((1, 1, 1), own, **setting)
            for name, own in state.items()
        }

    def state(self) -> tuple[dict[str, Number], Number]:
        """That of a stepped contract now, and its proceeds."""
        state = self.first_state()
        if self.held is not None:
            state |= dict(zip((*self.contract.traits().states, PROCEEDS), self.held, strict=False))
        return state, state.pop(PROCEEDS, 0.0)

    def delivered(self, state: dict[str, Number]) -> Number:
        """The value of the shares and cash that options have turned into. Their `state` is then no longer alive."""
        value: Number = 0.0
        if self.tables.may_have_delivered and not self._is_today:
            for columns, terms in zip(self.tables["delivery_columns"], self.term("deliveries"), strict=True):
                (_, low, high, shares, cash), level = terms, self._factors(columns)
                taken = state[ALIVE] * ((level > low) & (level < high))
                state[ALIVE], value = state[ALIVE] - taken, value + taken * (shares * self.start("price", 0) + cash)
        return value

    def market(self) -> Market:
        tables, first, state = self.tables, self.tables.batch.contract, self.held
        if state is None and first.is_stepped and not first.carries_prices() and (own := self.first_state()):
            values = [*own.values(), *[0 * self.term("spot")[0]] * self.contract.traits().pays_early]
            state = torch.stack(torch.broadcast_tensors(*values))
        process = tables.processes[0] if tables.legs else LOGNORMAL
        is_paid = tables.legs and not len(tables.batch.dates) and any(tables.model.schedules)
        return Market(
            self.time,
            self.term(("rate", self.time)),
            tuple(self.start("price", leg) for leg in range(tables.legs)),
            tuple(self.term("spot")),
            tuple(self.start("vol", leg) for leg in range(tables.legs)),
            tuple(self.term("yield")),
            self.term("correlations"),
            state,
            process if process is not LOGNORMAL and process.has_formula(self.time) else None,
            tables.last_expiry - self.time,
            dividends_earned=self.term(("earned", self.time)) if is_paid else 0.0,
        )

    def closed_form(self, market: Market | None = None) -> Tensor:
        """One unit's value."""
        market = market or self.market()
        return self.checked("closed_form", self.contract.closed_form(market), market.spots or [market.rate])

    def checked(self, method: str, values: object, given: Any) -> Tensor:
        """What a contract's `method` made of the tensors `given`. Lower ranks would broadcast along the wrong axes."""
        sizes = [{1, *own} for own in zip(*(tensor.shape[-3:] for tensor in given), strict=True)]
        sizes[0].add(len(self.tables.batch))
        fits = isinstance(values, Tensor) and values.ndim in (0, 3)
        if isinstance(values, Tensor) and fits and all(a in b for a, b in zip(values.shape, sizes, strict=False)):
            return values
        found = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise InputError(
            f"{type(self.contract).__name__}.{method} must return a tensor [positions, scenarios, samples], "
            f"here {list(map(max, sizes))}, not {found}"
        )

    def _start(self, name: str, leg: int) -> Number:
        tables, is_scaled = self.tables, self.tables.has_moving_vols and not self._is_today
        if name == "price":
            return self.term("spot")[leg] if self._is_today else self._factors(tables["assets"][leg])
        if name in ("log", "before"):
            return self.start("price", leg).log()
        if name == "vol":
            return self.term("vol")[leg] * self.start("scale", leg) if is_scaled else self.term("vol")[leg]
        if name == "scale" and is_scaled:
            scale = self._factors(tables["scale_columns"][leg]).clamp(min=0)
            if tables.model.has_vol_responses and tables.batch.instruments:
                # Not the price that Greeks may have moved: they hold vols still.
                growth = self._factors(tables["assets"][leg]) / self.term("spot")[leg]
                scale = moved_scale(scale, growth, self.term("responses")[leg].unbind())
            return 1 + self.term("is_scaled")[leg] * (scale - 1)
        if name == "factor" and not self._is_today:
            return self._factors(tables["factor_columns"][leg]).clamp(min=0)
        return 0.0 if name == "variance" else self.term("vol")[leg] ** (2 if name == "factor" else 0)

    def _factors(self, columns: Tensor) -> Tensor:
        return self.view.factors(columns).to(self.tables.dtype)
