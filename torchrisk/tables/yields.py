"""The dividends that a history shows, where it has adjusted closes beside its closes."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from torchrisk.errors import listing
from torchrisk.tables.history import PriceHistory

# Of the price: a step that is no rounding, and one that is a split or a spin-off and no dividend.
_LEAST_STEP, _MOST_STEP = 5e-4, 0.15
_LEAST_YIELD = 5e-4


def shown_yields(history: PriceHistory) -> NDArray[np.float64]:
    """Each symbol's dividends over the last year, as a continuous yield. It is 0 where none is shown."""
    found = np.zeros(len(history.symbols))
    for at, steps, days in _dividend_steps(history):
        found[at] = _yield(steps, days)
    return np.where(found > _LEAST_YIELD, found, 0.0)


def _dividend_steps(history: PriceHistory) -> Iterator[tuple[int, NDArray[np.float64], NDArray[np.int64]]]:
    """A symbol's place, what each of its adjusted returns has over its close's [days - 1], and its days."""
    for at in range(len(history.symbols)) if history.closes is not history.adjusted else ():
        ratios = np.log(history.adjusted[:, at] / history.closes[:, at])
        rows = np.flatnonzero(~np.isnan(ratios))
        if len(rows) > 1:
            steps = np.diff(ratios[rows])
            yield at, np.where(np.abs(steps) < _MOST_STEP, steps, 0), history.days[rows]


def _yield(steps: NDArray[np.float64], days: NDArray[np.int64]) -> float:
    """A year may hold one ex-date more or fewer than usual, so regular payments are counted by their own rhythm."""
    paid, dates = steps[steps > _LEAST_STEP], days[1:][steps > _LEAST_STEP]
    if len(paid) > 1 and np.abs(steps[steps <= _LEAST_STEP]).max(initial=0) < paid.min() / 2:
        gap = float(np.median(np.diff(dates)))
        if gap > 20 and days[-1] - dates[-1] < 1.5 * gap:
            count = max(round(365.25 / gap), 1)
            return float(paid[-count:].mean() * count)
    span = min(days[-1] - days[0], 365)
    return float(steps[days[1:] > days[-1] - 365].sum() * 365 / max(span, 91))


def holds_dividends(history: PriceHistory) -> list[bool | None]:
    """For each symbol, whether its returns have its dividends in them. None if nothing says."""
    paying = {at for at, steps, _ in _dividend_steps(history) if steps.sum() > _LEAST_YIELD}
    return [
        at in paying if history.prices.is_adjusted(symbol) else history.prices.holds_dividends(symbol)
        for at, symbol in enumerate(history.symbols)
    ]


def unknown_adjustment(history: PriceHistory, yields: NDArray[np.float64]) -> list[str]:
    """A warning for those who use the returns' mean, where the closes may or may not be adjusted."""
    known = holds_dividends(history)
    unknown = [
        repr(name) for name, own, rate in zip(history.symbols, known, yields, strict=True) if rate and own is None
    ]
    return [
        f"{history.prices.source} does not say whether the closes of {listing(unknown)} are adjusted for dividends. "
        "They were taken as not, so if they are, dividends count twice. Set adjusted=true or adjusted=false."
    ] * bool(unknown)
