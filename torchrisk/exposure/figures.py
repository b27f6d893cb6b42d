"""From the scrambles' tallies to figures with intervals."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import special

from torchrisk.exposure.book import ALL
from torchrisk.exposure.margin import BUCKETS, LEVEL, MULTIPLES
from torchrisk.exposure.results import Adjustment, MarginTest, Point, TradeShare
from torchrisk.exposure.simulation import SCRAMBLES, Simulation, Tally, default_losses
from torchrisk.market.schedules import Doubles

GROUPS = 4
"""Of scrambles, from whose spread the trades' shares have their intervals."""
_WORST_RATES = 0.005, 0.02


class Figures:
    """A figure is held as its draws: one for each scramble, and then a bound on their bias."""

    def __init__(self, simulation: Simulation, tallies: Sequence[Tally], confidence: float) -> None:
        self._simulation, self._confidence, self._dates = simulation, confidence, simulation.timeline.dates
        self._names, self._terms = simulation.book.names, simulation.terms

        errors = np.bincount(simulation.book.sets, simulation.book.errors, len(self._terms))
        errors[len(self._names) :] += errors[simulation.book.grown]

        def draws(name: str) -> Doubles:
            found = np.array([own.profiles[name].cpu().numpy() for own in tallies])
            bias = np.abs(np.mean([own.biases[name].cpu().numpy() for own in tallies], axis=0))
            return np.array([*found, bias + np.minimum(errors, np.abs(found.mean(axis=0)))])

        self._profiles = {name: draws(name) for name in tallies[0].profiles}
        self._tests = np.array([own.margin_tests.cpu().numpy() for own in tallies if own.margin_tests is not None])
        self._profiles["effective_epe"] = _smoothly(self._effective, self._profiles.pop("ee"))
        if len(self._tests):
            both = np.concatenate([self._profiles["im"][:-1, ..., None], self._tests], axis=3)
            self._profiles["im"] = _smoothly(_corrected, np.concatenate([both, 0 * both[:1]]))
        self.cvas = (self._profiles["epe"] * simulation.losses).sum(axis=1)
        """[draws, sets]"""

    def interval(self, draws: Doubles, least: float = -np.inf) -> Doubles:
        """The estimate, low and high [..., 3]."""
        count, means = len(draws) - 1, draws[:-1].mean(axis=0)
        multiple, spreads = special.stdtrit(count - 1, (1 + self._confidence) / 2), draws[:-1].std(axis=0, ddof=1)
        # Johnson's term, for draws that are skewed, as those of a poor proxy are.
        skews = np.abs((((draws[:-1] - means) / spreads.clip(min=1e-300)) ** 3).mean(axis=0)) * (count >= SCRAMBLES)
        margins = (multiple + skews * (2 * multiple**2 + 1) / 6 / count**0.5) * spreads / count**0.5 + np.abs(draws[-1])
        return np.stack([means, means - margins, means + margins], axis=-1).clip(min=least)

    def points(self) -> Iterator[Point]:
        found = {name: self.interval(own, 0.0).tolist() for name, own in self._profiles.items()}
        for at, whose in enumerate(self._names):
            names = [name for name in found if self._terms[at].initial_margin or not name.endswith("im")]
            for row, time in enumerate(self._dates.tolist()):
                yield from (Point(whose, time, name, *found[name][row][at]) for name in names)

    def adjustments(self) -> Iterator[Adjustment]:
        totals: dict[str, Doubles] = {}
        for at, whose in enumerate(self._names):
            for name, draws in self._adjustments(at):
                totals[name] = totals.get(name, 0) + draws
                yield from [Adjustment(whose, name, *self.interval(draws).tolist())] * (whose != ALL)
        yield from (Adjustment(ALL, name, *self.interval(draws).tolist()) for name, draws in totals.items())

    def shares(self, tallies: Sequence[Doubles]) -> Iterator[TradeShare]:
        """`tallies` are the means of the `GROUPS`. What nested samples add goes to the positions by their sizes."""
        book, parts = self._simulation.book, self._simulation.parts
        draws = (
            sum(part.shares(own) for part, own in zip(parts, tallies, strict=False))
            + tallies[-1][:, book.sets] * book.values
        )
        sizes = np.abs(draws.mean(axis=0))
        if self._simulation.is_regressed:
            sizes = (sizes + 1e-9 * np.abs(book.values) + 1e-300) * np.isin(np.arange(len(sizes)), book.price_members)
        sizes = sizes / np.bincount(book.sets, sizes).clip(min=1e-300)[book.sets]
        totals = self.cvas[:-1].reshape(-1, GROUPS, self.cvas.shape[1]).mean(axis=0)
        draws += (totals - [np.bincount(book.sets, row, totals.shape[1]) for row in draws])[:, book.sets] * sizes
        found = self.interval(np.vstack([draws, self.cvas[-1, book.sets] * sizes])).tolist()
        for at, position in enumerate(book.whole.positions[: book.count]):
            yield TradeShare(position.id or str(at + 1), self._names[book.sets[at]], *found[at])

    def margin_tests(self) -> Iterator[MarginTest]:
        for at, whose in enumerate(self._names):
            if self._terms[at].initial_margin:
                sums, count = self._tests[:, :, at].sum(axis=1), len(BUCKETS)
                paths, passed = (
                    sums[:, [0, *range(-2 * count, -count)]],
                    sums[:, [1 + MULTIPLES.index(1), *range(-count, 0)]],
                )
                means = paths.mean(axis=0).clip(min=1e-300)
                rates = passed.mean(axis=0) / means
                found = self.interval(np.vstack([rates + (passed - rates * paths) / means, 0 * rates]), 0.0).tolist()
                yield from (
                    MarginTest(whose, name, *own)
                    for name, own, seen in zip((ALL, *BUCKETS), found, means, strict=True)
                    if seen > 1e-9
                )

    def _adjustments(self, at: int) -> Iterator[tuple[str, Doubles]]:
        terms, book, profiles = (
            self._terms[at],
            self._simulation.book,
            {name: own[..., at] for name, own in self._profiles.items()},
        )
        starts = np.append(0.0, self._dates[:-1])
        theirs, ours = terms.survival(starts), terms.survival(starts, "own_")
        if theirs is not None:
            yield "cva", self.cvas[:, at]
            if at in book.grown:
                yield "incremental_cva", self.cvas[:, len(self._names) + book.grown.index(at)] - self.cvas[:, at]
            if any(own.initial_margin for own in self._terms):
                yield "cva_after_im", profiles["epe_after_im"] @ default_losses(terms, self._dates)
        if ours is not None:
            yield "dva", profiles["ene"] @ default_losses(terms, self._dates, "own_")
        if terms.funding_spread is not None:
            costs = (
                terms.funding_spread
                * (self._dates - starts)
                * np.prod([own for own in (theirs, ours) if own is not None], axis=0)
            )
            yield "fva", (profiles["epe"] - profiles["ene"]) @ costs
            yield from [("mva", profiles["im"] @ costs)] if terms.initial_margin else []

    def _effective(self, means: Doubles) -> Doubles:
        """Basel's: the mean of the highest expected exposure so far, up to each date, a year or the last payment."""
        book, values = (
            self._simulation.book,
            np.bincount(self._simulation.book.sets, self._simulation.book.values, len(self._terms)),
        )
        uncalled = np.array([own.uncalled[0] for own in self._terms])
        highest = np.maximum.accumulate(np.maximum(means, np.minimum(values, uncalled)), axis=0)
        ends = self._dates.clip(max=min(book.last or 1, 1))
        return (highest * np.diff(ends, prepend=0)[:, None]).cumsum(axis=0) / ends[:, None]


