"""Scrambles of paths through all dates, and the profiles that each gives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.exposure.book import Book
from torchrisk.exposure.cash_flows import CashFlows, Valued
from torchrisk.exposure.contracts import Contracts
from torchrisk.exposure.counterparty import Counterparty
from torchrisk.exposure.margin import Margin
from torchrisk.exposure.rate_options import RateOptions
from torchrisk.exposure.timeline import Paths, Timeline
from torchrisk.market.curve import ZeroCurve
from torchrisk.market.schedules import Doubles
from torchrisk.memory import block_size
from torchrisk.models.joint_steps import JointSteps, Terms
from torchrisk.noise import Stream
from torchrisk.training.fitting import FitContext
from torchrisk.training.regressed import Nesting

SCRAMBLES = 32
_NUMBERS, _FEWEST_POINTS, _TRAINING_PATHS, _TRAINING_NUMBERS = 2**23, 128, 2**14, 2**25


class Tally(NamedTuple):
    """What one scramble gives. Profiles are [dates, sets]."""

    profiles: dict[str, Tensor]
    biases: dict[str, Tensor]
    """What the jackknife took off for the noise of nested samples."""
    margin_tests: Tensor | None
    shares: list[Tensor]
    """For each of the simulation's parts, and then for today's values."""


class Simulation:
    """Of a `book` whose netting sets have these `terms`. Those that new trades join come again, with them."""

    def __init__(
        self,
        book: Book,
        terms: Sequence[Counterparty],
        dates: Doubles,
        nesting: Nesting,
        quantile: float,
        device: torch.device,
        shapes: Sequence[tuple[str, ZeroCurve]] = (),
    ) -> None:
        self.book, self.terms, self._quantile = book, [*terms, *(terms[at] for at in book.grown)], quantile
        self.joint = joint = JointSteps(book.model, book.currencies, device, shapes)
        self.timeline = timeline = Timeline(dates, self.terms, joint, is_fine=book.curves is not None)
        self.parts: list[Any] = []
        for currency in book.currencies if book.curves is not None else ():
            held = [
                (at, own.units, own.instrument) for at, own in zip(book.curve_members, book.curves or (), strict=True)
            ]
            legs = [(at, units, leg) for at, units, item in held for leg in item.flows.legs if leg.currency == currency]
            options = [
                (at, units, x) for at, units, item in held if item.currencies[0] == currency for x in item.flows.options
            ]
            self.parts += [
                kind(timeline, currency, own, book.sets)
                for kind, own in ((CashFlows, legs), (RateOptions, options))
                if own
            ]
        self.contracts = book.problem and Contracts(timeline, book.problem, book.price_members, book.sets, nesting)
        self.parts += filter(None, [self.contracts])
        self.is_regressed = bool(self.contracts and self.contracts.is_regressed)
        self.is_linear = all(isinstance(own, CashFlows) for own in self.parts)
        self._today = joint.held(np.bincount(book.sets, book.values, len(self.terms)))[None, :, None]
        self._grown, self._own = timeline.index(book.grown), timeline.index(timeline.own)
        self._earlier, self._later = (timeline.index(own)[..., None] for own in (timeline.earlier, timeline.later))
        self._uncalled = joint.held([own.uncalled for own in self.terms]).T[..., None]
        self._has_collateral, self._has_margin = (
            any(own.has_collateral for own in terms),
            any(own.initial_margin for own in terms),
        )
        self._posts = joint.held([own.initial_margin for own in self.terms])[:, None]
        self.losses = np.stack([default_losses(own, dates) for own in self.terms], axis=1)
        """What the exposure on each date adds to CVA [dates, sets]."""
        self._losses, self._margins = joint.held(self.losses), list[Margin]()
        width = max(len(self.terms), len(joint.assets) + len(joint.currencies), *(own.width for own in self.parts))
        self._width = width * max(len(timeline.nows), len(timeline.grid))
        self.most_points = 1 << (max(_NUMBERS // self._width, _FEWEST_POINTS).bit_length() - 1)

    def fit(self, nesting: Nesting, paths: int, context: FitContext) -> list[str]:
        """Train the proxies and the margins, on paths of their own. Gives warnings."""
        count, warnings = min(max(paths // 2, 2**11), _TRAINING_PATHS), []
        points = min(self.most_points, count // 2)
        if self.contracts and self.contracts.is_regressed and nesting.fitter is not None:
            streams = (context.stream.child("proxies", at) for at in range(count // points))
            warnings = self.contracts.fit(
                [self.timeline.paths([own], points, self.joint.terms) for own in streams], context
            )
        if self._has_margin:
            count = min(count, max(_TRAINING_NUMBERS // self.losses.size, 2**11))
            streams = (context.stream.child("margins", at) for at in range(max(count // points, 1)))
            blocks = list(context.workers.map(lambda own: self._margin_data(own, points), list(streams)))
            for date in range(len(self.timeline.dates)):
                self._margins.append(
                    Margin.fitted(*(torch.cat([own[at][date] for own in blocks], 1).double() for at in range(4)))
                )
                context.progress("Initial margin", (date + 1) / len(self.timeline.dates))
        return warnings

    def scrambles_in_block(self, points: int) -> int:
        """On a GPU, one would be too little work for its launches. Nested samples need a scramble to themselves."""
        fitting = block_size(_NUMBERS // 4, self.joint.device) // (self._width * points)
        return 1 if self.contracts or self.joint.device.type == "cpu" else max(fitting, 1)

    def __call__(
        self, streams: Sequence[Stream], points: int, terms: Terms | None = None, *, has_shares: bool = True
    ) -> list[Tally]:
        """One for each of the `streams`. Each has the mean of all their shares."""
        paths, count = self.timeline.paths(streams, points, terms or self.joint.terms), len(streams)
        parts: list[Valued] = [own(paths) for own in self.parts]
        values, discounts, tests = self._by_set(parts, paths), self._discounts(paths), None
        margins = None
        if self._margins:
            now, gains, factors, _ = self._gains(values, paths)
            margins = (
                torch.stack([own(*rows) for own, *rows in zip(self._margins, now, factors, strict=True)]) * self._posts
            )
            tests = torch.stack(
                [own.tests(now[at], gains[at], margins[at], count) for at, own in enumerate(self._margins)]
            )
        shares, tallies = [], []
        if has_shares and self.losses.any():
            weights = self._weights(values, discounts)
            shares = [*(own.tally(weights[1:]) for own in parts), weights[0].sum(dim=1)]
        for at in range(count):
            each: list[Any] = [None if own is None else own[..., at::count] for own in (values, discounts, margins)]
            tallies.append(Tally(*self._corrected(parts, *each), None if tests is None else tests[..., at], shares))
        return tallies

    def _corrected(
        self, parts: Sequence[Valued], values: Tensor, discounts: Tensor, margins: Tensor | None
    ) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """One scramble's profiles, and what the jackknife took off them."""
        profiles = self._profiles(values, discounts, margins)
        biases = {name: torch.zeros_like(own) for name, own in profiles.items()}
        for errors in (own.errors for own in parts if own.errors is not None):
            count = errors.shape[-1]
            few = values[..., :count], discounts[..., :count], None if margins is None else margins[..., :count]
            halves = [few[0] + self._with_new(torch.cat([0 * own[:1], own])) for own in errors]
            plain, whole, first, second = (
                self._profiles(own, *few[1:]) for own in (few[0], (halves[0] + halves[1]) / 2, *halves)
            )
            biases = {name: (first[name] + second[name]) / 2 - whole[name] for name in whole}
            profiles = {name: own + whole[name] - biases[name] - plain[name] for name, own in profiles.items()}
        return profiles, biases

    def cva(self, stream: Stream, points: int, terms: Terms) -> Tensor:
        """The book's, for autograd."""
        paths = self.timeline.paths([stream], points, terms)
        exposures = self._net(self._by_set([own(paths) for own in self.parts], paths)).relu() * self._discounts(paths)
        return (exposures.mean(dim=2) * self._losses)[:, : len(self.book.names)].sum()

    def _by_set(self, parts: Sequence[Valued], paths: Paths) -> Tensor:
        """With today's first [1 + valuations, sets, paths]."""
        shape = len(self.timeline.nows), len(self.terms), paths.at.shifts.shape[2]
        total = sum((own.values for own in parts[1:]), parts[0].values if parts else self._today.new_zeros(shape))
        return self._with_new(torch.cat([self._today.expand(1, *shape[1:]), total]))

    def _with_new(self, values: Tensor) -> Tensor:
        if not len(self._grown):
            return values
        old, new = values.split([len(self.book.names), len(self._grown)], dim=1)
        return torch.cat([old, new + old.index_select(1, self._grown)], dim=1)

    def _discounts(self, paths: Paths) -> Tensor:
        """[dates, 1, paths]"""
        logs = self.timeline.interest(paths.terms)[:, :1, None] + paths.at.integrals[:, :1]
        return (-logs.index_select(0, self._own - 1)).exp()

    def _collateral(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """What is held on each date, and the value on which it was called."""
        earlier = values.gather(0, self._earlier.expand(-1, -1, values.shape[2]))
        return (earlier - self._uncalled[0]).relu() - (-earlier - self._uncalled[1]).relu(), earlier

    def _net(self, values: Tensor) -> Tensor:
        now = values.index_select(0, self._own)
        return now - self._collateral(values)[0] if self._has_collateral else now

    def _profiles(self, values: Tensor, discounts: Tensor, margins: Tensor | None) -> dict[str, Tensor]:
        net, means = self._net(values), discounts.transpose(1, 2) / values.shape[2]
        owed = net.relu()
        found = {"epe": (owed @ means)[..., 0], "ene": ((-net).relu_() @ means)[..., 0], "ee": owed.mean(dim=2)}
        # Each of the paths stands for the middle of its share of the law.
        rank = min(max(net.shape[2] * (1 - self._quantile) - 0.5, 0), net.shape[2] - 1.001)
        worst = net.topk(int(rank) + 2, dim=2).values[..., -2:].relu()
        found["pfe"] = worst[..., 0].lerp(worst[..., 1], rank % 1)
        if margins is not None:
            found |= {"im": (margins @ means)[..., 0], "epe_after_im": ((net - margins).relu_() @ means)[..., 0]}
        return found

    def _weights(self, values: Tensor, discounts: Tensor) -> Tensor:
        """Those that make the sum of the `values` the book's CVA. Collateral is shared as the value was."""
        own = (self._net(values) > 0) * (discounts * self._losses[..., None] / values.shape[2])
        own[:, len(self.book.names) :] = 0
        weights = torch.zeros_like(values).index_copy_(0, self._own, own)
        if self._has_collateral:
            held, earlier = self._collateral(values)
            weights.scatter_add_(0, self._earlier.expand_as(own), torch.where(held == 0, 0, -own * held / earlier))
        return weights

    def _gains(self, values: Tensor, paths: Paths) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """On each date: the sets' values and gains, and the factors and their moves."""
        now, factors = values.index_select(0, self._own), torch.cat([paths.at.shifts, paths.at.logs], dim=1)
        gains, own = values.gather(0, self._later.expand_as(now)) - now, factors.index_select(0, self._own - 1)
        return now, gains, own, factors[-len(now) :] - own

    def _margin_data(self, stream: Stream, points: int) -> list[Tensor]:
        paths = self.timeline.paths([stream], points, self.joint.terms)
        parts = [own(paths, is_corrected=False) if isinstance(own, Contracts) else own(paths) for own in self.parts]
        return [own.float() for own in self._gains(self._by_set(parts, paths), paths)]


def default_losses(terms: Counterparty, dates: Doubles, whose: str = "") -> Doubles:
    """The chance of default since the date before, times the share that is lost."""
    survival = terms.survival(np.append(0.0, dates), whose)
    return 0 * dates if survival is None else -np.diff(survival) * (1 - getattr(terms, f"{whose}recovery"))
