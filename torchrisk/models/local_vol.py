"""Dupire's local vol: the vol is the function of price and time that gives every option of a surface its price."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import InputError
from torchrisk.market.surface import MONTH, VolSurface
from torchrisk.models.process import Fit, Interval, Move, Process
from torchrisk.tensors import polyline

# A step's vol is a straight line between these deviations of the log price from its forward.
_SCORES = np.array([-6, -4, -2.8, -2, -1.4, -0.9, -0.45, 0, 0.45, 0.9, 1.4, 2, 3.2])
_LEAST_STEPS = 250


@dataclass(frozen=True, kw_only=True)
class LocalVol(Process):
    """That of a `surface`, for an asset at this `spot`. It prices contracts, and scenarios are drawn as for GBM.

    A change of the asset's vol, as in vega or a stress, changes all local vols in proportion.
    """

    surface: VolSurface
    spot: float

    is_local = True

    def __post_init__(self) -> None:
        if not isinstance(self.surface, VolSurface):
            raise InputError(f"a local vol needs a surface from fit_surfaces, not {self.surface!r}")

    def __str__(self) -> str:
        return "Local vol"

    @classmethod
    def fitted(cls, surface: VolSurface, spot: float, **given: float) -> Fit:
        return Fit(cls(surface=surface, spot=spot, **given))

    @functools.cached_property
    def vol(self) -> float:
        """The one that stands for them all: that of a month, at the money."""
        return float(self.surface.vols_at(0.0, MONTH))

    def step(self, interval: Interval, factor: Any, normals: Sequence[Tensor]) -> Move:
        """Milstein's, with the mean variance along the way and the drift that makes the price a martingale."""
        knots, shapes = interval.terms[: len(_SCORES)], interval.terms[len(_SCORES) :]
        middle = interval.deviation * polyline(factor, knots, shapes)
        down, up = (interval.deviation * polyline(factor + move, knots, shapes) for move in (-middle, middle))
        variance = 0.5 * middle * middle + 0.25 * (down * down + up * up)
        bend = (0.25 * (up - down)).clamp(-0.2, 0.2)
        linear, room = (variance - 2 * bend * bend).clamp(min=1e-30), 1 - 2 * bend
        noise = (linear.sqrt() + bend * normals[0]) * normals[0]
        return Move(noise + 0.5 * (room.log() - linear / room) + interval.growth, variance)

    def step_terms(self, starts: Tensor, ends: Tensor) -> Tensor:
        rows = list(map(self._terms, starts.flatten().tolist(), ends.flatten().tolist()))
        return torch.from_numpy(np.array(rows).T).unflatten(1, starts.shape)

    def steps_a_year(self, usual: float, *, is_watched: bool) -> float:
        return usual * _LEAST_STEPS / 100

    def still_chance(self, steps: int) -> float:
        """Its prices on dates are not normal, so Greeks have no likelihood to use."""
        return 1.0

    def _terms(self, start: float, end: float) -> Any:
        """The knots in the log price, and the local vols there as `polyline` takes them."""
        if (start, end) not in self._known:
            middle = max((start + end) / 2, 1e-6)
            logs = _SCORES * np.interp(middle, self.surface.times, self._at_the_money) * math.sqrt(middle)
            shapes = self.surface.local_vols(logs, start, end) / self.vol
            knots = logs + math.log(self.spot) + self.surface.growth(start)
            self._known[start, end] = np.concatenate([knots, shapes[:1], np.diff(shapes) / np.diff(logs)])
        return self._known[start, end]

    @functools.cached_property
    def _at_the_money(self) -> list[float]:
        return [float(np.interp(0.0, own.strikes, own.vols)) for own in self.surface.smiles]

    @functools.cached_property
    def _known(self) -> dict[tuple[float, float], Any]:
        return {}
