"""Risk-neutral paths of positions that each have their own, in torch: for Greeks, subsampling and fits."""

import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchrisk.instruments.events import Event
from torchrisk.models import Interval, Process
from torchrisk.models.stepping import Fields, walk
from torchrisk.noise.mixing import smoothing_matrix
from torchrisk.pricing.path_pricer import seen_fields
from torchrisk.pricing.positions import BatchTables, Positions
from torchrisk.pricing.timeline import Timeline


class OwnPaths:
    """From `start` to expiry, or to an `end`. Normals are [steps, channels, positions, scenarios, samples].

    The first channels are each symbol's own, and the rest are what their processes take besides.
    """

    def __init__(self, tables: BatchTables, start: float, end: float = math.inf) -> None:
        self.tables, self.timeline = tables, Timeline.own(tables, start, end)
        self.steps, self.fields = len(self.timeline.kinds), seen_fields(tables.batch, tables.model)
        self.channels = [(0, leg) for leg in range(tables.legs)]
        """Which of a symbol's normals each is, and the symbol's number."""
        self.channels += [(rank, leg) for leg, own in enumerate(tables.processes) for rank in range(1, own.normals)]
        self._most_jumps = [own.most_jumps(float(self.timeline.on_cpu("length").max())) for own in tables.processes]

    def correlated(self, positions: Positions, normals: Tensor) -> Tensor:
        """From independent ones. They may have further axes at the end."""
        if (legs := self.tables.legs) == 1:
            return normals
        shocks = torch.einsum(
            "lkp,dkp...->dlp...", positions.term("roots")[..., 0, 0].to(normals.dtype), normals[:, :legs]
        )
        return (
            shocks
            if normals.shape[1] == legs
            else torch.cat([shocks, normals[:, legs:].expand(-1, -1, *shocks.shape[2:])], 1)
        )

    def walked(
        self, positions: Positions, normals: Tensor, more: Collection[str] = (), scheme: Process | None = None
    ) -> list[Fields]:
        """Each symbol's fields and `more` of them, on correlated `normals`, by its own process or a `scheme`."""
        timeline, result, channels = (
            self.timeline,
            [],
            normals.unbind(dim=1) if normals.shape[1] > 1 else [normals[:, 0]],
        )
        for leg, process in enumerate(self.tables.processes):
            if (deviation := positions.known.get(("deviation", leg))) is None:
                deviation = positions.term(("deviation", leg), timeline)
                deviation = deviation * positions.start("scale", leg) if self.tables.has_moving_vols else deviation
            length = positions.term("length", timeline) if type(process) is not Process else deviation
            terms = positions.term(("step_terms", leg), timeline).unbind() if process.is_local else ()
            growth = positions.term(("growth", leg), timeline)
            intervals = Interval(length, growth, deviation, self._most_jumps[leg], terms)
            dividends = None if timeline.dividends is None else positions.term(("dividend", leg), timeline)
            names = {"spot": "price"} | ({"factor": "factor"} if process.has_variance else {})
            names |= {"log_spot": "log"} if "log" in self.fields or process.is_local else {}
            start = {name: positions.start(field, leg) for name, field in names.items()}
            own = [channels[at] for at, channel in enumerate(self.channels) if channel[1] == leg]
            result.append(walk(scheme or process, intervals, dividends, start, own, [*self.fields, *more]))
        return result

    def events(self, positions: Positions, fields: Sequence[Fields]) -> list[Event]:
        return self.timeline.events(positions, lambda name, leg: fields[leg][name])


def smoothed(normals: Tensor) -> Tensor:
    """`normals` [steps, ...] in the order that suits Sobol points."""
    matrix = smoothing_matrix(len(normals))
    return normals if matrix is None else torch.tensordot(matrix.to(normals.device, normals.dtype), normals, dims=1)
