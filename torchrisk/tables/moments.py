"""Vols, drifts and correlations from a window of prices.

Each vol rests on its own symbol's prices alone, and each correlation on its own pair's. So a symbol that joins the book
changes nothing that was there, and a position of no size moves no risk.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrisk.errors import number
from torchrisk.tables.history import PriceHistory

Doubles = NDArray[np.float64]


def vols_and_growths(history: PriceHistory) -> tuple[Doubles, Doubles]:
    """The annual deviation of log returns, and the drift that gives their mean [symbols]."""
    counts, years = history.counts, history.years
    vol = np.sqrt(np.einsum("ij,ij->j", history.shocks, history.shocks) * counts / (counts - 1) / years)
    return vol, np.einsum("ij->j", history.returns) / years + vol**2 / 2


def correlations(history: PriceHistory, shrinkage: float | str | None) -> Doubles:
    """The sample's own unless a `shrinkage` is given: a share, or "auto" to estimate it."""
    share: Any = None if shrinkage == "auto" else shrinkage or 0.0
    is_plain = share == 0 and (history.counts == len(history.shocks)).all()
    if is_plain and (scales := np.sqrt((products := history.shocks.T @ history.shocks).diagonal())).all():
        return products / np.outer(scales, scales)
    return shrunk_correlation(history.shocks, share, history.weekdays)


def shrunk_correlation(shocks: Doubles, shrinkage: float | None, periods: NDArray[np.intp] | None = None) -> Doubles:
    """The correlation of centred `shocks` [dates, assets], moved toward the mean correlation.

    `periods` [dates, assets] is how many days each shock spans, and 0 where there is none. With no `shrinkage`, the
    share is the correlations' sampling variance over their squared distance from the mean. The target is the mean
    rather than zero, which would understate the risk of a book that is long everything.
    """
    share = None if shrinkage is None else number("shrinkage, unless it is auto,", shrinkage, least=0, most=1)
    result, moving = np.eye(shocks.shape[1]), shocks.any(axis=0)
    if moving.sum() < 2:
        return result
    spans = np.ones_like(shocks[:, moving]) if periods is None else periods[:, moving].astype(float)
    scores = shocks[:, moving] / np.sqrt(np.square(shocks[:, moving]).sum(axis=0) / (spans > 0).sum(axis=0))
    is_complete = bool(spans.all() and (spans == spans[:, :1]).all())
    sample, count = (scores.T @ scores / len(scores), len(scores)) if is_complete else pairwise(scores, spans)
    if share != 0:
        sample = shrunk(sample, scores, count, share)
    result[np.ix_(moving, moving)] = sample if is_complete else _consistent(sample, spans > 0)
    return result


def shrunk(sample: Doubles, scores: Doubles, count: Any, share: float | None) -> Doubles:
    pairs = ~np.eye(len(sample), dtype=bool)
    target = np.where(pairs, sample[pairs].mean(), 1.0)
    if share is None:
        # A correlation's influence function is x y - r (x^2 + y^2) / 2. Its mean square allows for fat tails.
        squares, cubes = (scores**2).T @ scores**2 / count, (scores**3).T @ scores / count
        fourths = squares.diagonal()[:, None] + squares.diagonal()
        influence = squares - sample * (cubes + cubes.T) + sample**2 * (fourths + 2 * squares) / 4
        distance = np.square(sample - target).sum()
        share = float(np.clip((influence / count)[pairs].sum() / distance, 0, 1)) if distance > 0 else 0.0
    return share * target + (1 - share) * sample


def pairwise(scores: Doubles, spans: Doubles) -> tuple[Doubles, Any]:
    """Each pair's correlation on the dates that both have, and the number of those [assets, assets].

    Two returns that end together share only the shorter one's span, which would otherwise weaken the correlation.
    """
    present = (spans > 0).astype(float)
    levels = np.unique(spans[spans > 0])
    shared = np.zeros((spans.shape[1],) * 2)
    for level, step in zip(levels, np.diff(levels, prepend=0), strict=True):
        reaches = (spans[(spans >= level).any(axis=1)] >= level).astype(float)
        shared += step * reaches.T @ reaches
    variances = (scores**2).T @ present / (spans.T @ present).clip(min=1)
    sample = scores.T @ scores / (shared * np.sqrt(variances * variances.T)).clip(min=1e-300)
    return sample.clip(-1, 1), (present.T @ present).clip(min=1)


def _consistent(sample: Doubles, present: NDArray[np.bool_]) -> Doubles:
    """Pairs that rest on different dates need not fit together. This is a matrix near them that does.

    Raising negative eigenvalues to zero would add most variance to the best hedges. So the symbols with short
    histories take the change, and those that share their dates then get their own correlations back.
    """
    if np.linalg.eigvalsh(sample)[0] > -1e-10:
        return sample
    counts = present.sum(axis=0)
    weights = ((counts / counts.max()) ** 4).clip(min=1e-3)
    weights = np.outer(weights, weights)
    raised = _power(sample * weights, 1, 0.0) / weights
    groups: dict[bytes, list[int]] = {}
    for asset, own in enumerate(present.T):
        groups.setdefault(own.tobytes(), []).append(asset)
    for group in groups.values():
        block = np.ix_(group, group)
        change = _power(sample[block], 0.5) @ _power(raised[block], -0.5)
        raised[group] = change @ raised[group]
        raised[:, group] = raised[:, group] @ change.T
    raised = _power((raised + raised.T) / 2, 1, 0.0)
    scales = np.sqrt(raised.diagonal())
    return raised / np.outer(scales, scales)


def _power(matrix: Doubles, exponent: float, least: float = 1e-11) -> Doubles:
    """Of the part of a symmetric matrix whose eigenvalues are above `least`."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > least
    return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T
