"""Noise, model, payoff and the sum over positions in one Triton kernel for each batch, with no paths in memory."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrisk.kernels.triton_scan import Normals, TritonScan
from torchrisk.models import RiskNeutralPaths
from torchrisk.noise import Noise
from torchrisk.noise.draws import GIVEN
from torchrisk.pricing.payoff_kernel import PayoffKernel

# A kernel makes a normal anew for each position and each step that it goes into. Past so many times on average, the
# normals are made once and read from memory.
_MOST_REPEATS = 4


class PathKernels:
    """Those of some `batches` on these `paths`."""

    def __init__(self, paths: RiskNeutralPaths, batches: Sequence[PayoffKernel], device: torch.device) -> None:
        self._paths, self._batches, self._device = paths, batches, device
        self._scans: dict[str, list[TritonScan] | None] = {}

    def add(self, total: Tensor, factors: Tensor, noise: Noise, by: str) -> bool:
        """Add the payoffs to `total` [rows, scenarios, samples], which is zero. False if torch must do so."""
        if by not in self._scans:
            self._scans[by] = self._generated(by)
        if not (scans := self._scans[by]):
            return False
        paths, shape = self._paths, total.shape[1:]
        repeats = paths.mixed_width * sum(own.model_steps for own in scans) / paths.steps
        can_draw = repeats <= _MOST_REPEATS and hasattr(noise, "draw")
        draw = noise.draw(paths.dimensions, shape.numel()) if can_draw else None  # type: ignore[attr-defined]
        if draw is None:
            normals = Normals([paths.normals(noise, *shape).contiguous()] * 4, GIVEN, False)
        else:
            tables = self._mixing if paths.mixed_width > 1 else draw.arguments
            normals = Normals([*draw.arguments, *tables], draw.kind, paths.mixed_width > 1)
        starts = functools.cache(lambda lanes: functools.cache(functools.partial(lanes.first, factors, None)))
        for batch, scan in zip(self._batches, scans, strict=True):
            models = [starts(paths.lanes_at(int(rows[0, 0]))) for rows in batch.rows]
            if not scan({"total": total.flatten(1)}, batch.first(factors), shape[1], models, normals):
                self._scans[by] = None
                total.zero_()
                return False
        return True

    def _generated(self, by: str) -> list[TritonScan] | None:
        scans = []
        for batch in self._batches:
            scan, feeds = batch.scan(by), [self._paths.feed(rows.T.flatten()) for rows in batch.rows]
            if scan is None or any(own is None for own in feeds):
                return None
            scans.append(TritonScan(scan, self._device, ["total"], list(filter(None, feeds))))
        return scans if all(own.suits for own in scans) else None

    @functools.cached_property
    def _mixing(self) -> list[Tensor]:
        matrix = self._paths.mixing_matrix()
        ahead = len(matrix.indptr)
        entries = torch.cat([torch.from_numpy(matrix.indptr) + ahead, torch.from_numpy(matrix.indices)])
        weights = torch.nn.functional.pad(torch.from_numpy(matrix.data), (ahead, 0))
        return [entries.to(self._device, torch.int32), weights.to(self._device, torch.float32)]
