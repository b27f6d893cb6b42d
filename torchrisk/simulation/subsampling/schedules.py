"""How often each position is priced in one inner sample: section 2."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.pricing.repricing import formula_cost
from torchrisk.simulation.subsampling.families import FORMULA, MILSTEIN
from torchrisk.simulation.subsampling.terms import Terms

NONE, RANDOM, STRATIFIED, MIXED = METHODS = "none", "random", "stratified", "mixed"

_DRAWS = {RANDOM: 16, MIXED: 64}
# A rough cost against that of simulating one price, as in `repricing`.
_LOOKUP = 2.5


class Sizes(NamedTuple):
    """Of a family's terms of the loss [positions]: their mean square, and their variance given the scenario."""

    squares: Tensor
    variances: Tensor


class Schedule(NamedTuple):
    """A family's part in a sample. Each position is priced by formula, always simulated, or sampled."""

    known: Tensor
    """Whether its closed form is taken once a scenario [positions]."""
    counts: Tensor
    """Its draws in every sample [positions]."""
    chances: Tensor
    """Its chance in each of the family's `draws` at random [positions]."""
    draws: int

    @property
    def expected(self) -> Tensor:
        """Each position's mean number of draws [positions]."""
        return self.counts + self.draws * self.chances


def work(terms: Terms, *, at_random: bool) -> float:
    """The cost of one draw, in simulated prices."""
    family = terms.family
    lookups = at_random * _LOOKUP * (1 + len(family.batch.dates) * len(family.batch.assets))
    if family.route == FORMULA:
        return lookups + formula_cost(family.batch.contract)
    return lookups + family.size * (terms.paths + 4 * terms.is_pathwise) * (3 if family.route == MILSTEIN else 1)


def schedules(method: str, families: Sequence[Terms], sizes: Sequence[Sizes], draws: int | None) -> list[Schedule]:
    """Draws go to a position as its size over the root of its cost: (2.2) at random, and (2.5) in strata.

    Each family has a whole number of a sample's random draws, so that it is one tensor operation of known shape.
    """
    if method == NONE:
        return whole_book(families)
    by_strata = method == STRATIFIED
    needs = [
        ((size.variances if by_strata else size.squares) / work(terms, at_random=not by_strata)).sqrt()
        for terms, size in zip(families, sizes, strict=True)
    ]
    total = max(sum(float(need.sum()) for need in needs), 1e-300)
    if by_strata:
        draws = draws or 2 * sum(len(terms.family) for terms in families if terms.family.route != FORMULA)
        pairs = zip(whole_book(families), needs, strict=True)
        return [
            once._replace(counts=once.counts * (need * (draws / total)).round().long().clamp(min=1))
            for once, need in pairs
        ]
    draws = draws or min(max(_DRAWS[method], 2 * len(families)), sum(len(terms.family) for terms in families))
    result = []
    for terms, need in zip(families, needs, strict=True):
        expected = need * (draws / total)
        is_heavy = (expected >= 1) & (method == MIXED)
        known, light = is_heavy & (terms.family.route == FORMULA), need.clamp(min=1e-300) * ~is_heavy
        count = max(round(float(expected[~is_heavy].sum())), 1) if light.any() else 0
        chances = light / light.sum() if count else light
        result.append(Schedule(known, expected.round().long() * (is_heavy & ~known), chances, count))
    return result


def whole_book(families: Sequence[Terms]) -> list[Schedule]:
    """Closed forms once a scenario, and every other position once a sample."""
    known = [torch.full((len(terms.family),), terms.family.route == FORMULA) for terms in families]
    return [Schedule(each, (~each).long(), torch.zeros(len(each), dtype=torch.float64), 0) for each in known]


def variance(schedule: Schedule, sizes: Sizes) -> float:
    """Of the family's part in a sample. For random draws it is the bound (2.3)."""
    expected, squares = schedule.expected, sizes.squares.where(schedule.chances > 0, sizes.variances)
    return float((squares / expected)[expected > 0].sum())
