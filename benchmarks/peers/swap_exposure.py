"""The exposure of swaps under Hull and White on a flat curve, by quadrature. It uses nothing of torchrisk."""

from typing import Any

import numpy as np
from scipy import special

_SCORES = np.linspace(-8, 8, 3201)
_DENSITY = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_SHARES = (np.arange(4000) + 0.5) / 4000


def swap_epe(
    time: float, fixed: Any, floating: Any, rate: float, reversion: float, vol: float, *, is_in_advance: bool = False
) -> float:
    """`fixed` is the times and amounts of the fixed flows, with the notional that each floating leg ends on.

    `floating` is the notional that earns the floating rate at `time`, and the start and end of its period.
    """
    (times, amounts), (notional, start, end) = fixed, floating
    moments, is_due = time * _SHARES, times > time + 1e-9

    def duration(years: Any) -> Any:
        return -np.expm1(-reversion * years) / reversion

    def covariance(first: Any, second: Any) -> float:
        return float(vol**2 * time * (first * second).mean())

    # Each normal is an integral of the one Brownian motion, and is held as its integrand.
    shift, before = np.exp(-reversion * (time - moments)), moments < start
    growth = duration(time - moments) - duration(start - moments) * before
    if is_in_advance:
        growth = duration(end - start) * np.exp(-reversion * (start - moments)) * before - duration(end - time) * shift
    deviation = covariance(shift, shift) ** 0.5
    loadings, slope = duration(times[is_due] - time) * deviation, covariance(shift, growth) / deviation
    bonds = np.exp(-rate * (times[is_due] - time) - loadings * (_SCORES[:, None] + loadings / 2))
    rest, spread = bonds @ amounts[is_due], max(covariance(growth, growth) - slope**2, 1e-20) ** 0.5
    earned = notional * np.exp(rate * (time - start) + slope * (_SCORES - slope / 2))
    means = np.maximum(earned + rest, 0)
    if (is_open := earned * rest < 0).any():
        side, score = np.sign(notional), np.log(-earned[is_open] / rest[is_open]) / spread + spread / 2
        means[is_open] = earned[is_open] * special.ndtr(side * score) + rest[is_open] * special.ndtr(
            side * (score - spread)
        )
    return float(np.exp(-rate * time) * means @ _DENSITY)


def book_epe(trades: Any, years: Any, resets: Any, dates: Any, *market: float, is_in_advance: bool = False) -> Any:
    """`trades` are (notional, years, fixed rate), and pay fixed. They begin today, and share `years` and `resets`."""
    amounts, found = np.zeros(len(years)), []
    for notional, length, fixed_rate in trades:
        amounts[1 : length + 1] -= notional * fixed_rate * np.diff(years)[:length]
        amounts[length] -= notional
    for time in dates:
        at = min(np.searchsorted(resets, time + 1e-9), len(resets) - 1)
        floating = sum(own[0] for own in trades if years[own[1]] > time + 1e-9), resets[at - 1], resets[at]
        found.append(swap_epe(time, (years, amounts), floating, *market, is_in_advance=is_in_advance))
    return np.array(found)
