"""CPU kernels that add weighted payoffs to `out` [targets, paths], from `prices` [rows, paths] in float32.

`rows`, `targets`, `weights` and the contracts' terms are [positions]. A NaN price gives a NaN payoff. An option's
term is rounded before it is added, so that opposite positions cancel exactly.
"""

from typing import Any

import numpy as np
from numpy import float32
from numpy.typing import NDArray

from torchrisk.noise.compiled import TILE, Floats, exp2, inline, kernel, log

Numbers = NDArray[np.int64]

_ZERO, _ONE = float32(0), float32(1)


@inline
def _floored(x: Any) -> Any:
    return _ZERO if x < _ZERO else x


@kernel
def lone_vanilla(prices: Floats, weight: Any, strike: Any, sign: Any) -> None:
    """In place, on one row."""
    for path in range(prices.size):
        prices[path] = weight * _floored(sign * (prices[path] - strike))


@kernel
def vanillas(
    out: Floats, targets: Numbers, weights: Floats, prices: Floats, rows: Numbers, strikes: Floats, sign: Any
) -> None:
    for start in range(0, prices.shape[1], TILE):
        for position in range(len(rows)):
            last, total = prices[rows[position], start : start + TILE], out[targets[position], start : start + TILE]
            strike, scale, unit = strikes[position], sign * abs(weights[position]), np.sign(weights[position])
            for path in range(total.size):
                total[path] += unit * _floored(scale * (last[path] - strike))


@kernel
def barriers(
    out: Floats,
    targets: Numbers,
    weights: Floats,
    prices: Floats,
    rows: Numbers,
    strikes: Floats,
    sign: Any,
    levels: Floats,
    side: Any,
    knock_in: bool,
    rates: Floats,
    untouched: Floats,
) -> None:
    """A path survives with chance `untouched` (1 - 2^(`rates` x last distance)). Both are [positions, scenarios]."""
    samples, logs = prices.shape[1] // rates.shape[1], np.empty(TILE, float32)
    for scenario in range(rates.shape[1]):
        for start in range(scenario * samples, (scenario + 1) * samples, TILE):
            stop, level = min(start + TILE, (scenario + 1) * samples), _ONE
            for position in range(len(rows)):
                last, total = prices[rows[position], start:stop], out[targets[position], start:stop]
                if position == 0 or rows[position] != rows[position - 1]:
                    level = levels[position]
                    for path in range(total.size):
                        logs[path] = side * log(min(max(last[path] * (_ONE / level), float32(1e-30)), float32(1e30)))
                strike, rate, offset = (
                    strikes[position],
                    rates[position, scenario],
                    side * log(levels[position] / level),
                )
                scale, unit = sign * abs(weights[position]), np.sign(weights[position])
                alive = untouched[position, scenario]
                dead, alive = (_ONE, -alive) if knock_in else (_ZERO, alive)
                for path in range(total.size):
                    survival = _ONE - exp2(max(rate * _floored(logs[path] - offset), float32(-64)))
                    total[path] += unit * _floored((dead + alive * survival) * (scale * (last[path] - strike)))


@kernel
def himalayans(out: Floats, targets: Numbers, weights: Floats, prices: Floats, rows: Numbers, initial: Floats) -> None:
    """`rows` is [symbols, dates, positions], and `initial` [symbols, positions]."""
    symbols = len(rows)
    best, leaders, shares = np.empty(TILE, float32), np.empty(TILE, np.int32), np.empty((symbols, TILE), float32)
    for start in range(0, prices.shape[1], TILE):
        for position in range(len(targets)):
            total, weight = out[targets[position], start : start + TILE], weights[position]
            for symbol in range(symbols):
                shares[symbol] = _ONE / initial[symbol, position]
            for date in range(symbols):
                best[:] = _ZERO
                for symbol in range(symbols):
                    own, share = prices[rows[symbol, date, position], start : start + TILE], shares[symbol]
                    for path in range(total.size):
                        value, other, leader = own[path] * share[path], best[path], leaders[path]
                        leads = (value > other) | (value != value)
                        best[path], leaders[path] = (value if leads else other), (np.int32(symbol) if leads else leader)
                for path in range(total.size):
                    total[path] += weight * _floored(best[path] - _ONE)
                for symbol in range(symbols * (date + 1 < symbols)):
                    share = shares[symbol]
                    for path in range(total.size):
                        share[path] *= float32(leaders[path] != np.int32(symbol))
