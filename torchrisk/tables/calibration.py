"""Fits GBM to a history of prices."""

import datetime
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchrisk.errors import InputError, listing
from torchrisk.models import GBM, Historical, Model, StudentT, ZeroCurve
from torchrisk.models.base import HIGH_VOL, EarlierFit, PerAsset
from torchrisk.names import Symbols
from torchrisk.tables.first_release import first_fit
from torchrisk.tables.history import PriceHistory
from torchrisk.tables.moments import correlations, vols_and_growths
from torchrisk.tables.moments import shrunk_correlation as shrunk_correlation
from torchrisk.tables.prices import Prices
from torchrisk.tables.vol_history import Doubles, ImpliedVols, VolSeries, gap_warnings
from torchrisk.tables.yields import holds_dividends, shown_yields, unknown_adjustment
from torchrisk.times import as_date

DEFAULT_WINDOW = 500


def calibrate(
    prices: Prices,
    *,
    symbols: Iterable[str] | None = None,
    rate: float | ZeroCurve = 0.0,
    window: int | None = DEFAULT_WINDOW,
    shrinkage: float | str | None = None,
    drift: PerAsset | None = None,
    dividend: PerAsset | None = None,
    correlation: float | ArrayLike | None = None,
    repair_correlation: bool = False,
    asof: datetime.date | str | None = None,
    law: StudentT | Historical | None = None,
    implied_vols: ImpliedVols | None = None,
) -> Model:
    """GBM for `symbols` (default: all), from each one's last `window` log returns (None: all) up to `asof`.

    Spots are the last closes. Correlations are the sample's. They move toward their mean by a share `shrinkage`, which
    "auto" estimates; a `correlation` replaces them. A symbol with no `dividend` yield takes the one that its adjusted
    closes show. `drift` is rate - dividend unless it is given, or "historical" for the window's mean return.
    A `law` draws the scenarios in place of GBM. Options are priced at the last of any `implied_vols`, from
    `read_implied_vols`, and a historical law draws their changes too.
    """
    asof = prices.asof if asof is None else as_date("asof", asof)
    whole = PriceHistory.of(prices, symbols)
    history = whole.until(asof, window)
    settings = {"rate": rate, "repair_correlation": repair_correlation, "asof": asof}
    model = fitted_gbm(history, history.spots, shrinkage, drift, dividend, correlation, **settings)
    model.warnings, model.history = (*history.warnings(asof), *model.warnings), prices.past_prices()
    given = {"drift": drift, "dividend": 0.0 if dividend is None else dividend, "correlation": correlation, **settings}
    if shrinkage is None or not isinstance(shrinkage, str):
        model.first_release = EarlierFit(functools.partial(_as_first_fitted, whole, window, shrinkage, given))
    if isinstance(law, Historical):
        model.warnings += (
            f"The scenarios are made of {len(history.in_common().returns)} past returns. The intervals leave out the "
            "error of so small a sample, which is large in the far tail.",
        )
    if implied_vols is None:
        return with_fitted_law(model, law, history)
    series = vol_series(implied_vols, history)
    if np.isnan(series.levels[-1]).all():
        raise InputError(f"{implied_vols.source} has no vol by {history.dates[-1]}, the last date of the prices")
    model.vol_levels, model.warnings = (
        torch.from_numpy(np.nan_to_num(series.levels[-1])),
        (*model.warnings, *series.warnings),
    )
    if not isinstance(law, Historical):
        model.warnings += tuple(
            gap_warnings(implied_vols.source, series, history.dates, history.symbols, history.dates[-1])[-1:]
        )
        return with_fitted_law(model, law, history)
    days = history.in_common()
    model.warnings += tuple(gap_warnings(implied_vols.source, series, history.dates, history.symbols, days.dates[0]))
    return with_fitted_law(model, law, history, vol_series(implied_vols, days).changes())


def vol_series(implied_vols: ImpliedVols, history: PriceHistory) -> VolSeries:
    if not isinstance(implied_vols, ImpliedVols):
        raise InputError(f"implied_vols must be what read_implied_vols gives, not {implied_vols!r}")
    return implied_vols.on(history.dates, history.symbols)


def with_fitted_law(
    model: Model, law: StudentT | Historical | None, history: PriceHistory, vol_changes: Doubles | None = None
) -> Model:
    """`vol_changes` are on the dates that the `history` has in common."""
    if isinstance(law, Historical):
        history = history.in_common()
        if (few := history.counts < 2).any():
            raise InputError(
                f"{history.symbols[int(few.argmax())]!r} has too few prices on the others' dates to draw days"
            )
        terms = history.symbols, history.returns, history.periods, history.frequency
        return model.with_law(law.fitted(*terms, vol_changes))
    if not isinstance(law, StudentT | None):
        raise InputError(f"law must be StudentT(...), Historical(...) or None, not {law!r}")
    return model if law is None else model.with_law(law)


def fitted_gbm(
    history: PriceHistory,
    spots: ArrayLike,
    shrinkage: float | str | None,
    drift: PerAsset | None,
    dividend: PerAsset | None,
    correlation: float | ArrayLike | None = None,
    **settings: Any,
) -> Model:
    """The model of a window, at these `spots`. `settings` are further arguments of `GBM`."""
    vol, growth = vols_and_growths(history)
    shown = shown_yields(history) * (dividend is None or isinstance(dividend, Mapping))
    if dividend is None or isinstance(dividend, Mapping):
        names = Symbols(history.symbols)
        shown[[at for symbol in dividend or () if (at := names.find(str(symbol))) is not None]] = 0
        dividend = dict(zip(history.symbols, shown.tolist(), strict=True)) | dict(dividend or {})
    matrix = correlations(history, shrinkage) if correlation is None else correlation
    is_historical = isinstance(drift, str) and drift == "historical"
    flows: dict[str, Any] = {"dividend": dividend, "drift": growth if is_historical else drift}
    model = GBM(history.symbols, spot=spots, vol=vol, correlation=matrix, **flows, **settings)
    model.warnings = tuple(text for text in model.warnings if not text.startswith("A vol of"))
    if high := [f"{name!r} ({own:.0%})" for name, own in zip(history.symbols, vol, strict=True) if own > HIGH_VOL]:
        model.warnings += (
            f"{history.prices.source} gives a vol above {HIGH_VOL:.0%} to {listing(high)}. "
            "Look for a split or a wrong close in its prices.",
        )
    model.shown_yields = torch.from_numpy(shown)
    if is_historical:
        # The drift is the price's own, and the returns of adjusted closes have the dividends in them too.
        model.drift_follows_yield = torch.from_numpy(np.array(holds_dividends(history), dtype=bool))
        model.drift = model.drift - model.dividend * model.drift_follows_yield
        model.warnings += tuple(unknown_adjustment(history, model.dividend.numpy()))
    return model


def _as_first_fitted(whole: PriceHistory, window: int | None, shrinkage: float | None, given: dict[str, Any]) -> Model:
    history = whole.until(given["asof"], None)
    fit = first_fit(history, window, shrinkage)
    is_historical = isinstance(given["drift"], str)
    own = {"drift": fit["drift"]} if is_historical else {}
    own |= {"correlation": fit["correlation"]} if given["correlation"] is None else {}
    return GBM(history.symbols, spot=history.spots, vol=fit["vol"], **given | own)
