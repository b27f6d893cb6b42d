"""The backward solve of one option after another, compiled.

Nodes are evenly spaced in the log price and drift with it, which leaves the heat equation. Its explicit step is an
average of three nodes: one SIMD pass, monotone at any vol or rate, and right for any shape of the exercise region.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrisk.noise.compiled import kernel

Doubles = NDArray[np.float64]
Integers = NDArray[np.int64]

SPOT, STRIKE, SIGN, VOL, YIELD, IS_AMERICAN, FINENESS = range(7)
"""The columns of an option's terms. Its fineness is the coarser grid's nodes in a deviation of the log price."""
TIME, INTEREST, DIVIDEND, MAY_EXERCISE, READING = range(5)
"""The columns of its events, from today to expiry. A reading is the number of a time to keep values at, or -1."""

_DEVIATIONS = 4.5
# Where the strike is further than this from the spot, the nodes spread out: the value near the spot is then linear.
_WIDEST = 32
# Added to the payoff, so that values far out of the money never become denormal numbers, which are slow.
_FLOOR = 1e-100


@kernel
def solve(
    terms: Doubles,
    spans: Integers,
    events: Doubles,
    assets: Integers,
    prices: Doubles,
    refinement: int,
    today: Doubles,
    readings: Doubles,
    regions: Doubles,
) -> None:
    """Solve each option of `terms` [options, 7] with `refinement` times its fineness.

    Its events are the rows `spans` [options, 2] of `events`. Its value goes to `today` [options], and those at its
    asset's `prices` [assets, nodes] to `readings` [options, times, nodes]. Unless `regions` [options, events, 2] is
    empty, it gets the lowest and highest price at which to exercise on each event, before any dividend.
    """
    for option in range(len(terms)):
        own, term = events[spans[option, 0] : spans[option, 1]], terms[option]
        strike, sign, variance, is_american = term[STRIKE], term[SIGN], term[VOL] ** 2, term[IS_AMERICAN] > 0
        bases, centre, spacing = _nodes(term, own, refinement)
        values, spare = np.full(len(bases), _FLOOR * strike), np.empty(len(bases))
        longest_step, slowing = own[-1, TIME] / (3 * term[FINENESS] ** 2), term[YIELD] + variance / 2
        for index in range(len(own) - 1, -1, -1):
            time, interest, dividend, may_exercise, reading = own[index]
            level, low, high = math.exp(interest - slowing * time), math.inf, math.inf
            if reading >= 0:
                _read(values, bases, spacing, prices[assets[option]] / level, readings[option, int(reading)])
                readings[option, int(reading)] -= _FLOOR * strike
            if may_exercise:
                low, high = _exercise(values, bases, level, strike, sign)
            if dividend:
                _read(values, bases, spacing, np.maximum(bases - dividend / level, 0.0), spare)
                values, spare = spare, values
                if is_american:
                    low, high = _exercise(values, bases, level, strike, sign)
            if regions.size:
                regions[option, index, 0], regions[option, index, 1] = low, high
            if index == 0:
                break

            length, rise = time - own[index - 1, TIME], interest - own[index - 1, INTEREST]
            steps = max(math.ceil(length / longest_step - 1e-9), 1) * refinement**2
            discount, shrinking = math.exp(-rise / steps), math.exp((slowing * length - rise) / steps)
            # About 1/6, at which the step is of fourth order. This exact weight makes it exact for a forward.
            side = discount * math.expm1(variance * length / steps / 2) / (2 * math.sinh(spacing / 2)) ** 2
            # Exercise between events gains only if the interest or the yield is on the holder's side.
            may_gain = is_american and (sign * term[YIELD] > 0 or sign * rise < 0)
            ratio = math.exp(spacing)
            for _ in range(steps):
                level *= shrinking
                slope, cost = (sign * level, sign * strike) if may_gain else (0.0, math.inf)
                _step(values, spare, bases, side, discount - 2 * side, slope, cost, ratio)
                values, spare = spare, values
        today[option] = values[centre] - _FLOOR * strike


@kernel
def _nodes(term: Doubles, events: Doubles, refinement: int) -> Any:
    """Today's prices at the nodes, which reach past both the spot and the strike; the spot's place; the spacing."""
    spot, strike, expiry, paid = term[SPOT], term[STRIKE], events[-1, TIME], events[:, DIVIDEND].sum()
    deviation = max(term[VOL] * math.sqrt(expiry), 1e-4)
    drift = events[-1, INTEREST] - (term[YIELD] + term[VOL] ** 2 / 2) * expiry
    below = min(math.log(max(1 - paid / spot, 0.3)), math.log(strike / spot) - max(drift, 0)) - _DEVIATIONS * deviation
    above = max(0, math.log((strike + paid) / spot) - min(drift, 0)) + _DEVIATIONS * deviation
    spacing = max(deviation, (above - below) / _WIDEST) / term[FINENESS]
    lower, upper = max(math.ceil(-below / spacing), 4) * refinement, max(math.ceil(above / spacing), 4) * refinement
    return spot * np.exp(np.arange(-lower, upper + 1) * (spacing / refinement)), lower, spacing / refinement


@kernel
def _step(
    later: Doubles, now: Doubles, bases: Doubles, side: float, middle: float, slope: float, cost: float, ratio: float
) -> None:
    inner, lefts, centres, rights, prices = now[1:-1], later[:-2], later[1:-1], later[2:], bases[1:-1]
    for node in range(len(inner)):
        held, taken = side * (lefts[node] + rights[node]) + middle * centres[node], slope * prices[node] - cost
        inner[node] = taken if taken > held else held
    # At both ends the value is linear in the price.
    now[0], now[-1] = now[1] + (now[1] - now[2]) / ratio, now[-2] + (now[-2] - now[-3]) * ratio


@kernel
def _exercise(values: Doubles, bases: Doubles, level: float, strike: float, sign: float) -> Any:
    """Take the greater of holding and exercising, and give the ends of the prices at which that is exercising.

    Each corner adds the term by which a sum over nodes misses its integral (Euler and Maclaurin). Without it, the error
    would swing with the corner's place between two nodes, and could not be extrapolated.
    """
    gains = sign * (bases * level - strike) - values - 1e-13 * (strike + bases * level)
    low, high = 0.0 if gains[0] > 0 else math.inf, math.inf
    values += np.maximum(gains, 0.0)
    for node in range(len(values) - 1):
        if (gains[node] > 0) != (gains[node + 1] > 0):
            share = gains[node] / (gains[node] - gains[node + 1])
            missing = abs(gains[node + 1] - gains[node]) * (share * (share - 1) + 1 / 6) / 2
            values[node] += missing * (1 - share)
            values[node + 1] += missing * share
            price = level * (bases[node] + share * (bases[node + 1] - bases[node]))
            low, high = (low, price) if gains[node] > 0 else (min(low, price), math.inf)
    return low, high


@kernel
def _read(values: Doubles, bases: Doubles, spacing: float, prices: Doubles, out: Doubles) -> None:
    """The `values` at rising `prices`: a polynomial through six nodes, and a straight line beyond the ends."""
    places, scales, before, first = np.exp(spacing * np.arange(6)), np.ones(6), np.empty(6), 0
    for node in range(6):
        for other in range(6):
            scales[node] /= places[node] - places[other] if other != node else 1.0
    for index, price in enumerate(prices):
        if not bases[0] < price < bases[-1]:
            end = 0 if price <= bases[0] else len(bases) - 2
            slope = (values[end + 1] - values[end]) / (bases[end + 1] - bases[end])
            out[index] = values[end] + slope * (price - bases[end])
            continue
        while first + 6 < len(bases) and bases[first + 3] < price:
            first += 1
        place, product, total = price / bases[first], 1.0, 0.0
        for node in range(6):
            before[node] = product
            product *= place - places[node]
        product = 1.0
        for node in range(5, -1, -1):
            total += values[first + node] * scales[node] * before[node] * product
            product *= place - places[node]
        out[index] = total
