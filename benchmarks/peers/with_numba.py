"""Numba: one fused loop a book, with fast maths, on all cores, and nothing held in memory."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from peers import books as b

Peer = Callable[[np.ndarray, int, int], np.ndarray]
_HESTON = b.heston_constants()


def _parallel(discount: float) -> Callable[[Callable[..., float]], Peer]:
    """From one sample's payoff to a peer. Each thread has an SFC64 generator, which beats np.random in a prange."""

    def build(payoff: Callable[..., float]) -> Peer:
        compiled = numba.njit(fastmath=True, inline="always")(payoff)

        @numba.njit(fastmath=True, nogil=True)
        def loop(scenarios: np.ndarray, inner: int, generator: np.random.Generator) -> np.ndarray:
            values, scratch = np.empty(len(scenarios)), np.empty(scenarios.shape[1])
            for row in range(len(scenarios)):
                total, spots, logs = 0.0, scenarios[row], np.log(scenarios[row] + 1e-300)
                for _ in range(inner):
                    total += compiled(spots, logs, scratch, generator)
                values[row] = total / inner
            return values

        def peer(scenarios: np.ndarray, inner: int, seed: int) -> np.ndarray:
            threads = numba.config.NUMBA_NUM_THREADS
            generators = np.random.Generator(np.random.SFC64(seed)).spawn(threads)
            with ThreadPoolExecutor(threads) as pool:
                pieces = pool.map(loop, np.array_split(scenarios, threads), [inner] * threads, generators)
                return discount * np.concatenate(list(pieces))

        return peer

    return build


@numba.njit(fastmath=True, inline="always")
def _move(generator: np.random.Generator, vol: float, rate: float, time: float) -> float:
    return (rate - vol * vol / 2) * time + vol * math.sqrt(time) * generator.standard_normal()


@_parallel(math.exp(-b.RATE * b.PUT_LEFT))
def put(spots: np.ndarray, logs: np.ndarray, scratch: np.ndarray, generator: np.random.Generator) -> float:
    return max(b.PUT_STRIKE - spots[0] * math.exp(_move(generator, b.VOL, b.RATE, b.PUT_LEFT)), 0.0)


@_parallel(math.exp(-b.RATE * b.BARRIER_LEFT))
def barrier(spots: np.ndarray, logs: np.ndarray, scratch: np.ndarray, generator: np.random.Generator) -> float:
    last = logs[0] + _move(generator, b.VOL, b.RATE, b.BARRIER_LEFT)
    price, total = math.exp(last), 0.0
    for quantity, strike, level in b.BARRIERS:
        if spots[0] > level and level < price < strike:
            exponent = (logs[0] - math.log(level)) * (last - math.log(level)) * (-2 / (b.VOL**2 * b.BARRIER_LEFT))
            total += quantity * (strike - price) * (1 - math.exp(exponent))
    return total


@_parallel(math.exp(-b.RATE * b.ASIAN_STEPS.sum()))
def asian(spots: np.ndarray, logs: np.ndarray, scratch: np.ndarray, generator: np.random.Generator) -> float:
    level = logs[0] + _move(generator, b.VOL, b.RATE, b.ASIAN_STEPS[0])
    total = math.exp(level)
    for _ in range(11):
        level += _move(generator, b.VOL, b.RATE, 1 / 12)
        total += math.exp(level)
    return max(total / 12 - b.ASIAN_STRIKE, 0.0)


@_parallel(math.exp(-b.RATE * b.PUT_LEFT))
def heston(spots: np.ndarray, logs: np.ndarray, scratch: np.ndarray, generator: np.random.Generator) -> float:
    m0, m1, s0, s1, k1, k2, k3 = _HESTON
    variance, level = spots[1], logs[0] + b.HESTON_DRIFT
    for _ in range(b.HESTON_STEPS):
        mean = m0 + m1 * variance
        ratio = (s0 + s1 * variance) / (mean * mean)
        if ratio <= 1.5:
            centre = math.sqrt(1 - ratio / 2) * mean
            following = (math.sqrt(centre) + math.sqrt(mean - centre) * generator.standard_normal()) ** 2
        else:
            chance = 2 / (ratio + 1)
            following = math.log(max(chance / (1 - generator.random()), 1.0)) * mean / chance
        level += k1 * variance + k2 * following + math.sqrt(k3 * (variance + following)) * generator.standard_normal()
        variance = following
    return max(b.PUT_STRIKE - math.exp(level), 0.0)


@_parallel(math.exp(-b.WIDE_RATE * b.HIMALAYAN_STEPS.sum()))
def himalayan(spots: np.ndarray, logs: np.ndarray, scratch: np.ndarray, generator: np.random.Generator) -> float:
    """Only the assets that are left in the basket are moved."""
    total = 0.0
    for asset in range(5):
        scratch[asset] = logs[asset] - math.log(100)
    for date in range(5):
        best = 0
        for asset in range(5 - date):
            scratch[asset] += _move(generator, b.HIMALAYAN_VOL, b.WIDE_RATE, b.HIMALAYAN_STEPS[date])
            best = asset if scratch[asset] > scratch[best] else best
        total += max(math.exp(scratch[best]) - 1, 0.0)
        scratch[best] = scratch[4 - date]
    return total


@_parallel(-10 * math.exp(-b.WIDE_RATE * b.STRADDLE_LEFT))
def ex100(spots: np.ndarray, logs: np.ndarray, scratch: np.ndarray, generator: np.random.Generator) -> float:
    total = 0.0
    for asset in range(100):
        total += abs(
            spots[asset] * math.exp(_move(generator, b.STRADDLE_VOLS[asset], b.WIDE_RATE, b.STRADDLE_LEFT)) - 100
        )
    return total
