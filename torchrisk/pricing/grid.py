"""The grid valuer: calls and puts on one GBM asset, with any early exercise and cash dividends."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch

from torchrisk.formulas import black
from torchrisk.instruments.base import GridTerms
from torchrisk.market.dividends import amounts_on, with_ex_dates
from torchrisk.models import Model, ZeroCurve
from torchrisk.models.currencies import seen_in
from torchrisk.pricing import grid_kernel as kernel
from torchrisk.pricing.grid_kernel import Doubles, Integers
from torchrisk.times import INSTANT

TOLERANCE = 2e-5
"""A grid is refined until its measured error today is within this share of the spot."""
_FEWEST_NODES, _MOST_NODES = 10, 160
_NODES_BY_CARRY = 50.0
# Of the log price. The value has stopped growing with the vol by then, and the nodes would soon overflow.
_MOST_DEVIATION = 10.0
_CHUNK = 32


class GridOption(NamedTuple):
    asset: int
    vol: float
    terms: GridTerms
    paid_in: str | None = None


class Solution(NamedTuple):
    """Values of one unit, extrapolated from two grids, and what that added to the finer one's: their error."""

    today: Doubles
    """[options]"""
    today_errors: Doubles
    readings: Doubles
    """[options, times, nodes], and zero for an option that has expired."""
    reading_errors: Doubles
    fineness: Doubles
    """What each option needed [options]."""


