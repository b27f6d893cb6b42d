"""Risk-neutral paths of any model, at the dates that contracts look at."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrisk.kernels.scan import Recorder, Scan, traced
from torchrisk.kernels.triton_scan import Feed
from torchrisk.market.dividends import amounts_on, with_ex_dates
from torchrisk.models.base import Model
from torchrisk.models.correlation import root_among
from torchrisk.models.moving_vols import Mark, moved_scale
from torchrisk.models.process import Interval, Process
from torchrisk.models.stepping import parameters, refined, step_price, walk, with_terms
from torchrisk.noise import Noise, gpu
from torchrisk.noise.compiled import TILE, suits_as_is
from torchrisk.noise.kernels import CHUNK
from torchrisk.noise.mixing import Mixing, smoothing_matrix, sparse_product
from torchrisk.noise.stages import Buffer, Stage
from torchrisk.noise.streams import CPU, PseudoRandom
from torchrisk.tensors import Rows
from torchrisk.times import INSTANT

_PAYS, _IS_SEEN, _IS_WATCHED = 1, 2, 4
_WATCHED_FIELDS = ("log", "before", "variance")
# A tile of all rows should fit the second cache. Each row's first tile may waste a chunk of normals.
_FEW_ROWS, _MOST_BY_TILE, _LEAST_TILES = 32, 1024, 8


@dataclass(frozen=True)
class Strand:
    """Assets that are simulated together, with their correlation, at `dates`. Both are in rising order."""

    assets: tuple[int, ...]
    dates: tuple[float, ...]
    windows: tuple[Any, ...] = ()
    """Those of the assets on which a barrier is watched."""
    vol: float | None = None
    """In place of the model's, for a strand of one asset."""
    marks: tuple[Mark, ...] = ()
    """One for each asset, in place of both."""

    def mark(self, model: Model, asset: int) -> Mark:
        if self.marks:
            return self.marks[self.assets.index(asset)]
        return Mark(model.pricing_vol(asset, None) if self.vol is None else self.vol)

    def times(self, model: Model, start: float) -> list[float]:
        """Where its steps end: its dates, its assets' ex-dates, and as many between as their processes need."""
        paying = (asset for asset in self.assets if model.schedules[asset] and self.dates)
        paid = [own for asset in paying for own in model.cash_dividends(asset, start, self.dates[-1])]
        return refined([start, *with_ex_dates(self.dates, paid)], model.step_rate(self.assets, self.windows))[1:]


