"""Takes one batch along real-world paths."""

import functools

import torch
from torch import Tensor

from torchrisk.kernels.scan import Recorder
from torchrisk.models import History, Model, RealWorld
from torchrisk.models.currencies import converted
from torchrisk.noise import gpu
from torchrisk.pricing.advance import advanced, payments, runs_by_step, states, stepped_states
from torchrisk.pricing.batches import Batch, StateColumns
from torchrisk.pricing.positions import BatchTables, Everything, Positions
from torchrisk.pricing.scenario_kernels import ScenarioKernel
from torchrisk.pricing.timeline import Timeline
from torchrisk.tensors import exp
from torchrisk.times import INSTANT

_FIELDS = {"price": "returns", "low": "lows", "high": "highs", "factor": "factors"}


class Course:
    """To the `end` of a `world`'s paths, or to expiry if that comes first. `columns` hold its states at the start."""

    def __init__(
        self, batch: Batch, model: Model, world: RealWorld, end: float, columns: StateColumns, device: torch.device
    ) -> None:
        tables, first = BatchTables(batch, model, columns, torch.float64, device), batch.contract
        grids = [[batch.time + time for time in world.times]] * len(batch)
        self._timeline, self._steps = Timeline.on_grids(
            tables, batch.time, end, grids, every_step=bool(first.watched_sides())
        )
        place = {asset: row for row, asset in enumerate(world.traced)}
        self._traced = torch.tensor([[place[asset] for asset in leg] for leg in batch.assets.tolist()])
        self._widths = len(world.traced), world.watched
        self._count, self._accrual = len(first.state_names(end)), None
        if first.expiry <= end + INSTANT:
            self._accrual = tables.model.interest(tables.expiries, end).exp()[:, None]
        self._kernel = None
        if gpu.has_kernels(device) and runs_by_step(first, self._accrual is None or tables.has_state):
            self._kernel = ScenarioKernel(tables, self._record)

    def __call__(self, history: History, before: Tensor) -> Tensor:
        """The states [states x positions, scenarios], or what one unit has paid, given the factors `before`."""
        tables = self._timeline.batch
        if self._kernel is not None:
            out = before.new_empty((self._count if self._accrual is None else 1) * len(tables.batch), before.shape[1])
            fields = ((name, getattr(history, name)) for name in ("returns", "lows", "highs"))
            arrays = {name: own.flatten(0, 1) for name, own in fields} | {"factors": before, "out": out}
            arrays |= {} if history.factors is None else {"variances": history.factors.flatten(0, 1)}
            if self._kernel(arrays):
                return out if self._accrual is None else converted(out, tables.pairs, history.final)
        positions, (places, accrual) = Positions(tables, Everything(before)), self._on_device

        @functools.cache
        def since_start(name: str) -> Tensor:
            """With a first row for the start itself, which a window's first instant sees."""
            own = getattr(history, _FIELDS[name])
            return own if name == "price" else torch.cat([own[:1] * (name == "factor"), own])

        def observed(name: str, leg: int) -> Tensor:
            return _seen(positions, name, leg, since_start(name)[places[leg]].unsqueeze(-1))

        events = self._timeline.events(positions, observed, is_priced=False)
        if accrual is None:
            return states(positions, events, self._count).reshape(-1, before.shape[1]).double()
        paid = payments(positions, events).expand(len(accrual), before.shape[1], 1)[..., 0] * accrual
        return converted(paid, tables.pairs, history.final)

    @functools.cached_property
    def _on_device(self) -> tuple[list[tuple[Tensor, Tensor]], Tensor | None]:
        device = self._timeline.device
        places = [(self._steps.to(device), leg.to(device)) for leg in self._traced]
        return places, None if self._accrual is None else self._accrual.to(device)

    def _record(self, positions: Positions, recorder: Recorder) -> None:
        def observed(name: str, leg: int) -> list[Tensor]:
            is_extreme, array = name in ("low", "high"), "variances" if name == "factor" else _FIELDS[name]
            rows = (self._steps - int(name != "price")).clamp(min=0) * self._widths[is_extreme] + self._traced[leg]
            values = [recorder.read(array, own) for own in rows]
            if is_extreme and not self._steps.all():
                values = [
                    own * (step > 0).double()[:, None, None] for own, step in zip(values, self._steps, strict=True)
                ]
            return [_seen(positions, name, leg, own) for own in values]

        events, rows = self._timeline.on_host().events(positions, observed, is_priced=False), recorder.steps
        if self._accrual is None:
            results = stepped_states(positions, events, self._count)
        else:
            results = [advanced(positions, events)[1] * self._accrual[..., None]]
        for rank, value in enumerate(results):
            recorder.write("out", rank * len(rows) + rows, value)


def _seen(positions: Positions, name: str, leg: int, values: Tensor) -> Tensor:
    """A history's prices and extremes are log returns."""
    if name == "price":
        return exp(values) * positions.start("price", leg)
    return values if name == "factor" else values + positions.start("log", leg)
