"""A family's tables side by side, so that a random position costs one trip to memory, however large the book."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrisk.noise.compiled import kernel

# Rows that are a power of two apart would compete for the same lines of the cache.
_PADDING = 16


class Records:
    """Of `tables` [..., positions] of one dtype."""

    def __init__(self, tables: Sequence[Tensor]) -> None:
        self._tables = [table for table in tables if table.shape[-1] > 1]
        rows = [table.reshape(-1, table.shape[-1]) for table in self._tables]
        self._sizes = [len(each) for each in rows]
        self._records = torch.cat(rows).T.contiguous() if rows else None

    def at(self, positions: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each table with more than one column, and its entries [..., picks, 1, 1] for `positions` [picks]."""
        if self._records is None:
            return []
        if positions.is_cpu:
            records = self._records.numpy()
            out = np.empty((records.shape[1], len(positions) + _PADDING), records.dtype)
            _gather(out, records, positions.numpy())
            found = torch.from_numpy(out)[:, : len(positions)]
        else:
            found = self._records.index_select(0, positions).T
        pieces = zip(self._tables, found.split(self._sizes), strict=True)
        return [(table, piece.view(*table.shape[:-1], -1, 1, 1)) for table, piece in pieces]


@kernel
def _gather(out: NDArray[Any], records: NDArray[Any], positions: NDArray[np.int64]) -> None:
    # A few positions at a time, column by column: their records stay in the cache, and the writes are in order.
    for start in range(0, len(positions), 128):
        some = positions[start : start + 128]
        for column in range(records.shape[1]):
            source, target = records[:, column], out[column, start : start + 128]
            for pick in range(len(some)):
                target[pick] = source[np.uint64(some[pick])]
