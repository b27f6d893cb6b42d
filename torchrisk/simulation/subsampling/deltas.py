"""Each position's delta today, which the delta control needs to know: the paper's offline work."""

import contextlib
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.noise import Sobol, Stream
from torchrisk.noise.streams import CPU
from torchrisk.pricing.own_paths import smoothed
from torchrisk.pricing.positions import Positions
from torchrisk.simulation.subsampling.families import Family, TensorBook
from torchrisk.simulation.subsampling.legs import FamilyPaths, Legs
from torchrisk.simulation.subsampling.picks import Listed
from torchrisk.tensors import spans

_SCRAMBLES = 8
_MOST_POINTS, _FEWEST_POINTS, _MOST_NUMBERS = 2**14, 2**6, 2**22
_BLOCK, _MOST_IN_SCRAMBLE = 2**17, 64


class Deltas(NamedTuple):
    values: Tensor
    """[symbols, positions]"""
    errors: Tensor
    """Standard errors of their sums over the positions [assets]."""
    is_pathwise: bool
    """Whether they are the means of the derivatives along paths."""


def deltas_today(family: Family, book: TensorBook, stream: Stream) -> Deltas | None:
    """By autograd, through the closed form or else along Sobol paths. None if neither has a derivative to give."""
    tables, spots = FamilyPaths(family, book, torch.float64, CPU), book.model.today[None]
    batch, is_pathwise, errors = family.batch, False, torch.zeros_like(book.model.spot)
    # A contract of the user's may take steps that autograd cannot follow.
    with contextlib.suppress(RuntimeError):
        is_pathwise = family.is_continuous and bool(_along_paths(tables, range(1), spots, 2, stream).isfinite().all())
    with contextlib.suppress(RuntimeError):
        if family.has_formula_today:
            _, deltas = Legs(tables, Listed(torch.arange(len(family)), spots, 1)).with_deltas(Positions.closed_form)
            if (values := torch.stack(list(deltas))[..., 0, 0]).isfinite().all():
                return Deltas(values * batch.units, errors, is_pathwise)
    if not is_pathwise:
        return None
    # A larger family has fewer points a position, but its errors are of many independent scrambles.
    numbers = tables.steps * tables.channels
    points = min(max(1 << (_MOST_NUMBERS // (numbers * len(family))).bit_length(), _FEWEST_POINTS), _MOST_POINTS)
    blocks = spans(len(family), min(max(_BLOCK // (points * numbers), 1), _MOST_IN_SCRAMBLE))
    means = [
        torch.cat([_along_paths(tables, block, spots, points, stream.child(scramble)) for block in blocks], dim=1)
        for scramble in range(_SCRAMBLES)
    ]
    each = torch.stack(means) * batch.units * torch.exp(-book.model.interest(0.0, batch.dates[-1]))
    sums = each.new_zeros(_SCRAMBLES, len(errors)).index_add_(1, batch.assets.flatten(), each.flatten(1))
    return Deltas(each.mean(dim=0), sums.std(dim=0) / math.sqrt(_SCRAMBLES), True) if each.isfinite().all() else None


def _along_paths(tables: FamilyPaths, positions: range, spots: Tensor, points: int, stream: Stream) -> Tensor:
    """The mean derivative of the payoffs [symbols, positions]."""
    legs = Legs(tables, Listed(torch.arange(positions.start, positions.stop), spots, points))
    normals = Sobol(stream.child(positions.start), range(points)).normals(tables.steps * tables.channels, points)
    normals = tables.after.correlated(legs.today, smoothed(normals.view(tables.steps, -1, 1, 1, points)))
    early, late = normals.tensor_split([tables.before.steps])
    _, deltas = legs.with_deltas(lambda today: legs.from_today(today, [early], late, None))
    return torch.stack(list(deltas)).mean(dim=(2, 3))
