"""Forwards and rates from put-call parity: a call less a put is the discounted gap from strike to forward."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchrisk.market.dupire import Doubles

_NEAREST = 9
# A rate whose standard error is above this is no guide.
_MOST_RATE_ERROR = 0.005


class Pairs(NamedTuple):
    """The strikes of one expiry that have both a call and a put."""

    strikes: Doubles
    gaps: Doubles
    """The call's mid less the put's."""
    errors: Doubles
    """Their half-spreads, added in squares."""


def forward(pairs: Pairs, discount: float) -> float | None:
    """From the pairs nearest the money. Those that are far from their median have little weight."""
    if not len(pairs.strikes):
        return None
    levels = pairs.strikes + pairs.gaps / discount
    nearest = np.argsort(np.abs(pairs.strikes - np.median(levels)), kind="stable")[:_NEAREST]
    levels, errors = levels[nearest], _errors(pairs)[nearest]
    weights = 1 / (errors**2 + (levels - np.median(levels)) ** 2)
    found = float(weights @ levels / weights.sum())
    return found if found > 0 else None


def rate(pairs: Pairs, time: float) -> tuple[float, float] | None:
    """The zero rate by the gaps' slope in the strike, and its standard error. Stale pairs are weighted down."""
    if len(pairs.strikes) < 4:
        return None
    errors = spreads = _errors(pairs)
    for _ in range(5):
        line, covariance = np.polyfit(pairs.strikes, pairs.gaps, 1, w=1 / errors, cov="unscaled")
        errors = np.hypot(spreads, pairs.gaps - np.polyval(line, pairs.strikes))
    # A mid lies well within half a spread of the price.
    return (-math.log(-line[0]) / time, math.sqrt(covariance[0, 0] / 3) / time) if line[0] < 0 else None


def pooled_rate(found: Sequence[tuple[float, float]]) -> float | None:
    weights = [error**-2 for _, error in found]
    if sum(weights) < _MOST_RATE_ERROR**-2:
        return None
    return round(sum(weight * own for weight, (own, _) in zip(weights, found, strict=True)) / sum(weights), 6)


def _errors(pairs: Pairs) -> Doubles:
    return np.maximum(pairs.errors, 1e-6 * pairs.strikes)
