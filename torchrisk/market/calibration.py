"""Fits GBM to a history of prices."""

import bisect
import datetime
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchrisk.errors import InputError, listing, number, whole_number
from torchrisk.market.prices import Prices
from torchrisk.models.base import PerAsset
from torchrisk.models.gbm import GBM
from torchrisk.times import TRADING_DAYS, as_date

DEFAULT_WINDOW = 500
_FEW_RETURNS = 60
_STALE_DAYS = 5


def calibrate(
    prices: Prices,
    *,
    symbols: Iterable[str] | None = None,
    rate: float = 0.0,
    window: int | None = DEFAULT_WINDOW,
    shrinkage: float | None = None,
    drift: PerAsset | None = None,
    dividend: PerAsset = 0.0,
    correlation: float | ArrayLike | None = None,
    repair_correlation: bool = False,
    asof: datetime.date | str | None = None,
) -> GBM:
    """GBM for `symbols` (default: all), from the last `window` log returns (None: all) up to `asof`.

    Spots are the last prices. Correlations move toward their mean by the share `shrinkage`, which is
    estimated unless given; a `correlation` replaces them. `drift` is rate - dividend unless it is given,
    or "historical" for the window's mean return.
    """
    names = chosen_symbols(prices, symbols)
    asof = prices.asof if asof is None else as_date("asof", asof)
    stop = bisect.bisect_right(prices.dates, asof)
    start = 0 if window is None else max(stop - 1 - whole_number("window", window, least=2), 0)
    closes = prices.closes(names)[start:stop]
    kept, warnings = _complete_dates(prices, names, closes, start, asof)

    # A return across missing dates has the variance of as many periods.
    periods = np.diff(kept)[:, None]
    returns = np.diff(np.log(closes[kept]), axis=0)
    mean = returns.sum(axis=0) / periods.sum()
    shocks = (returns - mean * periods) / np.sqrt(periods)
    frequency = _periods_a_year(prices.dates[start:stop])
    vol = np.sqrt(np.square(shocks).sum(axis=0) / (len(shocks) - 1) * frequency)
    if frequency != TRADING_DAYS:
        warnings.append(f"{prices.source} is not in trading days: vols count {frequency:.4g} returns a year.")
    if len(shocks) < _FEW_RETURNS:
        warnings.append(f"Vols and correlations rest on only {len(shocks)} returns.")
    if flat := [repr(name) for name, size in zip(names, vol, strict=True) if size == 0]:
        warnings.append(f"{prices.source}: {listing(flat)} never moved in the window, and so carry no risk.")

    return GBM(
        names,
        spot=closes[-1],
        vol=vol,
        rate=rate,
        dividend=dividend,
        drift=mean * frequency + vol**2 / 2 if isinstance(drift, str) and drift == "historical" else drift,
        correlation=shrunk_correlation(shocks, shrinkage) if correlation is None else correlation,
        repair_correlation=repair_correlation,
        asof=asof,
        warnings=[*prices.warnings, *warnings],
    )


def chosen_symbols(prices: Prices, symbols: Iterable[str] | None) -> list[str]:
    """`symbols` as the table spells and orders them; all of its symbols if there are none."""
    places = sorted(set(map(prices.index, [symbols] if isinstance(symbols, str) else symbols or ())))
    return [prices.symbols[place] for place in places] or list(prices.symbols)


def shrunk_correlation(shocks: NDArray[np.float64], shrinkage: float | None) -> NDArray[np.float64]:
    """The correlation of centred `shocks` [dates, assets], moved toward the mean correlation.

    The estimated share is the correlations' sampling variance over their squared distance from the mean.
    The target is the mean rather than zero, which would understate the risk of a book that is long everything.
    """
    size = np.sqrt(np.square(shocks).mean(axis=0))
    moving = size > 0
    result = np.eye(len(size))
    scores, count = shocks[:, moving] / size[moving], len(shocks)
    sample = scores.T @ scores / count
    pairs = ~np.eye(len(sample), dtype=bool)
    share = None if shrinkage is None else number("shrinkage", shrinkage, least=0, most=1)
    if not pairs.any():
        return result
    target = np.where(pairs, sample[pairs].mean(), 1.0)
    if share is None:
        # A correlation's influence function is x y - r (x^2 + y^2) / 2. Its mean square allows for fat tails.
        squares, cubes = (scores**2).T @ scores**2 / count, (scores**3).T @ scores / count
        fourths = squares.diagonal()[:, None] + squares.diagonal()
        influence = squares - sample * (cubes + cubes.T) + sample**2 * (fourths + 2 * squares) / 4
        distance = np.square(sample - target).sum()
        share = float(np.clip(influence[pairs].sum() / count / distance, 0, 1)) if distance > 0 else 0.0
    result[np.ix_(moving, moving)] = share * target + (1 - share) * sample
    return result


def _complete_dates(
    prices: Prices, names: Sequence[str], closes: NDArray[np.float64], start: int, asof: datetime.date
) -> tuple[NDArray[np.intp], list[str]]:
    """The rows of `closes` [dates, symbols] on which every symbol has a price, and what to say of the rest."""
    missing = np.isnan(closes)
    kept = np.flatnonzero(~missing.any(axis=1))
    if len(closes) and missing[-1].any():
        where = prices.where(start + len(closes) - 1, names[int(missing[-1].argmax())])
        raise InputError(
            f"{where}: the last price, which is today's spot, is missing. Fill it in or set an earlier asof"
        )
    if len(kept) < 3:
        raise InputError(
            f"{prices.source} has prices for every symbol on {len(kept)} dates up to {asof}. It needs 3 or more"
        )
    warnings = []
    if len(kept) < len(closes):
        gaps = listing(repr(name) for name, gap in zip(names, missing.T, strict=True) if gap.any())
        warnings.append(
            f"{prices.source}: {len(closes) - len(kept)} of the window's {len(closes)} dates were left out, "
            f"because prices of {gaps} are missing."
        )
    if (asof - (last := prices.dates[start + len(closes) - 1])).days > _STALE_DAYS:
        warnings.append(f"The spots are those of {last}, well before asof, {asof}.")
    return kept, warnings


def _periods_a_year(dates: Sequence[datetime.date]) -> float:
    gaps = np.diff([date.toordinal() for date in dates])
    weekdays = {date.weekday() for date in dates}
    is_daily = np.median(gaps) == 1 or gaps.max() <= 4
    return TRADING_DAYS if is_daily and not {5, 6} <= weekdays else 365.25 / float(gaps.mean())
