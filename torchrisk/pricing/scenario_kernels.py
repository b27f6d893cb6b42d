"""Triton kernels, in float64, of what a batch does once in each scenario: a closed form, or the way to the horizon."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchrisk.kernels.scan import Recorder, traced
from torchrisk.kernels.triton_scan import TritonScan
from torchrisk.noise import gpu
from torchrisk.pricing.positions import BatchTables, Positions
from torchrisk.pricing.recorded import traced_positions


class ScenarioKernel:
    """`record` is given the positions of a batch, traced in the array `factors`, and says what to read and write."""

    def __init__(self, tables: BatchTables, record: Callable[[Positions, Recorder], None]) -> None:
        self._tables, self._record = tables, record
        self._scans: list[TritonScan | None] = []

    def __call__(self, arrays: Mapping[str, Tensor]) -> bool:
        """Run on `arrays` [rows, scenarios]. False if there is no kernel, and torch must do the work."""
        if not gpu.has_kernels(self._tables.device) or any(own.requires_grad for own in arrays.values()):
            return False
        if any(own.dtype != torch.float64 for own in arrays.values()):
            return False
        self._scans = self._scans or [self._generated()]
        return self._scans[0] is not None and self._scans[0](arrays)

    def _generated(self) -> TritonScan | None:
        def record(kind: int, recorder: Recorder) -> None:
            positions = traced_positions(self._tables.on_host(), lambda columns: recorder.read("factors", columns))
            self._record(positions, recorder)

        ones = torch.ones(len(self._tables.batch), dtype=torch.long)
        scan = traced(ones, ones, record, torch.float64)
        return None if scan is None else TritonScan(scan, self._tables.device, scan.arrays)
