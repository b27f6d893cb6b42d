"""Values positions on risk-neutral paths that they share."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from torchrisk.instruments import Portfolio
from torchrisk.measures import Moments
from torchrisk.models import Model, RiskNeutralPaths
from torchrisk.models.currencies import conversion, converted, seen_in
from torchrisk.noise import Noise, gpu
from torchrisk.noise.compiled import suits_as_is
from torchrisk.noise.stages import Buffer, Stage, aligned, clearing, run
from torchrisk.pricing.advance import payments
from torchrisk.pricing.batches import Batch, StateColumns, batches, by_currency
from torchrisk.pricing.path_kernels import PathKernels
from torchrisk.pricing.payoff_kernel import PayoffKernel
from torchrisk.pricing.positions import BatchTables, Everything, Positions
from torchrisk.pricing.repricing import by_vol, strand
from torchrisk.pricing.timeline import Timeline, is_lognormal
from torchrisk.tensors import Rows

# A kernel holds no payoffs, so its blocks can be longer. The torch code must still be able to take them over.
_KERNEL_SAVING = 4
_MOST_IN_ONE_SUM = 4096


class PathPricer:
    """Samples of minus `scale` times the value at `time` of some positions: their share of the loss.

    The positions in one of `groups` share paths, and groups are independent. `parts` maps a position's
    number to its part's.
    """

    def __init__(
        self,
        model: Model,
        portfolio: Portfolio,
        groups: Sequence[Sequence[int]],
        time: float,
        states: StateColumns,
        dtype: torch.dtype,
        device: torch.device,
        *,
        parts: Mapping[int, int] | None = None,
        scale: float = 1.0,
        smooth_first: bool = False,
    ) -> None:
        group_of = {member: number for number, group in enumerate(groups) for member in group}
        sums = {"book": dict.fromkeys(group_of, 0), "part": group_of if parts is None else parts, "group": group_of}
        self._counts = {"book": 1, "part": max(sums["part"].values(), default=-1) + 1, "group": len(groups)}
        self._currencies = []
        for currency, members in (by_currency(portfolio, group_of) or {None: []}).items():
            held = set(members)
            own = [kept for group in groups if (kept := [member for member in group if member in held])]
            setting = seen_in(model, currency), portfolio, own, time, states, dtype, device, sums, scale, smooth_first
            self._currencies.append((_Currency(*setting), conversion(model, currency)))
        self.is_fused = all(own.is_fused for own, _ in self._currencies)
        self.width = max(own.width for own, _ in self._currencies)
        self.dimensions = sum(own.dimensions for own, _ in self._currencies)

    def losses(self, scenarios: Tensor, samples: int, noise: Noise) -> Tensor:
        """The positions' sum [scenarios, samples], given `scenarios` [scenarios, factors]."""
        return self._summed(scenarios, samples, noise, "book")[0]

    @property
    def streamed_moments(self) -> Callable[[Tensor, int, Noise], Moments] | None:
        """What gives the moments of `losses` with only a tile of samples in memory, if a CPU's kernels can."""
        (first, pairs), *others = self._currencies
        return first.moments if not pairs and not others and first.streams else None

    def split_losses(self, scenarios: Tensor, samples: int, noise: Noise, *, by_group: bool = False) -> Tensor:
        """Each part [parts, scenarios, samples], or each group."""
        return self._summed(scenarios, samples, noise, "group" if by_group else "part")

    def part_means(self, scenarios: Tensor, samples: int, noise: Noise) -> tuple[Tensor, Tensor]:
        """Each part's mean [parts, scenarios], and the samples of their sum [scenarios, samples].

        On a CPU only one batch's samples are held at a time, so a block may be long however many parts there are.
        """
        pairs = [own.part_means(scenarios, samples, noise, self._counts["part"]) for own, _ in self._currencies]
        means, total = (self._in_one_currency(column, scenarios) for column in zip(*pairs, strict=True))
        return means[..., 0], total[0]

    def _summed(self, scenarios: Tensor, samples: int, noise: Noise, by: str) -> Tensor:
        totals = [own.summed(scenarios, samples, noise, by, self._counts[by]) for own, _ in self._currencies]
        return self._in_one_currency(totals, scenarios)

    def _in_one_currency(self, amounts: Sequence[Tensor], scenarios: Tensor) -> Tensor:
        first, *rest = (
            converted(own, pairs, scenarios.T[..., None].to(own.dtype)) if pairs else own
            for own, (_, pairs) in zip(amounts, self._currencies, strict=True)
        )
        return sum(rest, first)