class RiskNeutralPaths:
    """Simulates independent strands from `start`, each in its own steps, as the rows of one tensor.

    A lane is one asset of one strand. The normals of all lanes' first steps come first, and a step's price takes the
    row of its first normal. With `smooth_first`, a lane's first normals shape its whole path, as suits Sobol points.
    `fields` are those that are wanted besides the price.
    """

    def __init__(
        self,
        model: Model,
        start: float,
        strands: Sequence[Strand],
        dtype: torch.dtype,
        device: torch.device,
        *,
        smooth_first: bool = False,
        fields: Collection[str] = (),
    ) -> None:
        self._strands, self._dtype, self._fields = strands, dtype, tuple(fields)
        self.times = [strand.times(model, start) for strand in strands]
        self._first_lane = [0, *itertools.accumulate(len(strand.assets) for strand in strands)]
        lanes = [(number, asset) for number, strand in enumerate(strands) for asset in strand.assets]
        processes = [model.process(asset) for _, asset in lanes]
        self._rows: list[list[int]] = [[] for _ in lanes]
        self.dimensions, going = 0, range(len(lanes))
        """The normals that one sample takes."""
        for step in itertools.count():
            if not (going := [lane for lane in going if len(self.times[lanes[lane][0]]) > step]):  # type: ignore[assignment]
                break
            for lane in going:
                self._rows[lane].append(self.dimensions)
                self.dimensions += processes[lane].normals
        self.width = max(self.dimensions, 1)
        self.tile = TILE if self.dimensions * (1 + len(fields)) <= _FEW_ROWS else CHUNK
        self._maps = self._smoothing(processes) if smooth_first else [], self._correlation(model)
        self._mixes = [Mixing(rows, matrix, dtype, device) for own in self._maps for rows, matrix in own]
        self.steps = sum(map(len, self._rows))
        self.mixed_width = math.prod(max((len(rows[0]) for rows, _ in own), default=1) for own in self._maps)
        """The most independent normals that go into one of a step's."""
        self._families = []
        for kind in dict.fromkeys(map(type, processes)):
            own = [lane for lane, process in enumerate(processes) if type(process) is kind and self._rows[lane]]
            described = [(strands[lanes[at][0]], lanes[at][1], self.times[lanes[at][0]], self._rows[at]) for at in own]
            self._families += [_Lanes(model, start, described, self._fields, dtype, device)] if own else []

    def rows(self, strand: int, asset: int) -> list[int]:
        """Where `sample` puts `asset` at each of the strand's `times`."""
        return self._rows[self._first_lane[strand] + bisect.bisect_left(self._strands[strand].assets, asset)]

    def step(self, strand: int, date: float) -> int:
        """The place of one of the strand's dates among its `times`."""
        return bisect.bisect_left(self.times[strand], date - INSTANT)

    def lanes_at(self, row: int) -> "_Lanes":
        return next(own for own in self._families if own.steps_at(torch.tensor([row])) is not None)

    def feed(self, rows: Tensor) -> Feed | None:
        """The steps that end in these `rows`, for a kernel on a GPU. None if they cannot be traced as one scan."""
        lanes = self.lanes_at(int(rows[0]))
        steps = lanes.steps_at(rows)
        return None if lanes.scan is None or steps is None else Feed(lanes.scan, steps, rows)

    def mixing_matrix(self) -> Any:
        """The sparse one that takes independent normals to those of the steps."""
        return sparse_product([own for maps in self._maps for own in maps], self.dimensions)

    def normals(self, noise: Noise, *shape: int) -> Tensor:
        """Those of the steps [dimensions, *shape]."""
        normals = noise.normals(self.dimensions, *shape).to(self._dtype)
        for mix in self._mixes:
            mix(normals)
        return normals

    @functools.cached_property
    def has_stages(self) -> bool:
        return self._dtype == torch.float32 and self.dimensions > 0 and all(own.scan for own in self._families)

    @property
    def draws_by_tile(self) -> bool:
        """Whether its stages hold only one tile of pseudo-random normals, however long the block."""
        return self.dimensions <= _MOST_BY_TILE and all(own.has_kernel for own in self._mixes)

    def stages(self, factors: Tensor, samples: int, noise: Noise) -> tuple[dict[str, Buffer], list[Stage]]:
        """`sample` on a CPU, a `tile` at a time: where the fields will be, and the stages that make them."""
        paths, mixes, stages = factors.shape[1] * samples, self._mixes, []
        if type(noise) is PseudoRandom and self.draws_by_tile and paths >= _LEAST_TILES * self.tile:
            normals, draw = noise.by_tile(self.dimensions, paths, self.tile)
            stages.append(draw)
        else:
            if all(own.has_kernel for own in mixes):
                drawn = noise.normals(self.dimensions, factors.shape[1], samples).to(self._dtype)
            else:
                drawn, mixes = self.normals(noise, factors.shape[1], samples), []
            normals = Buffer(drawn.contiguous().numpy().reshape(-1, paths))
        stages += [own.stage(normals) for own in mixes]
        fields = {name: Buffer.of_tile(self.dimensions, min(self.tile, paths)) for name in self._fields}
        fields["price"] = normals
        for family in self._families:
            assert family.scan is not None
            stages.append(family.scan.stage(fields, functools.partial(family.first, factors, None), samples))
        return fields, stages

    def sample(self, factors: Tensor, samples: int, noise: Noise) -> dict[str, Tensor]:
        """The price and the other fields [rows, scenarios, samples], from `factors` [factors, scenarios]."""
        normals = self.normals(noise, factors.shape[1], samples)
        if suits_as_is(normals) and not factors.requires_grad and all(own.scan for own in self._families):
            result = {"price": normals} | {name: torch.empty_like(normals) for name in self._fields}
            for family in self._families:
                assert family.scan is not None
                family.scan(result, functools.partial(family.first, factors, None))
            return result
        pieces = [piece for family in self._families for piece in family.walked(factors, normals)]
        if len(pieces) == 1 and len(pieces[0][0]) == len(normals):
            return pieces[0][1]
        result = {name: torch.zeros_like(normals) for name in ("price", *self._fields)}
        for rows, fields in pieces:
            for name, values in fields.items():
                result[name].index_copy_(0, rows, values)
        return result

    def _smoothing(self, processes: Sequence[Process]) -> list[tuple[list[list[int]], Tensor]]:
        by_length: dict[int, list[list[int]]] = {}
        for rows, process in zip(self._rows, processes, strict=True):
            # A jump's count and size gain nothing from it.
            for normal in range(1 + process.has_variance):
                by_length.setdefault(len(rows), []).append([row + normal for row in rows])
        matrices = ((rows, smoothing_matrix(length)) for length, rows in by_length.items())
        return [(rows, matrix[None]) for rows, matrix in matrices if matrix is not None]

    def _correlation(self, model: Model) -> list[tuple[list[Any], Tensor]]:
        by_size: dict[int, tuple[list[Any], list[Tensor]]] = {}
        for strand, first in zip(self._strands, self._first_lane, strict=False):
            size = len(strand.assets)
            if size > 1 and strand.dates and (root := root_among(model.correlation, strand.assets, CPU)) is not None:
                rows, roots = by_size.setdefault(size, ([], []))
                rows += zip(*self._rows[first : first + size], strict=True)
                roots += [root] * len(self._rows[first])
        return [(rows, own[0][None] if own[0] is own[-1] else torch.stack(own)) for rows, own in by_size.values()]