def margin_warnings(tests: Sequence[MarginTest]) -> list[str]:
    off = [own for own in tests if own.high < _WORST_RATES[0] or own.low > _WORST_RATES[1]]
    rows = ", ".join(f"{own.netting_set!r} ({own.estimate:.2%} where its value is {own.bucket})" for own in off[:6])
    return [
        f"Initial margin is passed on far more or fewer than 1% of paths for {rows}. No interval covers that misfit."
    ] * bool(off)


def _smoothly(function: Callable[[Doubles], Doubles], draws: Doubles) -> Doubles:
    """The draws of a function of the mean, from the jackknife."""
    count, mean = len(draws) - 1, draws[:-1].mean(axis=0)
    whole, others = function(mean), np.array([function(mean + (mean - own) / (count - 1)) for own in draws[:-1]])
    return np.array([*(whole - (count - 1) * (others - others.mean(axis=0))), function(mean + draws[-1]) - whole])


def _corrected(means: Doubles) -> Doubles:
    """The mean margin, times the multiple of it that 1% of fresh gains pass. It is straight in the normal's score."""
    margins, rates = means[..., 0], means[..., 2 : 2 + len(MULTIPLES)] / means[..., 1:2].clip(min=1e-300)
    scores, target = -special.ndtri(rates.clip(1e-5, 0.5)), special.ndtri(LEVEL)
    shares = ((target - scores[..., :-1]) / np.diff(scores).clip(min=1e-9)).clip(0, 1)
    return margins * np.where(rates[..., 0] > 0, MULTIPLES[0] + shares @ np.diff(MULTIPLES), 1)