class Grid:
    """Solves `options` from their expiries back to today, and reads them on the way at `times`.

    A reading is at the asset's `prices` [assets, nodes], after any dividend or date of exercise at that time. An option
    with no early exercise and no dividend takes Black's formula. Work is shared among `threads`, which change nothing.
    """

    def __init__(
        self,
        model: Model,
        options: Sequence[GridOption],
        times: Sequence[float] = (),
        prices: Doubles | None = None,
        *,
        threads: int = 1,
    ) -> None:
        self._times, self._threads = times, threads
        self._prices = np.empty((len(model.symbols), 0)) if prices is None else prices
        self.assets = np.array([option.asset for option in options], np.int64)
        self.vols = np.array([option.vol for option in options])
        terms = [(own.strike, own.sign, own.is_american, own.expiry) for _, _, own, _ in options]
        self.strikes, self.signs, american, self.expiries = np.array(terms, float).reshape(-1, 4).T
        self.spots, yields = model.spot.numpy()[self.assets], model.dividend.numpy()[self.assets]
        self._models = {own: seen_in(model, own) for own in {option.paid_in for option in options}}
        self.currencies = np.array([option.paid_in for option in options], object)
        if model.currency or any(model.yield_curves):
            yields = np.array([self._models[paid].mean_yield(asset, own.expiry) for asset, _, own, paid in options])

        keys = [(asset, own.expiry, own.exercise_dates, paid) for asset, _, own, paid in options]
        schedules, rows, currencies = dict[object, tuple[int, int, bool]](), list[list[float]](), list[str | None]()
        for key, (asset, _, own, paid) in zip(keys, options, strict=True):
            if key not in schedules:
                events = self._events(self._models[paid], asset, own)
                is_plain = not any(row[kernel.DIVIDEND] or row[kernel.MAY_EXERCISE] for row in events[:-1])
                is_plain &= not events[-1][kernel.DIVIDEND]
                schedules[key] = len(rows), len(rows) + len(events), is_plain
                rows += events
                currencies += [paid] * len(events)
        found = np.array([schedules[key] for key in keys], np.int64)
        self._spans, self._schedule = found.reshape(-1, 3)[:, :2].copy(), np.array(rows).reshape(-1, 5)
        for paid, seen in self._models.items():
            is_own = np.array(currencies, object) == paid
            self._schedule[is_own, kernel.INTEREST] = seen.interest(
                0.0, self._schedule[is_own, kernel.TIME].tolist()
            ).numpy()
        self._by_formula = (found.reshape(-1, 3)[:, 2] > american) | (self.expiries <= INSTANT)

        # The value's curvature at the exercise boundary, and so the grid's error, grows with what exercise earns.
        interest = self._schedule[self._spans[:, 1] - 1, kernel.INTEREST]
        earned = np.maximum(-self.signs * interest, 0) + np.maximum(self.signs * yields * self.expiries, 0)
        wanted = _NODES_BY_CARRY * np.sqrt(american * earned * np.clip(self.strikes / self.spots, 1, 2))
        fineness = np.ceil(np.clip(wanted, _FEWEST_NODES, _MOST_NODES / 2))
        self._terms = np.stack([self.spots, self.strikes, self.signs, self.vols, yields, american, fineness], axis=1)

    def solve(
        self,
        vols: Doubles | None = None,
        *,
        rows: Integers | None = None,
        rate: ZeroCurve | None = None,
        fineness: Doubles | None = None,
    ) -> Solution:
        """The options numbered `rows`, at `vols` [rows], with `rate` added to the curve. By default, all.

        A given `fineness` [rows] is kept, so that the error changes smoothly from one solution to the next.
        """
        rows = np.arange(len(self.assets)) if rows is None else rows
        terms, events = self._terms[rows], self._schedule.copy()
        most = _MOST_DEVIATION / np.sqrt(self.expiries[rows].clip(min=INSTANT))
        terms[:, kernel.VOL] = np.minimum(terms[:, kernel.VOL] if vols is None else vols, most)
        terms[:, kernel.FINENESS] = terms[:, kernel.FINENESS] if fineness is None else fineness
        rate = rate or ZeroCurve({1: 0.0})
        events[:, kernel.INTEREST] += rate.interest(events[:, kernel.TIME])
        shape = len(rows), len(self._times), self._prices.shape[1]
        zeros = np.zeros(len(rows)), np.zeros(len(rows)), np.zeros(shape), np.zeros(shape)
        result = Solution(*zeros, terms[:, kernel.FINENESS])

        def work(places: Integers) -> None:
            while len(places):
                coarse, fine = (self._run(terms[places], rows[places], events, level) for level in (1, 2))
                for number, (values, errors) in enumerate((result[:2], result[2:4])):
                    errors[places] = (fine[number] - coarse[number]) / 3
                    values[places] = fine[number] + errors[places]
                is_rough = np.abs(result.today_errors[places]) > TOLERANCE * terms[places, kernel.SPOT]
                places = places[is_rough & (terms[places, kernel.FINENESS] < _MOST_NODES) & (fineness is None)]
                terms[places, kernel.FINENESS] = np.ceil(1.5 * terms[places, kernel.FINENESS])

        solved = np.flatnonzero(~self._by_formula[rows])
        chunks = [solved[start : start + _CHUNK] for start in range(0, len(solved), _CHUNK)]
        with ThreadPoolExecutor(self._threads, "torchrisk") as pool:
            list((pool.map if len(chunks) > 1 else map)(work, chunks))
        for paid, model in self._models.items():
            places = np.flatnonzero(self._by_formula[rows] & (self.currencies[rows] == paid))
            self._fill_by_formula(model, result, places, rows, terms, rate)
        self._raise_to_bounds(result, rows, terms)
        return result

    def regions(self) -> list[Doubles]:
        """For each option, rows of a time, and the lowest and highest price at which it is then exercised.

        They are for its dates of exercise, and if it is American, for the moment before each dividend.
        """
        found = []
        for row, (start, stop) in enumerate(self._spans):
            ends = np.empty((1, stop - start, 2))
            self._run(self._terms[[row]], np.array([row]), self._schedule, 2, ends)
            found.append(np.column_stack([self._schedule[start:stop, kernel.TIME], ends[0]]))
        return found

    def _events(self, model: Model, asset: int, terms: GridTerms) -> list[list[float]]:
        """The kernel's rows, with the interest left to fill in."""
        expiry, dividends = terms.expiry, model.cash_dividends(asset, 0.0, terms.expiry)
        readings = [(time, number + 1.0) for number, time in enumerate(self._times) if time < expiry - INSTANT]
        exercises = [(time, 1.0) for time in (*terms.exercise_dates, expiry)]
        knots = [(time, 0.0) for time in (model.curve.rates if model.curve else ()) if time < expiry]
        times = with_ex_dates([0.0], [*exercises, *dividends, *readings, *knots])
        columns = zip(times, *(amounts_on(times, own) for own in (dividends, exercises, readings)), strict=True)
        return [[time, 0.0, dividend, exercise, reading - 1] for time, dividend, exercise, reading in columns]

    def _run(
        self, terms: Doubles, rows: Integers, events: Doubles, refinement: int, regions: Doubles | None = None
    ) -> tuple[Doubles, Doubles]:
        outputs = np.empty(len(rows)), np.zeros((len(rows), len(self._times), self._prices.shape[1]))
        given = terms, self._spans[rows], events, self.assets[rows], self._prices, refinement
        kernel.solve(*given, *outputs, np.empty((0, 0, 2)) if regions is None else regions)
        return outputs

    def _fill_by_formula(
        self, model: Model, result: Solution, places: Integers, rows: Integers, terms: Doubles, rate: ZeroCurve
    ) -> None:
        expiry = torch.from_numpy(self.expiries[rows[places], None])
        spot, strike, sign, vol, dividend = torch.from_numpy(terms[places, : kernel.IS_AMERICAN]).T[..., None]

        def values(time: float, prices: torch.Tensor) -> Doubles:
            left = (expiry - time).clamp(min=0)
            added = torch.from_numpy(rate.interest((time + left).numpy()) - rate.interest(time))
            growth = (model.interest(time, time + left) + added).exp()
            forward = prices * growth * torch.exp(-dividend * left)
            # A put is a call with the forward and the strike swapped.
            receive, pay = torch.where(sign > 0, forward, strike), torch.where(sign > 0, strike, forward)
            return (black(receive, pay, vol**2 * left, 1) / growth).numpy()

        result.today[places] = values(0.0, spot)[:, 0]
        for number, time in enumerate(self._times if len(places) else ()):
            prices = torch.from_numpy(self._prices[self.assets[rows[places]]])
            result.readings[places, number] = values(time, prices) * (expiry.numpy() > time + INSTANT)

    def _raise_to_bounds(self, result: Solution, rows: Integers, terms: Doubles) -> None:
        """Extrapolation can dip below zero, or below what an American is worth at once."""
        strike, gain = terms[:, [kernel.STRIKE]], terms[:, [kernel.SIGN]] * terms[:, [kernel.IS_AMERICAN]]
        np.maximum(result.today, (gain * (terms[:, [kernel.SPOT]] - strike)).clip(min=0)[:, 0], out=result.today)
        for number, time in enumerate(self._times):
            is_live = self.expiries[rows, None] > time + INSTANT
            least = (gain * is_live * (self._prices[self.assets[rows]] - strike)).clip(min=0)
            np.maximum(result.readings[:, number], least, out=result.readings[:, number])
