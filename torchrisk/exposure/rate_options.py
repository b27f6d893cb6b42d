"""The caps, floors and swaptions of one currency along paths. A swaption that is exercised becomes its swap.

At each valuation, what an option is worth is a table over the short rate. The rate on a date of exercise between two of
the grid's is drawn from its law given those.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchrisk.exposure.cash_flows import Valued
from torchrisk.exposure.timeline import Paths, Timeline, hermite_weights
from torchrisk.formulas import black
from torchrisk.instruments.flows import FlowOption
from torchrisk.market.schedules import Doubles
from torchrisk.models.currencies import conversion, converted
from torchrisk.pricing.rate_options import NODES, Rollback, option_values
from torchrisk.pricing.tables import cubic_weights
from torchrisk.tensors import exp
from torchrisk.times import INSTANT

_SHIFTS, _DEVIATIONS = np.linspace(-1, 1, 193), 7.0
_THINNING = 4
"""The options' shares of CVA take one path in so many."""


class _Tables(NamedTuple):
    """One valuation's. Their columns are the options that are held, the swaps that run, and the caplets that run."""

    values: Tensor
    """[shifts, columns]"""
    counts: list[int]
    options: Tensor
    notionals: Tensor
    """Of the swaps and caplets, over the growth that today's curve gives up to their resets [columns, 1]."""
    steps: Tensor
    weights: Tensor
    """These two interpolate the integral of the shift up to those resets."""
    variances: Tensor
    """Of the caplets."""


