"""Samples of the Greeks of simulated positions, by autograd through the steps of their models and contracts.

A continuous payoff is differentiated along its path. A kink has no second derivative, so for gamma that derivative is
differentiated through the likelihood of the first date's prices. For a payoff that jumps, the prices on all dates are
held where they are, and their likelihood moves. Given the variances' paths and the jumps, those prices are normal
under every process, which is all that the likelihood needs.
"""

import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchrisk.errors import is_out_of_memory
from torchrisk.models.stepping import Fields
from torchrisk.pricing.advance import payments
from torchrisk.pricing.batches import Batch
from torchrisk.pricing.derivatives import Bumps, by_autograd, by_differences, rate_names, rate_shapes
from torchrisk.pricing.layout import BookLayout
from torchrisk.pricing.own_paths import OwnPaths, smoothed
from torchrisk.pricing.positions import BatchTables, Everything, Positions
from torchrisk.pricing.timeline import DERIVED
from torchrisk.tensors import Rows, exp
from torchrisk.times import INSTANT

CONTINUOUS, JUMPING, BUMPED = "continuous", "jumping", "bumped"
_BUMP, _LOCAL_COST = 0.01, 32
# Each step is a few small operations, so a long path takes a longer block than its memory would suggest.
_MOST_STEPS_COUNTED, _MOST_STEPS_IN_MEMORY = 24, 16


