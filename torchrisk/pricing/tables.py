"""Values as tables over an asset's price and the scale of its vols, read by cubics through four nodes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.models import Model
from torchrisk.models.base import MONEYNESS
from torchrisk.pricing import table_kernel
from torchrisk.pricing.table_kernel import HALF, NODES, REACH

_LEAST_CORE, _CORE_DEVIATIONS = 0.02, 1.5
_SCALE_DEVIATIONS, _SCALE_STEP, _MOST_SCALE_STEPS = 5.5, 0.25, 10
# Of the log scale: how far an option may slide along its smile, besides.
_SLIDE = 0.5
_CACHE = 2**16


@dataclass(frozen=True)
class Axes:
    """Each asset's prices cover all from zero up, and half lie within about three deviations of its `centre`."""

    centres: Tensor
    """[assets]"""
    cores: Tensor
    """Half the log distance from the centre within which half of the nodes lie [assets]."""
    prices: Tensor
    """[assets, nodes]"""
    scale_step: float
    scales: Sequence[float]
    """What the vols are multiplied by, evenly spaced in the log around 1. It is 1 alone where no vol moves."""

    @classmethod
    def at(cls, model: Model, time: float, least_reach: float = 0.0) -> "Axes":
        paid = [sum(amount for _, amount in model.cash_dividends(at, 0.0, time)) for at in range(len(model.symbols))]
        centres = (model.spot - model.spot.new_tensor(paid)).maximum(model.spot / 10)
        cores = (_CORE_DEVIATIONS * model.vol * math.sqrt(time)).clamp(_LEAST_CORE, 1.0)
        places = torch.linspace(-REACH, REACH, NODES, dtype=torch.float64)
        halves = cores[:, None] * places / (1 + cores[:, None] - places.abs())
        reach = _SCALE_DEVIATIONS * float(model.vol_of_vol.max()) * math.sqrt(time)
        reach = max(reach + _SLIDE * bool(reach and model.sticky == MONEYNESS), least_reach)
        steps = min(max(math.ceil(reach / _SCALE_STEP), 4), _MOST_SCALE_STEPS) if reach else 0
        step = max(_SCALE_STEP, reach / _MOST_SCALE_STEPS)
        scales = [math.exp(step * count) for count in range(-steps, steps + 1)]
        return cls(centres, cores, centres[:, None] * (1 + halves) / (1 - halves), step, scales)


class Term(NamedTuple):
    """Adds one of some consecutive tables, read at an asset's price, to the output row `target`."""

    target: int
    asset: int
    scale_column: int
    """The factor that scales the asset's vols, or -1."""
    first_table: int
    selector: int = 0
    thresholds: Sequence[float] = ()
    """It takes one table further for each of these rising numbers that the factor `selector` has reached."""
    gates: Sequence[tuple[int, float, float]] = ()
    """It adds nothing if any of these factors is between its two numbers."""


