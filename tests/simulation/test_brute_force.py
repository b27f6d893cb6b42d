"""A book of every kind against plain NumPy: small steps to the horizon, then nested samples to expiry."""

import numpy as np

import torchrisk as tr
from tests.support import assert_covers, problem_of, two_assets
from torchrisk.instruments import AsianCall, DigitalPut, DownOutCall, Exchange, Put, Share, UpInCall

SPOT, VOL, RATE, DRIFT, RHO = np.array([100.0, 90.0]), np.array([0.3, 0.2]), 0.05, np.array([0.1, -0.05]), 0.7


def walk(generator, start, growth, steps, length, shape):
    """Prices [steps, *shape, assets]."""
    shocks = generator.standard_normal((steps, *shape, 2), dtype=np.float32)
    shocks[..., 1] = RHO * shocks[..., 0] + np.sqrt(1 - RHO**2) * shocks[..., 1]
    moves = ((growth - VOL**2 / 2) * length).astype("f") + (VOL * np.sqrt(length)).astype("f") * shocks
    return start * np.exp(moves.cumsum(axis=0))


def touched(prices, barrier, side, vol, length):
    """Broadie, Glasserman and Kou's shift makes a barrier that is checked at steps act as a continuous one."""
    return (side * prices <= side * barrier * np.exp(side * 0.5826 * vol * np.sqrt(length))).any(axis=0)


def test_the_loss_distribution_agrees_with_brute_force():
    generator, count, samples = np.random.default_rng(1), 12_000, 100
    past = walk(generator, SPOT, DRIFT, 200, 0.001, (count,))
    future = walk(generator, past[-1, :, None].astype("f"), RATE, 10, 0.002, (count, samples))
    out = touched(past[..., 0], 92, 1, 0.3, 0.001)[:, None] | touched(future[..., 0], 92, 1, 0.3, 0.002)
    knocked_in = touched(past[..., 1], 95, -1, 0.2, 0.001)[:, None] | touched(future[..., 1], 95, -1, 0.2, 0.002)
    a, b = future[-1, ..., 0], future[-1, ..., 1]
    average = (past[[54, 109, 164], :, 0].sum(axis=0)[:, None] + a) / 4
    payoffs = (
        3 * np.maximum(a - 90, 0) * ~out - 4 * np.maximum(b - 80, 0) * knocked_in - 2 * np.maximum(average - 99, 0)
    )
    payoffs += np.maximum(a - b, 0) - 10 * (b < 88)
    paid = -3 * np.maximum(100 - past[99, :, 0], 0) * np.exp(RATE * 0.1)
    values = payoffs.mean(axis=1) * np.exp(-RATE * 0.02) + paid + past[-1, :, 1]

    book = [
        (DownOutCall("A", strike=90, barrier=92, expiry=0.22), 3),
        (UpInCall("B", strike=80, barrier=95, expiry=0.22), -4),
        (AsianCall("A", strike=99, fixings=4, expiry=0.22), -2),
        Exchange("A|B", expiry=0.22),
        (DigitalPut("B", strike=88, expiry=0.22), -10),
        (Put("A", strike=100, expiry=0.1), -3),
        Share("B"),
    ]
    problem = problem_of(two_assets(dividend=0, drift=DRIFT, correlation=RHO), *book, horizon=0.2)
    measures = [tr.ValueAtRisk(0.5), tr.ValueAtRisk(0.95), tr.ExpectedShortfall(0.9), tr.MeanLoss(), tr.TrackingError()]
    result = tr.estimate(problem, measures, budget=2e5)
    sections = (problem.value - values).reshape(20, -1)
    for measure, estimate in zip(measures, result.measures, strict=True):
        error = np.std([measure(section) for section in sections], ddof=1) / np.sqrt(20)
        assert_covers(estimate, measure(sections.ravel()), slack=3.5 * error)
