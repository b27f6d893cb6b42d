"""Fits GBM to a history of prices."""

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchrisk.errors import InputError, number
from torchrisk.market.history import PriceHistory
from torchrisk.market.prices import Prices
from torchrisk.models import GBM, Historical, Model, StudentT, ZeroCurve
from torchrisk.models.base import PerAsset
from torchrisk.models.correlation import correlation_matrix
from torchrisk.times import as_date

DEFAULT_WINDOW = 500


def calibrate(
    prices: Prices,
    *,
    symbols: Iterable[str] | None = None,
    rate: float | ZeroCurve = 0.0,
    window: int | None = DEFAULT_WINDOW,
    shrinkage: float | None = None,
    drift: PerAsset | None = None,
    dividend: PerAsset = 0.0,
    correlation: float | ArrayLike | None = None,
    repair_correlation: bool = False,
    asof: datetime.date | str | None = None,
    law: StudentT | Historical | None = None,
) -> Model:
    """GBM for `symbols` (default: all), from the last `window` log returns (None: all) up to `asof`.

    Spots are the last closes. Correlations move toward their mean by the share `shrinkage`, which is
    estimated unless given; a `correlation` replaces them. `drift` is rate - dividend unless it is given,
    or "historical" for the window's mean return. A `law` draws the scenarios in place of GBM.
    """
    asof = prices.asof if asof is None else as_date("asof", asof)
    history = PriceHistory.of(prices, symbols).until(asof, window)
    model = GBM(
        history.symbols,
        spot=history.spots,
        **moments(history, shrinkage, drift, correlation),
        rate=rate,
        dividend=dividend,
        repair_correlation=repair_correlation,
        asof=asof,
        warnings=history.warnings(asof),
    )
    if isinstance(law, Historical):
        model.warnings += (
            f"The scenarios are made of {len(history.returns)} past returns. The intervals leave out the error of so "
            "small a sample, which is large in the far tail.",
        )
    return with_fitted_law(model, law, history)


def with_fitted_law(model: Model, law: StudentT | Historical | None, history: PriceHistory) -> Model:
    if isinstance(law, Historical):
        return model.with_law(law.fitted(history.symbols, history.returns, history.periods, history.frequency))
    if not isinstance(law, StudentT | None):
        raise InputError(f"law must be StudentT(...), Historical(...) or None, not {law!r}")
    return model if law is None else model.with_law(law)


def moments(
    history: PriceHistory, shrinkage: float | None, drift: PerAsset | None, correlation: float | ArrayLike | None
) -> dict[str, Any]:
    """A model's vol, drift and correlation. Each symbol's vol rests on all of its own returns."""
    periods = history.periods
    mean = history.returns.sum(axis=0) / periods.sum(axis=0)
    shocks, counts = history.returns - mean * periods, (periods > 0).sum(axis=0)
    vol = np.sqrt(np.square(shocks).sum(axis=0) / periods.sum(axis=0) * counts / (counts - 1) * history.frequency)
    is_historical = isinstance(drift, str) and drift == "historical"
    return {
        "vol": vol,
        "drift": mean * history.frequency + vol**2 / 2 if is_historical else drift,
        "correlation": shrunk_correlation(shocks, shrinkage, periods) if correlation is None else correlation,
    }


def shrunk_correlation(
    shocks: NDArray[np.float64], shrinkage: float | None, periods: NDArray[np.intp] | None = None
) -> NDArray[np.float64]:
    """The correlation of centred `shocks` [dates, assets], moved toward the mean correlation.

    `periods` [dates, assets] is how many dates each shock spans, and 0 where there is none. The estimated share is
    the correlations' sampling variance over their squared distance from the mean. The target is the mean rather
    than zero, which would understate the risk of a book that is long everything.
    """
    share = None if shrinkage is None else number("shrinkage", shrinkage, least=0, most=1)
    result, moving = np.eye(shocks.shape[1]), shocks.any(axis=0)
    if moving.sum() < 2:
        return result
    spans = np.ones_like(shocks[:, moving]) if periods is None else periods[:, moving].astype(float)
    scores = shocks[:, moving] / np.sqrt(np.square(shocks[:, moving]).sum(axis=0) / (spans > 0).sum(axis=0))
    is_complete = bool((spans == 1).all())
    sample, count = (scores.T @ scores / len(scores), len(scores)) if is_complete else _pairwise(scores, spans)
    pairs = ~np.eye(len(sample), dtype=bool)
    target = np.where(pairs, sample[pairs].mean(), 1.0)
    if share is None:
        # A correlation's influence function is x y - r (x^2 + y^2) / 2. Its mean square allows for fat tails.
        squares, cubes = (scores**2).T @ scores**2 / count, (scores**3).T @ scores / count
        fourths = squares.diagonal()[:, None] + squares.diagonal()
        influence = squares - sample * (cubes + cubes.T) + sample**2 * (fourths + 2 * squares) / 4
        distance = np.square(sample - target).sum()
        share = float(np.clip((influence / count)[pairs].sum() / distance, 0, 1)) if distance > 0 else 0.0
    result[np.ix_(moving, moving)] = share * target + (1 - share) * sample
    # Pairs that rest on different dates need not fit together.
    return result if is_complete else correlation_matrix(result, [""] * len(result), repair=True)[0].numpy()


def _pairwise(scores: NDArray[np.float64], spans: NDArray[np.float64]) -> tuple[NDArray[np.float64], Any]:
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