class _Lanes:
    """Those of one class of process, as tables of their steps end to end. Each is a strand, asset, times and rows."""

    def __init__(
        self,
        model: Model,
        start: float,
        lanes: Sequence[tuple[Strand, int, list[float], list[int]]],
        fields: Sequence[str],
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self._fields, self._dtype, self._device = fields, dtype, device
        assets, table = [lane[1] for lane in lanes], []
        marks = [strand.mark(model, asset) for strand, asset, _, _ in lanes]
        for (strand, asset, times, rows), mark in zip(lanes, marks, strict=True):
            paid = amounts_on(times, model.cash_dividends(asset, start, times[-1]) if model.schedules[asset] else ())
            seen = {bisect.bisect_left(times, date - INSTANT) for date in strand.dates}
            watching = (_IS_WATCHED | _IS_SEEN) * (asset in strand.windows)
            table += [
                (since, until, row, amount, watching | _IS_SEEN * (at in seen), mark.vol)
                for at, (since, until, row, amount) in enumerate(zip([start, *times], times, rows, paid, strict=False))
            ]
        since, until, rows_, self._dividends, kinds, vol_ = torch.tensor(table, dtype=torch.float64).T
        self._counts, self._rows = torch.tensor([len(lane[3]) for lane in lanes]), rows_.long()
        self._kinds, length = kinds.long() | _PAYS * (self._dividends > 0), (until - since).clamp(min=0)
        lane_of = torch.repeat_interleave(self._counts)
        processes, counts = list(map(model.process, assets)), self._counts.tolist()
        starts, ends = since.split(counts), until.maximum(since).split(counts)
        growth = model.interest(since, until) - torch.cat(list(map(model.paid_yield, assets, starts, ends)))
        own_terms = torch.cat([own.step_terms(*pair) for own, *pair in zip(processes, starts, ends, strict=True)], 1)
        self._process, self._most_jumps = processes[0], max(own.most_jumps(float(length.max())) for own in {*processes})
        self._terms = [length, growth, vol_ * length.sqrt(), *own_terms]
        self._parameters = {name: values[lane_of] for name, values in parameters(processes).items()}
        columns: dict[str, list[Any]] = {"spot": assets, "factor": list(map(model.variance_columns.get, assets))}
        scales = model.vol_columns
        self._scaled = None if scales.keys().isdisjoint(assets) else torch.tensor([at in scales for at in assets])
        columns["scale"] = [scales.get(asset, asset) for asset in assets]
        self._columns = {name: own for name, own in columns.items() if None not in own}
        responses = [[model.spot[at], *own.response] for at, own in zip(assets, marks, strict=True) if own.response]
        self._responses = torch.tensor(responses, dtype=torch.float64).T if responses else None
        """Today's spot, and then each term of the response [terms, lanes]."""
        self._pickers: dict[tuple[str, int | None], Any] = {}
        is_walked = device != CPU and not gpu.has_kernels(device)
        self._groups = [self._group(count) for count in self._counts.unique().tolist()] if is_walked else None

    @functools.cached_property
    def scan(self) -> Scan | None:
        return traced(self._counts, self._kinds, self._record)

    @functools.cached_property
    def _steps(self) -> Tensor:
        """For each row up to its last, and one more, the step that ends in it or -1."""
        return torch.full((int(self._rows.max()) + 2,), -1).index_copy_(0, self._rows, torch.arange(len(self._rows)))

    def steps_at(self, rows: Tensor) -> Tensor | None:
        """The steps that end in `rows`, if all are its own."""
        steps = self._steps[rows.clamp(max=len(self._steps) - 1)]
        return steps if steps.min() >= 0 else None

    def first(self, factors: Tensor, count: int | None, name: str) -> Any:
        """What the lanes of so many steps, or all, begin with [lanes, scenarios, 1]."""
        if name in ("return", "variance"):
            return 0.0
        if name == "log_spot":
            return self.first(factors, count, "spot").log()
        rows, is_scaled, responses = self._picker(name, count)
        values = rows(factors).unsqueeze(-1)
        if name != "scale":
            return values if name == "spot" else values.clamp(min=0)
        if responses is not None:
            values = moved_scale(values, self.first(factors, count, "spot") / responses[0], responses[1:].unbind())
        return torch.where(is_scaled, values.clamp(min=0), 1.0)

    def walked(self, factors: Tensor, normals: Tensor) -> list[tuple[Tensor, dict[str, Tensor]]]:
        """In torch: for each length of lane, the rows [steps x lanes] and their fields."""
        self._groups = self._groups or [self._group(count) for count in self._counts.unique().tolist()]
        pieces, wanted = [], ("price", *self._fields)
        for count, rows, channels, process, intervals, dividends in self._groups:
            names = "spot", *["factor"] * process.has_variance
            start = {name: self.first(factors, count, name).to(self._dtype) for name in names}
            start |= {"log_spot": start["spot"].log()} if "log" in wanted or process.is_local else {}
            if self._scaled is not None:
                scale = self.first(factors, count, "scale").to(self._dtype)
                intervals = intervals._replace(deviation=intervals.deviation * scale)
            own = [channel(normals).unflatten(0, (count, -1)) for channel in channels]
            fields = walk(process, intervals, dividends, start, own, wanted)
            pieces.append((rows, {name: fields[name].expand_as(own[0]).flatten(0, 1) for name in wanted}))
        return pieces

    def _picker(self, name: str, count: int | None) -> tuple[Rows, Any, Any]:
        if (name, count) not in self._pickers:
            lanes = [at for at, own in enumerate(self._counts.tolist()) if count in (None, own)]
            is_scaled = None if self._scaled is None else self._scaled[lanes].view(-1, 1, 1).to(self._device)
            responses = None if self._responses is None else self._responses[:, lanes, None, None].to(self._device)
            rows = Rows([self._columns[name][at] for at in lanes], self._device)
            self._pickers[name, count] = rows, is_scaled, responses
        return self._pickers[name, count]

    def _group(self, count: int) -> tuple[int, Tensor, list[Rows], Process, Interval, Tensor | None]:
        steps = (self._counts.cumsum(0) - self._counts)[self._counts == count] + torch.arange(count)[:, None]

        def held(table: Tensor) -> Tensor:
            return table[steps][..., None, None].to(self._device, self._dtype)

        for name in self._columns:
            self._picker(name, count)
        rows = self._rows[steps].flatten()
        channels = [Rows((rows + normal).tolist(), self._device) for normal in range(self._process.normals)]
        dividends = held(self._dividends) if self._dividends[steps].any() else None
        return count, rows.to(self._device), channels, *self._step(held, lambda table: held(table)[0]), dividends

    def _step(
        self, by_step: Callable[[Tensor], Tensor], by_lane: Callable[[Tensor], Tensor]
    ) -> tuple[Process, Interval]:
        length, growth, deviation, *terms = map(by_step, self._terms)
        process = with_terms(self._process, {name: by_lane(table) for name, table in self._parameters.items()})
        return process, Interval(length, growth, deviation, self._most_jumps, terms)

    def _record(self, kind: int, step: Recorder) -> None:
        def picked(table: Tensor) -> Tensor:
            return table[step.steps]

        (process, interval), rows = self._step(picked, picked), picked(self._rows)
        if self._scaled is not None:
            interval = interval._replace(deviation=interval.deviation * step.carried("scale"))
        held = {name: step.carried(name) for name in ("spot", "log_spot", "return", "variance", "factor")}
        normals = [step.read("price", rows + normal) for normal in range(process.normals)]
        wanted = [
            name for name in ("price", *self._fields) if kind & (_IS_WATCHED if name in _WATCHED_FIELDS else _IS_SEEN)
        ]
        fields = step_price(process, interval, picked(self._dividends) if kind & _PAYS else None, held, normals, wanted)
        for name in wanted:
            step.write(name, rows, fields[name])
        for name in sorted(fields.keys() & held.keys()):
            step.carry(name, fields[name])