class PathGreeks:
    """By one of the three methods. `use_normals` must be told which rows of the normals meet its `needs`."""

    def __init__(self, batch: Batch, layout: BookLayout, names: Collection[str], method: str) -> None:
        model, device = layout.model, layout.device
        self.members, self.legs, self.method = batch.members, len(batch.assets), method
        self._tables = tables = BatchTables(batch, model, layout.states, torch.float64, device)
        self._paths = paths = OwnPaths(tables, layout.time)
        timeline, assets = paths.timeline, batch.assets.tolist()
        self.needs = [
            (step, rank, at) for step in range(paths.steps) for rank, leg in paths.channels for at in assets[leg]
        ]
        self.width = (
            len(batch) * self.legs * max(min(paths.steps, _MOST_STEPS_COUNTED), paths.steps // _MOST_STEPS_IN_MEMORY)
        )
        self.cost = paths.steps * (_LOCAL_COST if any(own.is_local for own in tables.processes) else 1)
        counts = torch.tensor([-1, *timeline.ends]).diff()
        if (
            method == JUMPING
            and len(counts) > 1
            and any(own.still_chance(int(counts[1:].min())) > 1e-4 for own in tables.processes)
        ):
            self.method = BUMPED

        def held(table: Tensor) -> Tensor:
            return table[..., None, None].to(device)

        since, intervals = timeline.times - layout.time, torch.repeat_interleave(counts)
        ends = since[1:][timeline.ends]
        room = ends.where(ends > INSTANT, math.inf).amin(dim=0)
        self._room, self._fading = (
            held(room.nan_to_num(posinf=0.0)),
            held((1 - since / room).clamp(min=0) * room.isfinite()),
        )
        """The share of a bump of today's date that each time moves by."""
        lengths = ends.diff(dim=0, prepend=since[:1]).clamp(min=1e-300)
        self._weights = held((timeline.on_cpu("length") / lengths[intervals]).sqrt())
        self._intervals, self._has_substeps = intervals.to(device), len(intervals) > len(counts)
        self._firsts = (counts.cumsum(0) - counts)[intervals].to(device)
        self._ties = [
            own.factor_correlation() / math.sqrt(max(1 - own.factor_correlation() ** 2, 1e-12))
            for own in tables.processes
        ]
        self._precisions = torch.linalg.pinv(tables.on_cpu("correlations").permute(2, 0, 1), hermitian=True).to(device)
        self._shapes = [rate_shapes(tables.model)[name] for name in rate_names(names)]
        self._interest: dict[bytes, Tensor] = {}

    def use_normals(self, rows: Sequence[int]) -> None:
        self._rows = Rows(rows, self._tables.device)

    def __call__(self, factors: Tensor, normals: Tensor, names: Collection[str]) -> dict[str, Tensor]:
        """Means over the samples of `normals` [dimensions, scenarios or 1, samples]."""
        start, paths = Positions(self._tables, Everything(factors)), self._paths
        spots = torch.stack([start.start("price", leg) for leg in range(self.legs)])
        own = self._rows(normals).unflatten(0, (paths.steps, len(paths.channels), -1))
        # A last path with no noise gives a level to take off the payoffs, which leaves their likelihoods less noise.
        has_level = self.method == JUMPING and set(names) != {"value"}
        own = paths.correlated(start, smoothed(torch.nn.functional.pad(own, (0, 1)) if has_level else own))

        def value(bumps: Bumps) -> Tensor:
            values, log_likelihood = self._samples(start, spots, own, bumps)
            if log_likelihood is not None:
                level = values[..., -1:].detach() if has_level else 0.0
                values = (values - level) * exp(log_likelihood) + level
            values = values.expand(*spots.shape[1:3], own.shape[-1])
            return (values[..., :-1] if has_level else values).mean(dim=-1)

        if self.method != BUMPED:
            try:
                return by_autograd(value, spots, names, "along" if self.method == CONTINUOUS else "across", "across")
            except RuntimeError as error:
                # A user's payoff may leave torch. Any other fault comes again below.
                if is_out_of_memory(error):
                    raise
        return by_differences(value, spots, names, _BUMP, self._room)

    def _samples(self, start: Positions, spots: Tensor, normals: Tensor, bumps: Bumps) -> tuple[Tensor, Tensor | None]:
        """Discounted payments, and the log of their paths' likelihood over that with no bump."""
        positions, paths = self._moved(start, spots, bumps), self._paths
        is_derived = any(own is not None and own.requires_grad for own in bumps)
        holds_all, holds_first = is_derived and self.method == JUMPING, bumps.across is not None
        counts_jumps = bumps.time is not None and bumps.time.requires_grad
        more = ["move", "deviation"] * (holds_all or holds_first) + ["log_chance"] * counts_jumps
        fields = paths.walked(positions, normals, more)
        logs = [own["log_chance"].sum(dim=0) for own in fields if own.get("log_chance") is not None]
        logs = [own - own.detach() for own in logs]
        if holds_all or holds_first:
            logs.append(self._hold(fields, normals, bumps.across, holds_all))
        for leg, across in enumerate(() if bumps.across is None else bumps.across):
            price = positions.start("price", leg) * across.exp()
            positions.known |= {("price", leg): price, ("log", leg): price.log()}
        events = paths.events(positions, fields)
        paid = payments(positions, events) / positions.term("accrual", paths.timeline)[0]
        return paid, sum(logs[1:], logs[0]) if logs else None

    def _moved(self, start: Positions, spots: Tensor, bumps: Bumps) -> Positions:
        positions, timeline, legs = Positions(self._tables, start.view), self._paths.timeline, range(self.legs)
        for leg in legs if bumps.along is not None else ():
            positions.known["price", leg] = spots[leg] * bumps.along[leg].exp()  # type: ignore[index]
        for leg in legs if bumps.vol is not None else ():
            positions.known["vol", leg] = start.start("vol", leg) + bumps.vol[leg]  # type: ignore[index]
            if self._tables.processes[leg].has_variance:
                positions.known["factor", leg] = (start.start("factor", leg).sqrt() + bumps.vol[leg]) ** 2  # type: ignore[index]
        if bumps.time is not None or bumps.rate is not None:
            times = start.term("time", timeline) + (0 if bumps.time is None else self._fading * bumps.time)
            for name in DERIVED:
                moved = timeline.derived(name, times, lambda own: self._moved_interest(own, bumps), self._on_device)
                positions.replace(name, moved, timeline)
            longer, more = (
                positions.term(name, timeline) - start.term(name, timeline) for name in ("length", "interest")
            )
            for leg in legs:
                growth = start.term(("growth", leg), timeline) + more[1:] - start.term("yield")[leg] * longer
                positions.replace(("growth", leg), growth, timeline)
        if bumps.time is not None or bumps.vol is not None:
            roots = positions.term("length", timeline).clamp(min=1e-24).sqrt()
            for leg in legs:
                positions.known["deviation", leg] = positions.start("vol", leg) * roots
        return positions

    def _moved_interest(self, times: Tensor, bumps: Bumps) -> Tensor:
        """From today to `times` [rows, positions], which are the timeline's own unless there is one row."""
        if (key := times.numpy().tobytes()) not in self._interest:
            model, shifts = self._tables.model, (torch.from_numpy(own.interest(times.numpy())) for own in self._shapes)
            self._interest[key] = self._on_device(
                torch.stack([model.interest(0.0, times), model.forward_rates(times, times), *shifts])
            )
        known = self._interest[key]
        interest = known[0] if bumps.rate is None else known[0] + (known[2:] * bumps.rate[:, None]).sum(dim=0)
        return interest if bumps.time is None or len(times) == 1 else interest + known[1] * self._fading * bumps.time

    def _on_device(self, table: Tensor) -> Tensor:
        return table[..., None, None].to(self._tables.device)

    def _hold(self, fields: Sequence[Fields], normals: Tensor, across: Tensor | None, holds_all: bool) -> Tensor:
        """Bend each path back so that no bump moves it on a date, and give the log of its likelihood's change.

        Between two dates the steps' normals are all shifted one way. Unless it `holds_all`, only `across` is undone.
        """
        ends, watches = self._paths.timeline.ends, "log" in self._paths.fields
        steps, count = (ends[-1] + 1, len(ends)) if holds_all else (ends[0] + 1, 1)
        weights, intervals, shifts, log_scales = self._weights[:steps], self._intervals[:steps], [], []

        def totals(values: Tensor) -> Tensor:
            return (
                values if steps == count else values.new_zeros(count, *values.shape[1:]).index_add(0, intervals, values)
            )

        def so_far(values: Tensor) -> Tensor:
            sums = values.cumsum(dim=0)
            return sums - (sums - values).index_select(0, self._firsts[:steps])

        for leg, own in enumerate(fields):
            reaches = own["deviation"][:steps] * weights
            reaches = reaches if holds_all else reaches.detach()
            scales, moves = totals(reaches), own["move"] - own["move"].detach() if holds_all else across[leg][None]  # type: ignore[index]
            if holds_all and across is not None:
                moves = moves + torch.nn.functional.pad(across[leg][None], (0, 0) * 3 + (0, steps - 1))
            elif steps > 1 and not holds_all:
                moves = torch.nn.functional.pad(moves, (0, 0) * 3 + (0, steps - 1))
            shifts.append(totals(moves) / scales)
            log_scales.append((scales / scales.detach()).log().sum(dim=0))
            if holds_all:
                own |= {name: own[name].detach() for name in ("price", "log", "before") if name in own}
            if watches and steps > count:
                bend = so_far(moves) - so_far(reaches) * shifts[-1].index_select(0, intervals)
                bend = torch.nn.functional.pad(bend, (0, 0) * 3 + (0, len(own["log"]) - steps))
                own |= {name: own[name] + bend for name in ("log", "before") if name in own}

        shift, scores = (
            torch.stack(torch.broadcast_tensors(*shifts), dim=1),
            self._inverse(normals[:steps, : self.legs]),
        )
        ties = shift.new_tensor(self._ties).view(-1, 1, 1, 1) if any(self._ties) else None
        if ties is not None:
            spares = [self._paths.channels.index((bool(tie), leg)) for leg, tie in enumerate(self._ties)]
            scores = scores - ties * torch.stack([normals[:steps, channel] for channel in spares], dim=1)
        bent = self._inverse(shift) if ties is None else self._inverse(shift) + ties**2 * shift
        change = (shift * (totals(scores * weights[:, None] if steps > count else scores) - bent / 2)).sum(dim=(0, 1))
        return change - sum(log_scales[1:], log_scales[0])

    def _inverse(self, shocks: Tensor) -> Tensor:
        """Each position's inverse correlation, along the symbols of `shocks` [steps, symbols, positions, ...]."""
        return torch.einsum("plk,dkp...->dlp...", self._precisions, shocks) if self.legs > 1 else shocks