class RateOptions:
    """`options` come with their positions' numbers and units. `sets` [positions] numbers each one's netting set."""

    def __init__(
        self, timeline: Timeline, currency: str, options: Sequence[tuple[int, float, FlowOption]], sets: np.ndarray
    ) -> None:
        joint, self._timeline, self._count, self._positions = timeline.joint, timeline, int(sets.max()) + 1, len(sets)
        self._row, self._pairs = joint.currencies.index(currency), conversion(joint.model, currency)
        self._rates, self._interest = joint.rates[self._row], joint.model.curve_of(currency).interest
        members, units, self._options = zip(*sorted(options, key=lambda own: -len(own[2].amounts)), strict=True)
        self._members, self._sets = timeline.index(members), timeline.index(sets[list(members)])
        self._units, self.width = (
            joint.held(units)[:, None],
            sum(len(own.amounts) for own in self._options) // len(timeline.nows),
        )
        self._discounts = [np.exp(-self._interest(own.times)) for own in self._options]
        swaptions = [at for at, own in enumerate(self._options) if not own.is_in_arrears]
        chosen = [self._options[at] for at in swaptions], [self._discounts[at] for at in swaptions]
        rollback = Rollback(*chosen, self._rates, 0.0, 0.0, NODES) if swaptions else None
        self._bermudans = rollback and (rollback, sum(len(own.amounts) > 1 for own in self._options))
        self._centres = self._rates.vol**2 * self._rates.duration(timeline.nows) ** 2 / 2
        self._reaches = _DEVIATIONS * np.sqrt(self._rates.variance(timeline.nows)) + self._centres + 1e-9
        self._tables = list(map(self._tabulated, range(len(timeline.nows))))
        self._held_reaches = joint.held(self._reaches)[:, None]

        rows = [
            (at, time, np.sign(self._options[at].amounts[0, 0]), level)
            for at, levels in zip(swaptions, rollback.boundaries() if rollback else (), strict=True)
            for time, level in zip(self._options[at].times, levels, strict=False)
            if time <= timeline.grid[-1] + INSTANT
        ]
        owners, times, sides, levels = np.array(rows).reshape(-1, 4).T
        steps, lengths, shares = timeline.hermite(times)
        bulge = shares * (1 - shares)
        weights = [-6 * bulge / lengths, 1 - shares - 3 * bulge, 6 * bulge / lengths, shares - 3 * bulge]
        noise = self._rates.vol * np.sqrt((lengths * bulge * (1 - 3 * bulge)).clip(min=0))
        self._owners, self._steps = timeline.index(owners), timeline.index(steps)
        self._exercise = joint.held(np.stack([*(sides * own for own in (*weights, noise, levels)), times])[..., None])

    def __call__(self, paths: Paths) -> Valued:
        grid = torch.stack([paths.grid.integrals[:, self._row], paths.grid.shifts[:, self._row]], dim=1)
        ends, (*weights, noise, levels, times) = torch.cat([grid[:-1], grid[1:]], dim=1), self._exercise
        normals = paths.noise.normals(len(ends), ends.shape[2]).double().index_select(0, self._steps)
        shifts = sum(own * ends[:, at].index_select(0, self._steps) for at, own in enumerate(weights)) + noise * normals
        chances = torch.where(shifts > levels, times, torch.inf)
        exercised = chances.new_full((len(self._options), ends.shape[2]), torch.inf)
        exercised.scatter_reduce_(0, self._owners[:, None].expand_as(chances), chances, "amin")
        rates = converted(torch.ones_like(paths.at.shifts[:, :1]), self._pairs, self._timeline.prices(paths))
        values = ends.new_zeros(len(self._tables), self._count, ends.shape[2])
        for at, options, own in self._values(paths, ends, exercised, len(self._tables)):
            values[at].index_add_(0, self._sets.index_select(0, options), own)

        def tally(given: Tensor) -> Tensor:
            count = ends.shape[2] // _THINNING
            total, weighted = given.new_zeros(self._positions), (given * rates)[..., :count] * _THINNING
            for at, options, own in self._values(paths, ends[..., :count], exercised[:, :count], self._timeline.main):
                sums = own.mul_(weighted[at].index_select(0, self._sets.index_select(0, options))).sum(dim=1)
                total.index_add_(0, self._members.index_select(0, options), sums)
            return total

        return Valued(values * rates, tally)

    def shares(self, tallies: Doubles) -> Doubles:
        return tallies

    def _values(self, paths: Paths, ends: Tensor, exercised: Tensor, stop: int) -> Iterator[tuple[int, Tensor, Tensor]]:
        """A valuation's number, some options, and what is theirs [options, paths], on the paths that `ends` has."""
        last, count = len(_SHIFTS) - 1, ends.shape[2]
        shifts, integrals = (own[:stop, self._row, :count] for own in (paths.at.shifts, paths.at.integrals))
        places = (shifts / self._held_reaches[:stop] + 1).mul_(last / 2).clamp_(0, last)
        first = (places.floor() - 1).clamp_(0, last - 3)
        weights = torch.stack(cubic_weights(places - first), dim=2)
        nodes = first.long()[..., None] + torch.arange(4, device=first.device)
        for at, tables in enumerate(self._tables[:stop]):
            if not sum(tables.counts):
                continue
            read = embedding_bag(nodes[at], tables.values, per_sample_weights=weights[at], mode="sum").T.contiguous()
            held, swaps, strikes = read.split(tables.counts)
            since = torch.addmm(
                integrals[at], tables.weights, ends.index_select(0, tables.steps).flatten(0, 1), alpha=-1
            )
            floating, earned = exp(since).mul_(tables.notionals).split(tables.counts[1:])
            is_taken = exercised.index_select(0, tables.options) <= self._timeline.cutoffs[at] + INSTANT
            before, after, _ = is_taken.split(tables.counts)
            held.masked_fill_(before, 0)
            swaps.add_(floating).mul_(after)
            if len(strikes):
                receive, pay = torch.where(earned > 0, earned, strikes), -torch.where(earned > 0, strikes, earned)
                strikes.copy_(black(receive, pay, tables.variances, 1))
            yield at, tables.options, read.mul_(self._units.index_select(0, tables.options))

    def _tabulated(self, at: int) -> _Tables:
        timeline, rates, options = self._timeline, self._rates, self._options
        now, cutoff, shifts = timeline.nows[at], timeline.cutoffs[at] + INSTANT, _SHIFTS * self._reaches[at]
        growth, variance = np.exp(self._interest(now)), rates.variance(now)

        def bonds(number: int) -> tuple[Doubles, Doubles]:
            durations = rates.duration((options[number].times - now).clip(min=0))
            return self._discounts[number] * growth * np.exp(-(durations**2) * variance / 2), durations

        europeans = [number for number, own in enumerate(options) if len(own.amounts) == 1 and own.times[0] > cutoff]
        priced = option_values([options[x] for x in europeans], [bonds(x)[0] for x in europeans], rates, now, shifts)
        columns, held = [own.values for own in priced], list(europeans)
        if self._bermudans:
            live, values = self._bermudans[0].later(now, cutoff, shifts, self._bermudans[1])
            columns, held = [*columns, *(values * growth)], [*held, *live]
        running = [number for number, own in enumerate(options) if own.times[0] <= cutoff < own.times[-1]]
        running.sort(key=lambda number: options[number].is_in_arrears)
        resets, notionals, variances = [], [], []
        for number in running:
            (times, amounts, is_caplet), (present, durations) = options[number], bonds(number)
            columns.append(np.exp(-shifts[:, None] * durations) @ (amounts[0] * present * (times > cutoff)))
            resets.append(times[times <= cutoff][-1])
            notionals.append(amounts[0, 0] * growth * np.exp(-self._interest(resets[-1])))
            variances += [rates.integral_variance(max(times[-1] - now, 0))] if is_caplet else []
        steps, *inside = timeline.hermite(np.array(resets))
        steps, places = np.unique(steps, return_inverse=True)
        weights = np.zeros((len(resets), len(steps), 4))
        weights[np.arange(len(resets)), places] = hermite_weights(*inside)
        counts, joint = [len(held), len(running) - len(variances), len(variances)], timeline.joint
        return _Tables(
            joint.held(np.reshape(columns, (-1, len(shifts))).T.copy()),
            counts,
            timeline.index([*held, *running]),
            joint.held(notionals)[:, None],
            timeline.index(steps),
            joint.held(weights).flatten(1),
            joint.held(variances)[:, None],
        )
