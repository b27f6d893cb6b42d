"""Contributions, summed by underlying and by the positions' labels."""

from typing import NamedTuple

from torchrisk.estimators import Result
from torchrisk.instruments import Portfolio

UNDERLYING = "underlying"


class GroupShare(NamedTuple):
    by: str
    group: str
    name: str
    parameter: float
    estimate: float
    low: float
    high: float


def grouped_contributions(result: Result, portfolio: Portfolio) -> list[GroupShare]:
    """The shares of each VaR and ES by underlying, and by each name in the positions' `labels`, largest first.

    An interval is no narrower than the true one: it adds up its positions' half-widths, or else all the others'.
    """
    names = dict.fromkeys([UNDERLYING, *(name for position in portfolio for name in position.labels or ())])
    shares = []
    for by in names:
        sums: dict[tuple[str, float], dict[str, list[float]]] = {}
        for item in result.contributions:
            position = portfolio.positions[item.position]
            held = position.instrument
            usual = ("|".join(held.symbols) or (held.symbol if held.is_on_curves else "cash")) * (by == UNDERLYING)
            own = sums.setdefault((item.name, item.parameter), {}).setdefault(
                (position.labels or {}).get(by) or usual, [0, 0]
            )
            own[:] = own[0] + item.estimate, own[1] + item.high - item.estimate
        for key, groups in sums.items():
            whole = (result[key].high - result[key].low) / 2 + sum(margin for _, margin in groups.values())
            for group, (total, margin) in sorted(groups.items(), key=lambda pair: -abs(pair[1][0])):
                least = min(margin, whole - margin)
                shares.append(GroupShare(by, group, *key, total, total - least, total + least))
    return shares
