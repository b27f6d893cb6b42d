"""The linear trades of one currency along paths. Each netting set's come down to weights on a few features a date.

A zero bond's value turns on its maturity only through its duration, so a dozen durations interpolate them all. A
floating period that runs has earned the bank account's growth since its reset, which the grid's points interpolate.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy
import torch
from numpy.polynomial.chebyshev import chebpts1, chebvander
from torch import Tensor

from torchrisk.exposure.timeline import Paths, Timeline, hermite_weights
from torchrisk.instruments.flows import Leg
from torchrisk.market.schedules import Doubles
from torchrisk.models.currencies import conversion, converted
from torchrisk.models.hull_white import HullWhite
from torchrisk.tensors import exp
from torchrisk.times import INSTANT

_ERROR, _DEVIATIONS = 1e-6, 5.0


class Valued(NamedTuple):
    """What some positions are worth on a block's paths."""

    values: Tensor
    """[valuations, sets, paths]"""
    tally: Callable[[Tensor], Tensor]
    """From weights of that shape, to what the positions' `shares` of the weighted sum are read from."""
    errors: Tensor | None = None
    """Two independent nested estimates less the values, on the first paths [2, valuations, sets, paths]."""


class CashFlows:
    """`legs` come with their positions' numbers and units. `sets` [positions] numbers each one's netting set."""

    def __init__(
        self, timeline: Timeline, currency: str, legs: Sequence[tuple[int, float, Leg]], sets: np.ndarray
    ) -> None:
        joint, self._timeline, self._sets = timeline.joint, timeline, sets
        self._row, self._pairs = joint.currencies.index(currency), conversion(joint.model, currency)
        self._rates, self._count = joint.rates[self._row], int(sets.max()) + 1
        counts = [len(leg.times) for _, _, leg in legs]
        self._times, self._places = np.unique(np.concatenate([leg.times for _, _, leg in legs]), return_inverse=True)
        self._members, self._spreads = (
            np.repeat(own, counts) for own in zip(*((at, x.spread) for at, _, x in legs), strict=True)
        )
        self._amounts = np.concatenate([units * leg.amounts for _, units, leg in legs])
        self._periods = _periods(legs)
        spans = self._rates.duration((self._times[-1] - timeline.nows).clip(min=1e-6))
        reach = float((spans * _DEVIATIONS * np.sqrt(self._rates.variance(timeline.nows))).max()) / 2
        size = next(n for n in range(1, 60) if 2 * (reach / 2) ** n / math.factorial(n) < _ERROR or n == 59)
        self._spans, self._inverse = spans, np.linalg.inv(chebvander(chebpts1(size), size - 1))
        longest = float((self._periods[3] - self._periods[2]).max(initial=0))
        self._band = (
            1 + int((timeline.places - timeline.hermite(timeline.cutoffs - longest)[0]).max()) if longest else 0
        )
        self.width = size + 2 * self._band

        interest = joint.interest(self._times)[:, self._row]
        self._discounts = np.exp(-interest[:, 0])
        changes = np.column_stack([interest[:, 0] ** 0, -interest[:, 1:]]) * self._discounts[:, None]
        weights, table = np.zeros((changes.shape[1], len(spans), self._count, self.width)), None
        for at in range(len(spans)):
            if table is None or self._spreads.any():
                table = scipy.sparse.csr_array(
                    (self._with_spreads(at), (sets[self._members], self._places)), (self._count, len(self._times))
                )
            own = table @ (changes[:, :, None] * self._basis(at)[:, None]).reshape(len(changes), -1)
            weights[:, at, :, :size] = own.reshape(self._count, -1, size).swapaxes(0, 1)
        for members, valuations, columns, amounts in self._accruals():
            places = (valuations * self._count + sets[members]) * self.width + size + columns
            for row, own in zip(weights, amounts, strict=True):
                row += np.bincount(places, own, row.size).reshape(row.shape)
        self._weights, self._durations = (
            joint.held(weights),
            joint.held(spans[:, None, None] * (1 + chebpts1(size)[:, None]) / 2),
        )
        unit = HullWhite(mean_reversion=self._rates.mean_reversion, vol=0.01)
        self._variances = joint.held(unit.variance(timeline.nows)[:, None, None] / unit.vol**2)
        self._behind = timeline.index((timeline.places[:, None] - np.arange(self._band)[::-1]).clip(min=0).ravel())

    def __call__(self, paths: Paths) -> Valued:
        row, terms = self._row, paths.terms
        logs = (
            self._timeline.interest(terms)[:, row, None, None]
            - self._durations**2 * self._variances * terms.rate_vols[row] ** 2 / 2
        )
        features = exp(torch.addcmul(logs, self._durations, paths.at.shifts[:, row, None], value=-1))
        if self._band:
            discounts = exp(-paths.grid.integrals[:, row])
            both = torch.stack([discounts, -paths.grid.shifts[:, row] * discounts], dim=1).index_select(0, self._behind)
            banks = exp(self._timeline.interest(terms)[:, row, None] + paths.at.integrals[:, row])
            features = torch.cat([features, both.view(len(banks), 2 * self._band, -1) * banks[:, None]], dim=1)
        features = converted(features, self._pairs, self._timeline.prices(paths)) if self._pairs else features
        weights = (
            self._weights[0] + torch.tensordot(terms.changes, self._weights[1:], 1)
            if len(terms.changes)
            else self._weights[0]
        )
        return Valued(weights @ features, lambda own: own @ features.transpose(1, 2))

    def shares(self, tallies: Doubles) -> Doubles:
        """From [groups, valuations, sets, features] to [groups, positions]."""
        size, found = len(self._inverse), np.zeros((len(tallies), len(self._sets)))
        for at in np.flatnonzero(tallies.any(axis=(0, 2, 3))).tolist():
            live = np.flatnonzero(self._times[self._places] > self._timeline.cutoffs[at] + INSTANT)
            members, places = self._members[live], self._places[live]
            own = np.einsum(
                "fgn,fn->gf", tallies[:, at, :, :size].swapaxes(0, 1)[self._sets[members]], self._basis(at)[places]
            )
            own *= self._with_spreads(at)[live] * self._discounts[places]
            found += [np.bincount(members, row, len(self._sets)) for row in own]
        for members, valuations, columns, amounts in self._accruals():
            own = tallies[:, valuations, self._sets[members], size + columns] * amounts[0]
            found += [np.bincount(members, row, len(self._sets)) for row in own]
        return found

    def _with_spreads(self, at: int) -> Doubles:
        if not self._spreads.any():
            return self._amounts
        return self._amounts * np.exp(
            -self._spreads * (self._times[self._places] - self._timeline.nows[at]).clip(min=0)
        )

    def _basis(self, at: int) -> Doubles:
        """[times, durations], and zero for what has been paid."""
        durations = self._rates.duration((self._times - self._timeline.nows[at]).clip(min=0))
        is_due = self._times > self._timeline.cutoffs[at] + INSTANT
        return chebvander(2 * durations / self._spans[at] - 1, len(self._inverse) - 1) @ self._inverse * is_due[:, None]

    def _accruals(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, Doubles]]:
        """Of each period at each valuation inside it: position, valuation, column, and weights [1 + shapes, ...]."""
        timeline, (members, amounts, starts, ends) = self._timeline, self._periods
        order = np.argsort(timeline.cutoffs, kind="stable")
        firsts, stops = (np.searchsorted(timeline.cutoffs[order] + INSTANT, own) for own in (starts, ends))
        periods = np.repeat(np.arange(len(starts)), stops - firsts)
        valuations = order[np.arange(len(periods)) - (np.cumsum(stops - firsts) - stops)[periods]]
        (steps, *inside), interest = timeline.hermite(starts), timeline.joint.interest(starts)[:, self._row].T
        present = np.vstack([interest[0] ** 0, -interest[1:]]) * amounts * np.exp(-interest[0])
        columns = 2 * (steps[periods] - timeline.places[valuations] + self._band - 1)
        for offset, weights in enumerate(hermite_weights(*inside).T if len(periods) else ()):
            yield members[periods], valuations, columns + offset, (present * weights)[:, periods]


def _periods(legs: Sequence[tuple[int, float, Leg]]) -> tuple[np.ndarray, Doubles, Doubles, Doubles]:
    """Each floating period's position, the amount that it begins with, its start and its end."""
    floating = [(at, units, leg.amounts[0], leg.resets) for at, units, leg in legs if leg.resets is not None]
    if not floating:
        return np.empty(0, int), np.empty(0), np.empty(0), np.empty(0)
    members, units, firsts, resets = zip(*floating, strict=True)
    counts = np.array([len(own) - 1 for own in resets])
    amounts = np.repeat(units, counts)
    amounts[counts.cumsum() - counts] *= firsts
    starts, ends = np.concatenate([own[:-1] for own in resets]), np.concatenate([own[1:] for own in resets])
    return np.repeat(members, counts), amounts, starts, ends
