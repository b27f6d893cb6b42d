"""Vectorised NumPy in float32: its fastest generator, blocks that fit the cache, and operations in place."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from peers import books as b

F = np.float32


def _in_blocks(
    block: Callable[[np.ndarray, np.ndarray], np.ndarray],
    rows: tuple[int, ...],
    scenarios: np.ndarray,
    inner: int,
    seed: int,
) -> np.ndarray:
    """`block` takes scenarios [columns, scenarios, 1] and normals [*rows, scenarios, inner], and gives their means."""
    generator, size = np.random.Generator(np.random.SFC64(seed)), max(2**16 // (math.prod(rows) * inner), 1)
    normals, columns = np.empty((*rows, size, inner), F), scenarios.T[..., None].astype(F)
    values = []
    for start in range(0, len(scenarios), size):
        own = columns[:, start : start + size]
        generator.standard_normal(out=normals, dtype=F)
        values.append(block(own, normals[..., : own.shape[1], :]))
    return np.concatenate(values).astype(float)


def _grown(normals: np.ndarray, vol: np.ndarray | float, rate: float, time: np.ndarray | float) -> np.ndarray:
    """Log returns, in place."""
    normals *= F(vol * np.sqrt(time))
    normals += F((rate - vol**2 / 2) * time)
    return normals


def _summed(steps: np.ndarray) -> np.ndarray:
    # Several times faster than cumsum along the first axis.
    for date in range(1, len(steps)):
        steps[date] += steps[date - 1]
    return steps


def put(scenarios: np.ndarray, inner: int, seed: int) -> np.ndarray:
    def block(spots: np.ndarray, normals: np.ndarray) -> np.ndarray:
        normals *= F(b.VOL * math.sqrt(b.PUT_LEFT))
        np.exp(normals, out=normals)
        normals *= spots[0] * F(math.exp((b.RATE - b.VOL**2 / 2) * b.PUT_LEFT))
        return b.PUT_STRIKE - np.minimum(normals, F(b.PUT_STRIKE), out=normals).mean(axis=1)

    return math.exp(-b.RATE * b.PUT_LEFT) * _in_blocks(block, (), scenarios, inner, seed)


def barrier(scenarios: np.ndarray, inner: int, seed: int) -> np.ndarray:
    def block(spots: np.ndarray, normals: np.ndarray) -> np.ndarray:
        returns = _grown(normals, b.VOL, b.RATE, b.BARRIER_LEFT)
        prices, total = np.exp(returns) * spots[0], 0
        for quantity, strike, level in b.BARRIERS:
            distance = np.log(spots[0] / F(level))
            touch = returns + distance
            np.maximum(touch, 0, out=touch)
            touch *= np.maximum(distance, 0) * F(-2 / (b.VOL**2 * b.BARRIER_LEFT))
            np.exp(touch, out=touch)
            touch -= 1
            touch *= np.minimum(prices - F(strike), 0)
            total = total + quantity * touch.mean(axis=1)
        return total

    return math.exp(-b.RATE * b.BARRIER_LEFT) * _in_blocks(block, (), scenarios, inner, seed)


def asian(scenarios: np.ndarray, inner: int, seed: int) -> np.ndarray:
    def block(spots: np.ndarray, normals: np.ndarray) -> np.ndarray:
        paths = _summed(_grown(normals, b.VOL, b.RATE, b.ASIAN_STEPS[:, None, None]))
        means = np.exp(paths, out=paths).sum(axis=0)
        means *= spots[0] / F(len(paths))
        return np.maximum(means, F(b.ASIAN_STRIKE), out=means).mean(axis=1) - b.ASIAN_STRIKE

    return math.exp(-b.RATE * b.ASIAN_STEPS.sum()) * _in_blocks(block, (12,), scenarios, inner, seed)


def heston(scenarios: np.ndarray, inner: int, seed: int) -> np.ndarray:
    m0, m1, s0, s1, k1, k2, k3 = map(F, b.heston_constants())
    generator = np.random.Generator(np.random.SFC64(seed + 1))

    def block(factors: np.ndarray, normals: np.ndarray) -> np.ndarray:
        variance, returns = np.repeat(factors[1], inner, axis=1), np.full(normals.shape[1:], b.HESTON_DRIFT, F)
        for step in range(b.HESTON_STEPS):
            own, driving = generator.standard_normal(normals.shape, dtype=F) if step else normals
            mean = m0 + m1 * variance
            ratio = (s0 + s1 * variance) / (mean * mean)
            centre = np.sqrt(1 - np.minimum(ratio, F(1.5)) / 2) * mean
            following = np.square(np.sqrt(centre) + np.sqrt(mean - centre) * driving)
            # The other branch is rare, so only its paths pay for it.
            low = ratio > 1.5
            chance = 2 / (ratio[low] + 1)
            following[low] = np.log(np.maximum(chance / special.ndtr(-driving[low]), 1)) * mean[low] / chance
            returns += k1 * variance + k2 * following + np.sqrt(k3 * (variance + following)) * own
            variance = following
        return b.PUT_STRIKE - np.minimum(np.exp(returns) * factors[0], F(b.PUT_STRIKE)).mean(axis=1)

    return math.exp(-b.RATE * b.PUT_LEFT) * _in_blocks(block, (2,), scenarios, inner, seed)


def himalayan(scenarios: np.ndarray, inner: int, seed: int) -> np.ndarray:
    def block(spots: np.ndarray, normals: np.ndarray) -> np.ndarray:
        steps = _grown(normals, b.HIMALAYAN_VOL, b.WIDE_RATE, b.HIMALAYAN_STEPS[:, None, None, None])
        logs, total = np.log(spots / 100), 0
        for step in steps:
            logs = np.add(step, logs, out=step)
            best = logs.max(axis=0)
            logs -= (logs == best) * F(1e3)
            total = total + np.exp(np.maximum(best, 0, out=best), out=best).mean(axis=1) - 1
        return total

    return math.exp(-b.WIDE_RATE * b.HIMALAYAN_STEPS.sum()) * _in_blocks(block, (5, 5), scenarios, inner, seed)


def ex100(scenarios: np.ndarray, inner: int, seed: int) -> np.ndarray:
    vols = b.STRADDLE_VOLS[:, None, None]
    deviations, growth = F(vols * math.sqrt(b.STRADDLE_LEFT)), F(np.exp((b.WIDE_RATE - vols**2 / 2) * b.STRADDLE_LEFT))

    def block(spots: np.ndarray, normals: np.ndarray) -> np.ndarray:
        normals *= deviations
        np.exp(normals, out=normals)
        normals *= spots * growth
        normals -= 100
        return np.abs(normals, out=normals).sum(axis=0).mean(axis=1)

    return -10 * math.exp(-b.WIDE_RATE * b.STRADDLE_LEFT) * _in_blocks(block, (100,), scenarios, inner, seed)
