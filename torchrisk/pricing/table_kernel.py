"""Reads tables on a CPU, as `Tables.terms` does in torch."""

import math
from typing import Any

import numpy as np

from torchrisk.noise.compiled import inline, kernel
from torchrisk.pricing.grid_kernel import Doubles, Integers

HALF = 128
NODES = 2 * HALF + 1
REACH = 1 - 0.5 / HALF
"""Nodes are evenly spaced from -REACH to REACH in a function of the price that goes from -1 to 1."""
_TILE = 512
_ONE, _TWO, _THREE = np.arange(1, 4, dtype=np.uint64)


@kernel
def add_terms(
    factors: Doubles,
    terms: Integers,
    thresholds: Doubles,
    gates: Doubles,
    centres: Doubles,
    nodes: Doubles,
    denominators: Doubles,
    values: Doubles,
    scale_step: float,
    out: Doubles,
) -> None:
    scales, levels, shares = values.shape[1], np.empty(_TILE, np.int64), np.empty((_TILE, 4))
    places, firsts, weights = np.empty(_TILE), np.empty(_TILE, np.uint64), np.empty((_TILE, 4))
    for start in range(0, factors.shape[1], _TILE):
        tile, weighed = slice(start, start + _TILE), -1
        for term in range(len(terms)):
            target, asset, scale_column, first_table, selector, steps, closed = terms[term]
            # Terms on one asset follow each other, and share their weights.
            if asset != weighed:
                weighed, prices = asset, factors[asset][tile]
                _price_weights(prices, centres[asset], nodes[asset], denominators[asset], places, firsts, weights)
                if scale_column >= 0:
                    _scale_weights(factors[scale_column][tile], scales, scale_step, levels, shares)
            sums, is_still = out[target][tile], scale_column < 0 or scales == 1
            if is_still and not steps and not closed:
                row = values[first_table, scales // 2]
                for at in range(len(sums)):
                    sums[at] += _cubic(row, firsts[at], weights, at)
                continue
            chosen, limits = factors[selector][tile], thresholds[term, :steps]
            for at in range(len(sums)):
                is_open = True
                for gate in range(closed):
                    level = factors[int(gates[term, gate, 0]), start + at]
                    is_open &= not gates[term, gate, 1] < level < gates[term, gate, 2]
                if not is_open:
                    continue
                table = first_table + _rank(limits, chosen[at])
                if is_still:
                    sums[at] += _cubic(values[table, scales // 2], firsts[at], weights, at)
                    continue
                total = 0.0
                for node in range(4):
                    total += shares[at, node] * _cubic(values[table, levels[at] + node], firsts[at], weights, at)
                sums[at] += total


@inline
def _cubic(row: Doubles, first: Any, weights: Doubles, at: int) -> float:
    # Unsigned places spare the check for negative ones.
    near = weights[at, 0] * row[first] + weights[at, 1] * row[first + _ONE]
    return near + (weights[at, 2] * row[first + _TWO] + weights[at, 3] * row[first + _THREE])


@inline
def _rank(limits: Doubles, level: float) -> int:
    """How many of the rising `limits` are at or below `level`."""
    low, count = 0, len(limits)
    while count > 1:
        half = count // 2
        low += half * (limits[low + half - 1] <= level)
        count -= half
    return low + (count == 1 and limits[low] <= level)


@kernel
def _price_weights(
    prices: Doubles,
    shape: Doubles,
    nodes: Doubles,
    denominators: Doubles,
    places: Doubles,
    firsts: Any,
    weights: Doubles,
) -> None:
    centre, core = shape
    for at in range(len(prices)):
        gap = prices[at] - centre
        place = gap / (core * (prices[at] + centre) + abs(gap)) * ((1 + core) * HALF / REACH) + (HALF - 1)
        # A price that is NaN takes the first node, and makes the weights NaN.
        place = place if place > 0 else 0.0
        places[at] = place if place < NODES - 4 else NODES - 4.0
    for at in range(len(prices)):
        price, first = prices[at], np.uint64(np.int32(places[at]))
        a, b = price - nodes[first], price - nodes[first + _ONE]
        c, d = price - nodes[first + _TWO], price - nodes[first + _THREE]
        firsts[at] = first
        weights[at, 0], weights[at, 1] = c * d * b * denominators[first, 0], c * d * a * denominators[first, 1]
        weights[at, 2], weights[at, 3] = a * b * d * denominators[first, 2], a * b * c * denominators[first, 3]
        if a < 0:
            weights[at, 0], weights[at, 1], weights[at, 2], weights[at, 3] = 1 - a / (a - b), a / (a - b), 0.0, 0.0
        elif d > 0:
            weights[at, 0], weights[at, 1], weights[at, 2], weights[at, 3] = 0.0, 0.0, d / (d - c), 1 - d / (d - c)


@kernel
def _scale_weights(scales: Doubles, count: int, step: float, levels: Integers, shares: Doubles) -> None:
    for at in range(len(scales)):
        place = min(max(math.log(max(scales[at], 1e-300)) / step + count // 2, 0.0), count - 1.0)
        first = levels[at] = min(int(place) - 1, count - 4) if place > 1 else 0
        a, b, c, d = place - first, place - first - 1, place - first - 2, place - first - 3
        shares[at, 0], shares[at, 1] = -b * c * d / 6, a * c * d / 2
        shares[at, 2], shares[at, 3] = -a * b * d / 2, a * b * c / 6
