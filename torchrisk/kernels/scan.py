"""A generated kernel with its tables: lanes of steps, each of which reads rows, updates what is carried, and writes."""

import logging
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import is_out_of_memory
from torchrisk.kernels.cache import compiled_kernel
from torchrisk.kernels.source import Body, Place, Row, kernel_source
from torchrisk.kernels.tracing import NotTraceableError, Trace
from torchrisk.noise.stages import Buffer, Stage, aligned, run

First = Callable[[str], Tensor | float]
"""What is carried into a lane's first step, by name: a number, or [lanes or 1, scenarios or 1, 1]."""


class Recorder:
    """What the steps of one kind do. `steps` [steps] are their numbers, and any real tensor has an entry for each."""

    def __init__(self, steps: Tensor) -> None:
        self.steps, self.trace = steps, Trace()
        self.rows: list[Tensor] = []
        self.writes: dict[Hashable, Any] = {}

    def carried(self, name: str) -> Tensor:
        return self.trace.input(name)

    def carry(self, name: str, value: Tensor | float) -> None:
        if value is not self.trace.input(name):
            self.writes[name] = value

    def read(self, array: str, rows: Tensor) -> Tensor:
        return self.trace.input((array, self._slot(rows)))

    def write(self, array: str, rows: Tensor, value: Tensor | float) -> None:
        self.writes[array, self._slot(rows)] = value

    def _slot(self, rows: Tensor) -> int:
        slot = next((slot for slot, known in enumerate(self.rows) if known.equal(rows)), len(self.rows))
        self.rows[slot : slot + 1] = [rows]
        return slot


class Scan:
    """Each lane has so many `counts` of the steps, whose `kinds` [steps] are given lane by lane.

    `record` is called once for each kind.
    """

    def __init__(
        self, counts: Tensor, kinds: Tensor, record: Callable[[int, Recorder], None], dtype: torch.dtype = torch.float32
    ) -> None:
        distinct, numbers = kinds.unique(return_inverse=True)
        recorders = [Recorder((kinds == kind).nonzero()[:, 0]) for kind in distinct]
        for kind, recorder in zip(distinct.tolist(), recorders, strict=True):
            record(kind, recorder)
        programs = [own.trace.program(list(own.writes.values())) for own in recorders]
        read = [key for program in programs for key in program.inputs]
        keys = [*read, *(key for own in recorders for key in own.writes)]
        self.arrays = list(dict.fromkeys(key[0] for key in keys if isinstance(key, tuple)))
        self.carried: list[str] = list(dict.fromkeys(key for key in read if isinstance(key, str)))
        """The names whose first values the kernel needs."""

        def place(key: Any) -> Place:
            return self.carried.index(key) if isinstance(key, str) else Row(self.arrays.index(key[0]), key[1])

        self.bodies = bodies = list[Body]()
        for own in recorders:
            writes = {key: value for key, value in own.writes.items() if key in self.carried or isinstance(key, tuple)}
            program = own.trace.program(list(writes.values()))
            bodies.append(Body(program, list(map(place, program.inputs)), list(map(place, writes))))
        self._source, self._held = kernel_source(bodies, len(self.arrays), len(self.carried))
        places = _table(recorders, [own.rows for own in recorders], torch.long)
        terms = _table(recorders, [body.program.constants for body in bodies], dtype)
        firsts = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
        self.tables = firsts, numbers, places, terms
        """Where each lane's steps begin, and each step's kind, rows and constants."""

    def __call__(self, arrays: Mapping[str, Tensor], first: First) -> None:
        """Run on a CPU, on contiguous float32 `arrays` [rows, scenarios, samples]."""
        _, scenarios, samples = arrays[self.arrays[0]].shape
        buffers = {name: Buffer(arrays[name].numpy().reshape(-1, scenarios * samples)) for name in self.arrays}
        run([self.stage(buffers, first, samples)], scenarios * samples)

    def stage(self, arrays: Mapping[str, Buffer], first: First, samples: int) -> Stage:
        """The same, to run with other stages. Each scenario has so many `samples`."""
        tables = [own.numpy() for own in self.tables]
        assert tables[3].dtype == np.float32
        lanes = len(tables[0]) - 1
        numbers: list[Any] = [samples, lanes, tables[2].shape[1], tables[3].shape[1], *tables, aligned(self._held)]
        numbers += [number for name in self.arrays for number in arrays[name].numbers]
        for value in map(first, self.carried):
            values = value.numpy()[..., 0] if isinstance(value, Tensor) else np.full((1, 1), value)
            starts = np.empty((lanes, values.shape[1]), np.float32)
            starts[:] = values
            numbers += [starts, values.shape[1]]
        return Stage(compiled_kernel(self._source), numbers)


def traced(
    counts: Tensor, kinds: Tensor, record: Callable[[int, Recorder], None], dtype: torch.dtype = torch.float32
) -> Scan | None:
    """The `Scan`, or None if a step is not elementwise arithmetic. It then runs in torch, where any fault shows."""
    try:
        return Scan(counts, kinds, record, dtype)
    except Exception as error:
        if is_out_of_memory(error):
            raise
        logging.getLogger("torchrisk").debug("No kernel was generated: %r", error)
        return None


def _table(recorders: Sequence[Recorder], columns: Sequence[Sequence[Tensor | float]], dtype: torch.dtype) -> Tensor:
    """[steps, columns], from the columns of each recorder's steps."""
    table = torch.zeros(sum(len(own.steps) for own in recorders), max(map(len, columns)) + 1, dtype=dtype)
    for recorder, own in zip(recorders, columns, strict=True):
        for number, column in enumerate(torch.as_tensor(column, dtype=dtype) for column in own):
            if column.numel() != 1 and not len(column) == column.numel() == len(recorder.steps):
                raise NotTraceableError("a tensor that is not one of the terms")
            table[recorder.steps, number] = column.flatten()
    return table
