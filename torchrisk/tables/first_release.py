"""A history as release 0.1 fitted it, for the path stores and proxies that were saved then.

That release took one window for all symbols, shrank the correlations unless told not to, and read no yield from prices.
"""

from typing import Any

import numpy as np

from torchrisk.models.correlation import correlation_matrix
from torchrisk.tables.history import PriceHistory
from torchrisk.tables.moments import pairwise, shrunk


def first_fit(history: PriceHistory, window: int | None, shrinkage: float | None) -> dict[str, Any]:
    """Its vols, historical drifts and correlations. `history` ends on the day of the fit."""
    history = history.rows(slice(0 if window is None else max(len(history.dates) - 1 - window, 0), None))
    periods = history.periods
    mean = history.returns.sum(axis=0) / periods.sum(axis=0)
    shocks, counts = history.returns - mean * periods, (periods > 0).sum(axis=0)
    vol = np.sqrt(np.square(shocks).sum(axis=0) / periods.sum(axis=0) * counts / (counts - 1) * history.frequency)
    matrix, moving = np.eye(len(vol)), shocks.any(axis=0)
    if moving.sum() > 1:
        spans = periods[:, moving].astype(float)
        scores = shocks[:, moving] / np.sqrt(np.square(shocks[:, moving]).sum(axis=0) / (spans > 0).sum(axis=0))
        is_complete = bool((spans == 1).all())
        sample, count = (scores.T @ scores / len(scores), len(scores)) if is_complete else pairwise(scores, spans)
        matrix[np.ix_(moving, moving)] = shrunk(sample, scores, count, shrinkage)
        matrix = matrix if is_complete else correlation_matrix(matrix, [""] * len(matrix), repair=True)[0].numpy()
    return {"vol": vol, "drift": mean * history.frequency + vol**2 / 2, "correlation": matrix}
