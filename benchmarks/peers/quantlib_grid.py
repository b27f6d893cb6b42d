"""QuantLib's finite differences for a call or put with early exercise and cash dividends. The tests use it too."""

from collections.abc import Sequence
from typing import Any

import QuantLib as ql


def grid_option(
    *,
    sign: int,
    strike: float,
    days: int,
    spot: float,
    vol: float,
    rate: float,
    dividend: float = 0.0,
    dividends: Sequence[tuple[int, float]] = (),
    exercises: int = 0,
    nodes: int,
    steps: int | None = None,
) -> tuple[ql.VanillaOption, ql.SimpleQuote]:
    """The option and its spot. It is American, or has so many evenly spaced `exercises`, which must divide `days`."""
    today, count, quote = ql.Settings.instance().evaluationDate, ql.Actual365Fixed(), ql.SimpleQuote(spot)
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, own, count)) for own in (dividend, rate))
    vols = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, count))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(quote), *curves, vols)
    exercise = ql.AmericanExercise(today, today + days)
    if exercises:
        exercise = ql.BermudanExercise([today + days * date // exercises for date in range(1, exercises + 1)])
    paid = [ql.FixedDividend(float(amount), today + int(day)) for day, amount in dividends if day <= days]
    option = ql.VanillaOption(ql.PlainVanillaPayoff(sign, strike), exercise)
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, paid, steps or nodes, nodes))
    return option, quote


def fine_price(*, nodes: int, **terms: Any) -> float:
    """The limit of ever more steps, from two counts: an American's error is of first order in them."""
    fewer, more = (grid_option(nodes=nodes, steps=steps, **terms)[0].NPV() for steps in (nodes, 2 * nodes))
    return 2 * more - fewer
