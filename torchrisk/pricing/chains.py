"""`fit_surfaces`: from a chain's quotes to its forwards and a surface, and back to each quote's price."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from torchrisk.errors import InputError, listing
from torchrisk.instruments.base import GridTerms
from torchrisk.market import dupire, parity
from torchrisk.market.curve import ZeroCurve
from torchrisk.market.dividends import Dividends
from torchrisk.market.dupire import Doubles
from torchrisk.market.quotes import Quote, Quotes, Surfaces
from torchrisk.market.smile_fit import Expiry, SmileFitter
from torchrisk.market.surface import OPEN_TO_CLOSE, VolSurface
from torchrisk.models import Model
from torchrisk.names import MORNING_ROOTS, Symbols
from torchrisk.pricing.grid import Grid, GridOption
from torchrisk.pricing.implied_vols import spot_vols
from torchrisk.times import year_fraction

_ROUNDS = 4
_ROUGH_NODES = 12.0
# How far a spot may be from what the first forward implies, besides what a yield explains.
_SLACK, _AMERICAN_SLACK, _MOST_YIELD = 0.005, 0.0005, 0.1


def fit_surfaces(
    quotes: Quotes,
    *,
    rate: float | ZeroCurve | None = None,
    spots: Mapping[str, float] | None = None,
    dividends: Dividends | None = None,
) -> Surfaces:
    """A surface with no arbitrage for each underlying of what `read_quotes` gave. Give them to `with_surfaces`.

    Forwards come from put-call parity, and so does the `rate` unless it is given. A spot is the chain's own, else one
    of `spots`, else what the first forward implies. Cash `dividends` bear on what early exercise is worth.
    """
    if not isinstance(quotes, Quotes):
        raise InputError(f"quotes must be what read_quotes gives, not {quotes!r}")
    groups, set_aside, warnings = dict[str, list[Quote]](), list[tuple[Quote, str]](), list(quotes.warnings)
    for quote in quotes.rows:
        groups.setdefault(quote.underlying, []).append(quote)
    names, known = Symbols(spots or ()), list((spots or {}).values())
    chains = []
    for symbol, rows in groups.items():
        spot = quotes.spots.get(symbol) or (None if (at := names.find(symbol)) is None else known[at])
        chains.append(_Chain(symbol, rows, quotes, spot, dividends))
    if rate is None:
        rate, note = _implied_rate(chains)
        warnings.append(note)
    repriced, surfaces = [], {}
    for chain in chains:
        if (surface := chain.fit(rate)) is not None:
            surfaces[chain.symbol] = surface
            repriced += chain.repriced(surface)
        set_aside += [(quote, reason) for quote, reason in zip(chain.rows, chain.reasons, strict=True) if reason]
        warnings += chain.warnings
    warnings += _set_aside_warning(quotes, set_aside)
    if not surfaces:
        raise InputError(f"no quote of {quotes.source} can be used on {quotes.asof}. {warnings[-1]}")
    return Surfaces(surfaces, quotes.asof, rate, warnings, repriced, set_aside)


def _implied_rate(chains: Sequence["_Chain"]) -> tuple[float, str]:
    """Early exercise bends parity, so American quotes show only how the forward grows."""
    found = [chain.rate_by_parity() for chain in chains]
    if (pooled := parity.pooled_rate([pair for own in found for pair in own])) is not None:
        return pooled, f"No rate was given, so it is {pooled:.2%}, which put-call parity gives."
    growths = [growth for chain in chains if (growth := chain.growth()) is not None]
    rate = max([0.0, *growths])
    return rate, (
        f"No rate was given, and put-call parity gives none here. It is {rate:.2%}, "
        + ("at which the forwards grow, as if there were no dividend. " if rate else "for want of any other. ")
        + "Give rate."
    )


def _set_aside_warning(quotes: Quotes, set_aside: Sequence[tuple[Quote, str]]) -> list[str]:
    rows: dict[str, list[str]] = {}
    for quote, reason in set_aside:
        rows.setdefault(reason, []).append(f"{quote.origin.rpartition(', ')[2]} {quote.type}".strip())
    parts = (f"{len(own):,} {reason} ({listing(own, 3)})" for reason, own in rows.items())
    text = f"{quotes.source}: {len(set_aside):,} of {len(quotes.rows):,} quotes were set aside: {'; '.join(parts)}."
    return [text] * bool(set_aside)


class _Chain:
    """One underlying's quotes as arrays. `reasons` says why each was set aside, if it was."""

    def __init__(
        self, symbol: str, rows: list[Quote], quotes: Quotes, spot: float | None, dividends: Dividends | None
    ) -> None:
        self.symbol, self.rows, self.warnings = symbol, rows, list[str]()
        self._spot, self._dividends, self._asof = spot, dividends, quotes.asof
        terms = [(own.strike, own.bid, own.ask, 1 if own.type == "call" else -1, own.is_american) for own in rows]
        self.strikes, bids, asks, self.signs, american = np.array(terms, float).T
        self.is_american, bids = american > 0, np.nan_to_num(bids)
        self.mids, self.half_spreads = (asks + bids) / 2, (asks - bids) / 2
        # Where one date has two series, those that settle at the open expire earlier.
        closing = {own.expiry for own in rows if own.symbol not in MORNING_ROOTS}
        is_early = np.array([own.symbol in MORNING_ROOTS and own.expiry in closing for own in rows])
        self.times = np.array([year_fraction(quotes.asof, own.expiry) for own in rows]) - OPEN_TO_CLOSE * is_early
        self.reasons = np.full(len(rows), "", dtype=object)
        seen = Counter[tuple[object, ...]]()
        self._set_aside(self.times <= 0, "expired")
        self._set_aside(~(asks > 0) | (bids < 0), "with no price")
        self._set_aside(bids > asks, "crossed")
        self._set_aside(np.array([seen.update([own[:6]]) or seen[own[:6]] > 1 for own in rows]), "repeated")
        self._premiums = np.zeros(len(rows))

    def rate_by_parity(self) -> list[tuple[float, float]]:
        pairs = ((time, self._pairs(rows[~self.is_american[rows]])) for time, rows in self._expiries())
        return [found for time, own in pairs if (found := parity.rate(own, time)) is not None]

    def growth(self) -> float | None:
        """The forwards' rate of growth, from the first expiry to the last."""
        found = [(time, own) for time, rows in self._expiries() if (own := parity.forward(self._pairs(rows), 1.0))]
        if not found or found[-1][0] - found[0][0] < 0.2:
            return None
        return math.log(found[-1][1] / found[0][1]) / (found[-1][0] - found[0][0])

    def fit(self, rate: float | ZeroCurve) -> VolSurface | None:
        """Premiums of early exercise rest on the forwards, and the forwards on them, so the two are found in turns."""
        self._curve = rate if isinstance(rate, ZeroCurve) else ZeroCurve({1: rate})
        self._rate, self._discounts = rate, np.exp(-self._curve.interest(self.times.clip(min=0)))
        if not self._expiries():
            return None
        for _ in range(_ROUNDS * bool(self.is_american.any())):
            self._find_forwards()
            self._find_premiums()
        lacking, fitter = self._find_forwards(), SmileFitter()
        self._set_aside_unbounded()
        for time, rows in self._expiries():
            rows, scale = self._one_a_strike(rows), self._forwards[rows[0]] * self._discounts[rows[0]]
            logs = np.log(self.strikes[rows] / self._forwards[rows])
            terms = self._time_values(rows), self.half_spreads[rows] / scale
            is_stale = fitter(Expiry(time, float(self._forwards[rows[0]]), logs, *terms))
            is_off = np.isin(np.arange(len(self.rows)), rows[is_stale & (terms[0] > terms[1])])
            self._set_aside(is_off, "stale, far from their neighbours")
        self._warn(lacking, len(fitter.smiles))
        if not fitter.smiles:
            self._set_aside(self.times > 0, "with no time value")
        return VolSurface(self._model.spot.item(), fitter.smiles) if fitter.smiles else None

    def repriced(self, surface: VolSurface) -> list[tuple[Quote, float]]:
        prices, vols = np.zeros(len(self.rows)), np.zeros(len(self.rows))
        for time, rows in self._expiries():
            logs, forward = surface.log_strikes(self.strikes[rows], time), surface.spot * np.exp(surface.growth(time))
            gains = (self.signs[rows] * (forward - self.strikes[rows])).clip(min=0)
            prices[rows] = self._discounts[rows] * (gains + forward * surface.time_values(logs, time))
            vols[rows] = surface.vols_at(logs, time)
        if len(rows := np.flatnonzero(self.is_american & (self.reasons == ""))):
            prices[rows] = self._grid(rows, vols[rows]).solve().today
        return [(self.rows[at], float(prices[at])) for at in np.flatnonzero(self.reasons == "")]

    def _set_aside(self, is_bad: NDArray[np.bool_], reason: str) -> None:
        self.reasons[is_bad & (self.reasons == "")] = reason

    def _expiries(self) -> list[tuple[float, NDArray[np.intp]]]:
        """Each time, with the numbers of its quotes that are still in use, by rising strike."""
        kept = np.flatnonzero(self.reasons == "")
        kept = kept[np.argsort(self.strikes[kept], kind="stable")]
        return [(time, kept[self.times[kept] == time]) for time in np.unique(self.times[kept]).tolist()]

    def _pairs(self, rows: NDArray[np.intp]) -> parity.Pairs:
        rows = rows[self.mids[rows] > self.half_spreads[rows]]
        calls, puts = rows[self.signs[rows] > 0], rows[self.signs[rows] < 0]
        strikes, first, second = np.intersect1d(self.strikes[calls], self.strikes[puts], return_indices=True)
        calls, puts, mids = calls[first], puts[second], self.mids - self._premiums
        return parity.Pairs(strikes, mids[calls] - mids[puts], np.hypot(*self.half_spreads[[calls, puts]]))

    def _find_forwards(self) -> list[float]:
        """Set each quote's forward and the model that has them. Gives the times at which parity shows none."""
        found = {time: parity.forward(self._pairs(rows), self._discounts[rows[0]]) for time, rows in self._expiries()}
        known = {time: own for time, own in found.items() if own}
        if self._spot is None and not known:
            raise InputError(
                f"the chain of {self.symbol!r} has no spot, and no strike with both a call and a put to give one. "
                "Add a column underlying_price, or give prices=FILE or market=FILE"
            )
        rows = self._dividends.rows if self._dividends else ()
        paid = [row for row in rows if Symbols([self.symbol]).find(row.symbol) is not None]
        spot, first = self._spot or 0.0, min(known, default=0.0)
        if known:
            implied = known[first] * math.exp(-self._curve.interest(first))
            implied += sum(row.amount for row in paid if 0 < row.time <= first)
            # A spot of another hour would pass for a huge yield, on which early exercise turns.
            slack = (_AMERICAN_SLACK if self.is_american.any() else _SLACK) + _MOST_YIELD * first
            spot = spot if abs(spot / implied - 1) <= slack else implied
        model = Model(self.symbol, spot=spot, vol=0.2, rate=self._rate, asof=self._asof).with_dividends(Dividends(paid))
        self._model = model.with_forwards(0, known) if known else model
        forwards = {time: self._model.forward(0, time) for time in found}
        self._forwards = np.array([forwards.get(time, spot) for time in self.times.tolist()])
        return [time for time, own in found.items() if not own]

    def _time_values(self, rows: NDArray[np.intp]) -> Doubles:
        gains = (self.signs[rows] * (self._forwards[rows] - self.strikes[rows])).clip(min=0)
        return ((self.mids - self._premiums)[rows] / self._discounts[rows] - gains) / self._forwards[rows]

    def _one_a_strike(self, rows: NDArray[np.intp]) -> NDArray[np.intp]:
        """The options out of the money, and where one side has none, those in the money."""
        is_out = self.signs[rows] * (self.strikes[rows] - self._forwards[rows]) > 0
        outside = self.strikes[rows][is_out]
        is_below = self.strikes[rows] <= self._forwards[rows]
        is_bare = np.where(is_below, not (is_out & is_below).any(), not (is_out & ~is_below).any())
        is_forward = (self.strikes[rows] == self._forwards[rows]) & (self.signs[rows] > 0)
        return rows[is_out | is_forward | (is_bare & ~np.isin(self.strikes[rows], outside))]

    def _find_premiums(self) -> None:
        """Each American's value over the European's, at the vol of the option out of the money at its strike."""
        vols = np.full(len(self.rows), np.nan)
        for time, rows in self._expiries():
            own = self._one_a_strike(rows)
            deviations = dupire.deviations_of(np.log(self.strikes[own] / self._forwards[own]), self._time_values(own))
            if (has_vol := ~np.isnan(deviations)).any():
                vols[rows] = np.interp(self.strikes[rows], self.strikes[own][has_vol], deviations[has_vol]) / time**0.5
        rows = np.flatnonzero(self.is_american & ~np.isnan(vols))
        if len(rows):
            american = self._grid(rows, vols[rows]).solve(fineness=np.full(len(rows), _ROUGH_NODES)).today
            forwards, strikes = self._forwards[rows], self.strikes[rows]
            extra = dupire.time_values(np.log(strikes / forwards), vols[rows] * np.sqrt(self.times[rows]))
            european = (forwards * extra + (self.signs[rows] * (forwards - strikes)).clip(min=0)) * self._discounts[
                rows
            ]
            self._premiums[rows] = (american - european).clip(min=0)

    def _grid(self, rows: NDArray[np.intp], vols: Doubles) -> Grid:
        terms = [GridTerms(self.strikes[at], int(self.signs[at]), self.times[at], True) for at in rows]
        own = spot_vols(self._model, [(0, *pair) for pair in zip(terms, vols.tolist(), strict=True)])
        return Grid(self._model, [GridOption(0, vol, item) for vol, item in zip(own, terms, strict=True)])

    def _set_aside_unbounded(self) -> None:
        """A forward is known only to about a spread, which is allowed for."""
        spot, slack = self._model.spot.item(), 2 * self.half_spreads + 1e-3 * self._forwards
        least = (self.signs * (self._forwards - self.strikes)).clip(min=0) * self._discounts
        least = np.maximum(least, self.is_american * self.signs * (spot - self.strikes))
        most = np.where(self.signs > 0, np.maximum(self._forwards, spot), self.strikes / self._discounts.clip(max=1))
        self._set_aside(self.mids + slack < least, "stale, below what exercise gives")
        self._set_aside(self.mids - slack > most, "stale, above what the option can pay")

    def _warn(self, lacking: Sequence[float], smiles: int) -> None:
        name = repr(self.symbol)
        if lacking:
            self.warnings.append(
                f"{len(lacking)} of the expiries of {name} have no strike with a bid for both the call and the put. "
                "Their forwards follow from the others', or with none, from the spot and the rate."
            )
        if smiles == 1:
            self.warnings.append(f"The chain of {name} has one expiry, whose local vol is taken for all others.")
        if self._spot != (spot := self._model.spot.item()):
            other = "gives no spot" if self._spot is None else f"was not quoted at a spot of {self._spot:,.6g}"
            self.warnings.append(f"The chain of {name} {other}. Its first forward implies {spot:,.6g}.")
