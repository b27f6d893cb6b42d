"""Reads tables on a CPU, as `Tables.terms` does in torch."""

import math

import numpy as np

from torchrisk.noise.compiled import kernel
from torchrisk.pricing.grid_kernel import Doubles, Integers

HALF = 128
NODES = 2 * HALF + 1
REACH = 1 - 0.5 / HALF
"""Nodes are evenly spaced from -REACH to REACH in a function of the price that goes from -1 to 1."""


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
    scenarios, scales = factors.shape[1], values.shape[1]
    firsts, weights = np.empty(scenarios, np.int64), np.empty((scenarios, 4))
    levels, shares = np.empty(scenarios, np.int64), np.empty((scenarios, 4))
    weighed = -1
    for term in range(len(terms)):
        target, asset, scale_column, first_table, selector, steps, closed = terms[term]
        # Terms on one asset follow each other, and share their weights.
        if asset != weighed:
            weighed = asset
            _price_weights(factors[asset], centres[asset], nodes[asset], denominators[asset], firsts, weights)
            if scale_column >= 0:
                _scale_weights(factors[scale_column], scales, scale_step, levels, shares)
        sums, chosen, limits = out[target], factors[selector], thresholds[term, :steps]
        for at in range(scenarios):
            is_open = True
            for gate in range(closed):
                is_open &= not gates[term, gate, 1] < factors[int(gates[term, gate, 0]), at] < gates[term, gate, 2]
            if not is_open:
                continue
            table, first = first_table, firsts[at]
            if steps:
                table += np.searchsorted(limits, chosen[at], side="right")
            if scale_column < 0 or scales == 1:
                for node in range(4):
                    sums[at] += weights[at, node] * values[table, scales // 2, first + node]
                continue
            for level in range(4):
                total = 0.0
                for node in range(4):
                    total += weights[at, node] * values[table, levels[at] + level, first + node]
                sums[at] += shares[at, level] * total


@kernel
def _price_weights(
    prices: Doubles, shape: Doubles, nodes: Doubles, denominators: Doubles, firsts: Integers, weights: Doubles
) -> None:
    centre, core = shape
    for at in range(len(prices)):
        price = prices[at]
        place = (1 + core) * (price - centre) / (core * (price + centre) + abs(price - centre)) * (HALF / REACH) + HALF
        # A price that is NaN takes the first node, and makes the weights NaN.
        first = firsts[at] = min(int(place) - 1, NODES - 4) if 1 < place < 2 * NODES else 0
        a, b, c, d = price - nodes[first], price - nodes[first + 1], price - nodes[first + 2], price - nodes[first + 3]
        if a < 0:
            own = 1 - a / (a - b), a / (a - b), 0.0, 0.0
        elif d > 0:
            own = 0.0, 0.0, d / (d - c), 1 - d / (d - c)
        else:
            own = (
                b * c * d * denominators[first, 0],
                a * c * d * denominators[first, 1],
                a * b * d * denominators[first, 2],
                a * b * c * denominators[first, 3],
            )
        weights[at, 0], weights[at, 1], weights[at, 2], weights[at, 3] = own


@kernel
def _scale_weights(scales: Doubles, count: int, step: float, levels: Integers, shares: Doubles) -> None:
    for at in range(len(scales)):
        place = min(max(math.log(max(scales[at], 1e-300)) / step + count // 2, 0.0), count - 1.0)
        first = levels[at] = min(int(place) - 1, count - 4) if place > 1 else 0
        a, b, c, d = place - first, place - first - 1, place - first - 2, place - first - 3
        shares[at, 0], shares[at, 1] = -b * c * d / 6, a * c * d / 2
        shares[at, 2], shares[at, 3] = -a * b * d / 2, a * b * c / 6