class Tables:
    """Sums of `terms` that read `values` [tables, scales, nodes], in so many `outputs`."""

    def __init__(self, axes: Axes, values: Tensor, terms: Sequence[Term], outputs: int, device: torch.device) -> None:
        self._outputs, self._step = outputs, axes.scale_step
        thresholds = np.full((len(terms), max([1, *(len(term.thresholds) for term in terms)])), np.inf)
        gates = np.zeros((len(terms), max([0, *(len(term.gates) for term in terms)]), 3))
        for number, term in enumerate(terms):
            if term.thresholds or term.gates:
                thresholds[number, : len(term.thresholds)] = term.thresholds
                gates[number, : len(term.gates)] = np.reshape(term.gates, (-1, 3))
        columns = np.array([(*term[:5], len(term.thresholds), len(term.gates)) for term in terms], np.int64)
        windows = axes.prices.unfold(1, 4, 1)
        gaps = windows[..., None] - windows[..., None, :] + torch.eye(4)
        held = columns.reshape(-1, 7), thresholds, gates, torch.stack([axes.centres, axes.cores], 1), axes.prices
        self._held = [torch.as_tensor(own).contiguous().to(device) for own in (*held, 1 / gaps.prod(dim=-1), values)]
        self.assets, self.targets = (self._held[0][:, column].contiguous() for column in (1, 0))
        self.width = len(terms)

    def __call__(self, factors: Tensor) -> Tensor:
        """[outputs, scenarios], given `factors` [factors, scenarios]."""
        if type(factors) is Tensor and factors.is_cpu and not factors.requires_grad:
            out = np.zeros((self._outputs, factors.shape[1]))
            given = factors.double().contiguous(), *self._held
            table_kernel.add_terms(*(own.numpy() for own in given), self._step, out)
            return torch.from_numpy(out)
        blocks = factors.split(max(_CACHE * (1 if factors.is_cpu else 64) // max(self.width, 1), 1), dim=1)
        return torch.cat([self.summed(self.terms(block, block.index_select(0, self.assets))) for block in blocks], 1)

    def summed(self, terms: Tensor) -> Tensor:
        """From [terms, scenarios] to [outputs, scenarios]."""
        return terms.new_zeros(self._outputs, terms.shape[1]).index_add(0, self.targets, terms)

    def terms(self, factors: Tensor, prices: Tensor) -> Tensor:
        """Each term [terms, scenarios] at its own `prices` of that shape, in torch, which the kernel mirrors."""
        columns, thresholds, gates, centres, nodes, denominators, values = self._held
        centre, core = centres.index_select(0, self.assets).T[..., None]
        with torch.no_grad():
            place = (1 + core) * (prices - centre) / (core * (prices + centre) + (prices - centre).abs())
            first = ((place.nan_to_num() * (HALF / REACH) + HALF).floor() - 1).clamp(0, NODES - 4).long()
            tables = columns[:, 3:4] + torch.searchsorted(
                thresholds, factors.index_select(0, columns[:, 4]), right=True
            )
        asset, four = self.assets[:, None], torch.arange(4, device=first.device).view(4, 1, 1)
        a, b, c, d = prices - nodes.take(asset * NODES + first + four)
        weights = torch.stack([b * c * d, a * c * d, a * b * d, a * b * c])
        weights = weights * denominators.take((asset * (NODES - 3) + first) * 4 + four)
        zero, below, above = torch.zeros_like(a), a / (a - b), d / (d - c)
        weights = torch.where(a < 0, torch.stack([1 - below, below, zero, zero]), weights)
        weights = torch.where(d > 0, torch.stack([zero, zero, above, 1 - above]), weights)

        result = zero
        for level, share in self._scale_weights(factors):
            rows = (tables * values.shape[1] + level) * NODES + first
            result = result + share * (weights * values.take(rows + four)).sum(dim=0)
        for column, low, high in gates.permute(1, 2, 0):
            level = factors.index_select(0, column.long())
            result = result * ~((level > low[:, None]) & (level < high[:, None]))
        return result

    def _scale_weights(self, factors: Tensor) -> list[tuple[Tensor | int, Tensor | float]]:
        """The scales to read, with their weights [terms, scenarios]. Beyond the last scale, a vol counts as that."""
        columns, count = self._held[0][:, 2], self._held[-1].shape[1]
        if count == 1:
            return [(0, 1.0)]
        logs = factors.index_select(0, columns.clamp(min=0)).clamp(min=1e-300).log() * (columns >= 0)[:, None]
        place = (logs / self._step + count // 2).clamp(0, count - 1)
        first = (place.detach().nan_to_num().floor() - 1).clamp(0, count - 4)
        return [(first.long() + node, share) for node, share in enumerate(cubic_weights(place - first))]


def cubic_weights(place: Any) -> tuple[Any, ...]:
    """Those of the nodes 0 to 3."""
    a, b, c, d = (place - node for node in range(4))
    return -b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6


def interpolation_errors(axes: Axes, values: Tensor) -> Tensor:
    """How far off the tables `values` [assets, scales, nodes] may be between nodes [assets, nodes], at today's vols.

    In the price that is measured on every other node, as if halving the spacing gained only the 4 that it does at a
    corner. In the scale it is the cubic's remainder.
    """
    own, offsets = values[:, len(axes.scales) // 2], (-3, -1, 1, 3)

    def shifted(rows: Tensor, offset: int) -> Tensor:
        return rows[:, 3 + offset : NODES - 3 + offset]

    guesses = torch.zeros_like(shifted(own, 0))
    for offset in offsets:
        others = (shifted(axes.prices, other) for other in offsets if other != offset)
        shares = ((shifted(axes.prices, 0) - other) / (shifted(axes.prices, offset) - other) for other in others)
        guesses += math.prod(shares, start=shifted(own, offset))
    errors = torch.nn.functional.pad((guesses - shifted(own, 0)).abs() / 4, (3, 3))
    if len(axes.scales) > 1:
        errors += values.diff(n=4, dim=1)[:, len(axes.scales) // 2 - 2].abs() * 3 / 128
    return errors