class _Currency:
    """The groups that pay in one, on the paths of its own measure. `sums` give a position's row in each sum."""

    def __init__(
        self,
        model: Model,
        portfolio: Portfolio,
        groups: Sequence[Sequence[int]],
        time: float,
        states: StateColumns,
        dtype: torch.dtype,
        device: torch.device,
        sums: Mapping[str, Mapping[int, int]],
        scale: float,
        smooth_first: bool,
    ) -> None:
        sharing = [own for group in groups for own in by_vol(model, portfolio, group)]
        strand_of = {member: number for number, own in enumerate(sharing) for member in own}
        strands = [strand(model, [portfolio.positions[member].instrument for member in own], time) for own in sharing]
        found = batches(portfolio, (member for group in groups for member in group), model, time)
        fields = sorted({name for batch in found for name in seen_fields(batch, model)} - {"price"})
        self._paths = RiskNeutralPaths(model, time, strands, dtype, device, smooth_first=smooth_first, fields=fields)
        self._batches, self._dtype, self._positions = [], dtype, len(strand_of)
        for batch in found:
            tables, own = BatchTables(batch, model, states, dtype, device), [strand_of[at] for at in batch.members]
            self._batches.append(_Payoffs(tables, self._paths, own, sums, scale))
        self.is_fused = (
            dtype == torch.float32 and device.type == "cpu" and all(own.kernel.suits for own in self._batches)
        )
        widest = max((len(batch) * len(batch.dates) for batch in found), default=0)
        self.width = max(self._paths.width * (1 + len(fields)), widest // _KERNEL_SAVING if self.is_fused else widest)
        self.dimensions, self._kernels = self._paths.dimensions, None
        if dtype == torch.float32 and gpu.has_kernels(device):
            self._kernels = PathKernels(self._paths, [own.kernel for own in self._batches], device)

    def summed(self, scenarios: Tensor, samples: int, noise: Noise, by: str, rows: int) -> Tensor:
        if self._kernels is not None and not scenarios.requires_grad:
            total = scenarios.new_zeros(rows, len(scenarios), samples, dtype=self._dtype)
            if self._kernels.add(total, scenarios.T, noise, by):
                return total
        if _is_plain(scenarios) and samples and self.has_stages(by, rows):
            totals = aligned(rows * len(scenarios) * samples).reshape(rows, -1)
            self._run(scenarios, samples, noise, by, Buffer(totals))
            return torch.from_numpy(totals.reshape(rows, -1, samples))
        fields = self._paths.sample(scenarios.T, samples, noise)
        total = scenarios.new_zeros(rows, len(scenarios), samples, dtype=self._dtype)
        if rows > 1 or self._positions <= _MOST_IN_ONE_SUM:
            for batch in self._batches:
                batch.add(fields, scenarios.T, total, by)
            return total
        # Adding so many positions to one running sum would lose its last digits.
        exact = torch.zeros_like(total, dtype=torch.float64)
        for batch in self._batches:
            batch.add(fields, scenarios.T, total, by)
            exact, total = exact + total, torch.zeros_like(total)
        return exact.to(self._dtype)

    def has_stages(self, by: str, rows: int) -> bool:
        """Whether one call of CPU kernels can find that sum."""
        if not self.is_fused or (rows == 1 and self._positions > _MOST_IN_ONE_SUM):
            return False
        return self._paths.has_stages and all(own.kernel.scan(by) for own in self._batches)

    @property
    def streams(self) -> bool:
        return self._paths.draws_by_tile and self.has_stages("book", 1)

    def moments(self, scenarios: Tensor, samples: int, noise: Noise) -> Moments:
        total = Buffer.of_tile(1, self._paths.tile)
        moments, adding = Moments.by_tile(total, len(scenarios), samples)
        self._run(scenarios, samples, noise, "book", total, adding)
        return moments

    def _run(self, scenarios: Tensor, samples: int, noise: Noise, by: str, total: Buffer, *last: Stage) -> None:
        factors = scenarios.T
        fields, stages = self._paths.stages(factors, samples, noise)
        payoffs = (own.kernel.stage(fields | {"total": total}, factors, samples, by) for own in self._batches)
        run([*stages, clearing(total), *payoffs, *last], len(scenarios) * samples, self._paths.tile)

    def part_means(self, scenarios: Tensor, samples: int, noise: Noise, parts: int) -> tuple[Tensor, Tensor]:
        """[parts, scenarios, 1] and [1, scenarios, samples]"""
        if not scenarios.is_cpu or len(self._batches) < 2:
            each = self.summed(scenarios, samples, noise, "part", parts)
            return each.mean(dim=2, keepdim=True), each.sum(dim=0, keepdim=True)
        fields, zeros = self._paths.sample(scenarios.T, samples, noise), scenarios.new_zeros
        means = zeros(parts, len(scenarios), 1, dtype=self._dtype)
        total = zeros(1, len(scenarios), samples, dtype=self._dtype)
        for batch in self._batches:
            each = zeros(len(batch.parts), len(scenarios), samples, dtype=self._dtype)
            batch.add(fields, scenarios.T, each, "position")
            means.index_add_(0, batch.parts, each.mean(dim=2, keepdim=True))
            total += each.sum(dim=0)
        return means, total


def _is_plain(scenarios: Tensor) -> bool:
    return type(scenarios) is Tensor and scenarios.is_cpu and not scenarios.requires_grad and len(scenarios) > 0


def seen_fields(batch: Batch, model: Model) -> list[str]:
    """Those that a batch's events hold."""
    item, processes = batch.contract, list(map(model.process, batch.assets[:, 0].tolist()))
    may_jump = any(own.has_jumps for own in processes) or item.sees_cash_dividends(model, 0.0)
    watched = ["log", *["variance"] * (not is_lognormal(batch, model)), *["before"] * may_jump] * bool(
        item.watched_sides()
    )
    return ["price", *watched, *["factor"] * (item.policy is not None and any(own.has_variance for own in processes))]


class _Payoffs:
    """Those of one batch, whose positions are on these `strands` of the `paths`."""

    def __init__(
        self,
        tables: BatchTables,
        paths: RiskNeutralPaths,
        strands: Sequence[int],
        sums: Mapping[str, Mapping[int, int]],
        scale: float,
    ) -> None:
        batch, model = tables.batch, tables.model
        every_step = bool(batch.contract.watched_sides()) and not is_lognormal(batch, model)
        grids = [paths.times[at] for at in strands]
        self._timeline, places = Timeline.on_grids(tables, batch.time, math.inf, grids, every_step=every_step)
        lanes = zip(strands, batch.assets.T.tolist(), places.T.tolist(), strict=True)
        rows = [
            [[own[at] for at in steps] for own in (paths.rows(number, x) for x in assets)]
            for number, assets, steps in lanes
        ]
        by_leg = torch.tensor(rows).permute(1, 2, 0)
        weights = -scale * batch.units * torch.exp(-model.interest(batch.time, tables.expiries))
        targets = {by: torch.tensor([to[at] for at in batch.members]) for by, to in sums.items()}
        targets["position"], self.parts = torch.arange(len(batch)), targets["part"]
        self.kernel = PayoffKernel(self._timeline, by_leg, weights, targets)
        self._given = by_leg, weights, targets

    @functools.cached_property
    def _tables(self) -> tuple[list[Rows], Tensor, dict[str, Tensor]]:
        """On the device, for the torch code alone."""
        (by_leg, weights, targets), tables = self._given, self._timeline.batch
        rows = [Rows(own.flatten().tolist(), tables.device) for own in by_leg]
        return rows, weights.to(tables.device, tables.dtype), {by: own.to(tables.device) for by, own in targets.items()}

    def add(self, fields: Mapping[str, Tensor], factors: Tensor, total: Tensor, by: str) -> None:
        """Add the payoffs to the rows of `total` that they have in the sum named `by`."""
        is_plain = suits_as_is(fields["price"]) and not factors.requires_grad
        if is_plain and self.kernel.add({**fields, "total": total}, factors, by):
            return
        positions, (rows, weights, targets) = Positions(self._timeline.batch, Everything(factors)), self._tables

        def observed(name: str, leg: int) -> Tensor:
            return rows[leg](fields[name]).unflatten(0, (-1, len(weights)))

        paid = payments(positions, self._timeline.events(positions, observed)).expand(len(weights), *total.shape[1:])
        if len(total) > 1:
            total.index_add_(0, targets[by], paid * weights.view(-1, 1, 1))
        else:
            total.view(-1).addmv_(paid.flatten(1).T, weights)
