"""Generates the kernel of a batch from its contract's step."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrisk.instruments.stepped import take_step
from torchrisk.kernels.scan import First, Recorder, Scan, traced
from torchrisk.noise.stages import Buffer, Stage
from torchrisk.pricing.advance import opening, runs_by_step
from torchrisk.pricing.positions import Everything, Positions
from torchrisk.pricing.timeline import LAST, Timeline


class PayoffKernel:
    """A lane for each position. Its symbols are at `rows` [symbols, steps, positions] of the paths.

    It adds `weights` [positions] times their payments to the rows that one of the `targets` names.
    """

    def __init__(self, timeline: Timeline, rows: Tensor, weights: Tensor, targets: Mapping[str, Tensor]) -> None:
        given = timeline.batch
        self._given, self.rows, self._weights, self._targets = timeline, rows, weights, targets
        self.suits = runs_by_step(given.batch.contract, given.has_state)
        self._fixed_opening: dict[str, Any] | None = None
        self._scans: dict[str, Scan | None] = {}

    def add(self, fields: Mapping[str, Tensor], factors: Tensor, by: str) -> bool:
        """Add to the field `total`. False if the step cannot be traced."""
        if (scan := self.scan(by)) is None:
            return False
        scan(fields, self.first(factors))
        return True

    def stage(self, fields: Mapping[str, Buffer], factors: Tensor, samples: int, by: str) -> Stage:
        """The same as a stage, if it has a `scan`."""
        scan = self.scan(by)
        assert scan is not None
        return scan.stage(fields, self.first(factors), samples)

    def scan(self, by: str) -> Scan | None:
        if self.suits and by not in self._scans:
            # Steps in which nothing is watched or fixed still carry the path on.
            kinds = torch.tensor(self._given.kinds).repeat(len(self._weights))
            counts = torch.full((len(self._weights),), len(self._given.kinds))
            self._scans[by] = traced(counts, kinds, functools.partial(self._record, by))
        return self._scans.get(by)

    def first(self, factors: Tensor) -> First:
        timeline = self._timeline if factors.is_cpu else self._given
        positions = Positions(timeline.batch, Everything(factors))
        begun = functools.cache(lambda: self._fixed_opening or self._opening(positions, timeline))

        def first(key: str) -> Any:
            name, _, leg = key.partition(" ")
            return begun()[key] if name in ("state", "cash") else positions.start(name, int(leg))

        return first

    def _opening(self, positions: Positions, timeline: Timeline) -> dict[str, Any]:
        state, cash = opening(positions, timeline.start_event(positions))
        opened = {f"state {name}": value for name, value in state.items()} | {"cash": cash}
        # It is the same in every block unless it has read the scenarios.
        self._fixed_opening = None if positions.known or positions.held is not None else opened
        return opened

    @functools.cached_property
    def _timeline(self) -> Timeline:
        """In float64, so that whatever is the same on all paths is rounded only once."""
        return self._given.on_host()

    def _record(self, by: str, kind: int, recorder: Recorder) -> None:
        timeline = self._timeline
        lanes, steps = recorder.steps // len(timeline.kinds), recorder.steps % len(timeline.kinds)
        positions = Positions(timeline.batch, _Lanes(lanes))
        traits = positions.contract.traits()

        def now(name: str, leg: int) -> Tensor:
            if name not in ("vol", "scale"):
                return recorder.read(name, self.rows[leg, steps, lanes])
            return before(name, leg) if timeline.batch.has_moving_vols else positions.start(name, leg)

        def before(name: str, leg: int) -> Tensor:
            return recorder.carried(f"{name} {leg}")

        def term(name: str) -> Tensor:
            return timeline[name].movedim(-1, 1)[steps + 1, lanes].movedim(0, -1)

        event = timeline.event(positions, timeline.kinds.index(kind), term, now, before, is_priced=True)
        state = {name: recorder.carried(f"state {name}") for name in traits.states}
        state, cash = take_step(
            positions.contract, event, state, recorder.carried("cash") if traits.pays_early else 0.0
        )
        if kind & LAST:
            # The payment is rounded before it is added, so that opposite positions cancel exactly.
            weights, targets = self._weights[lanes], self._targets[by][lanes]
            recorder.write("total", targets, recorder.read("total", targets) + weights.sign() * (weights.abs() * cash))
            return
        for name, value in ({f"state {name}": own for name, own in state.items()} | {"cash": cash}).items():
            recorder.carry(name, value)
        for leg in range(timeline.batch.legs * timeline.is_watched):
            for name in ("log",) if timeline.is_lognormal else ("log", "variance"):
                recorder.carry(f"{name} {leg}", now(name, leg))


class _Lanes:
    """A view in which each term has an entry for each of a recorder's steps."""

    def __init__(self, lanes: Tensor) -> None:
        self._lanes = lanes

    def terms(self, table: Tensor) -> Tensor:
        return table[..., self._lanes]

    def factors(self, columns: Tensor) -> Tensor:
        raise NotImplementedError
