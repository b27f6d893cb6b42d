"""Quadratic spline bases, with knots where a book says its value bends."""

import math
from collections.abc import Hashable, Sequence
from statistics import NormalDist

import torch
from torch import Tensor, nn

from torchrisk.errors import whole_number
from torchrisk.proxies.basis import Basis, Setting
from torchrisk.proxies.blocks import Block, Expansion
from torchrisk.proxies.features import Features
from torchrisk.proxies.parts import Part
from torchrisk.proxies.polynomials import Monomials, affordable_cross_degree
from torchrisk.tensors import sorted_rows

# A twentieth of one sample's weight. It is felt only where a hinge covers next to no scenarios,
# and there keeps the fit from following their noise.
_RIDGE = 0.05
_MOST_MONOMIALS = 256
_MOST_HINTS = 32
_MOST_HINGES = 400
_OUT_OF_REACH = 1e100
REACH = 8.0


class Knots(nn.Module):
    """Hinges of each feature that open away from its centre: squared at `knots`, straight at `kinks`.

    Both are [parts, features, hinges]. Opening outward keeps far knots' columns short and unlike each other.
    """

    signs: Tensor
    offsets: Tensor

    def __init__(self, knots: Tensor, kinks: Tensor) -> None:
        super().__init__()
        places = torch.cat([knots, kinks], dim=2).unsqueeze(-1)
        self.register_buffer("signs", torch.ones_like(places).copysign(places))
        self.register_buffer("offsets", -places.abs())
        self.knots = knots.shape[2]
        self.size = places.shape[1] * places.shape[2]

    def forward(self, features: Tensor) -> Tensor:
        hinges = (features.unsqueeze(2) * self.signs).add_(self.offsets).clamp_(min=0)
        hinges[:, :, : self.knots].square_()
        return hinges.flatten(1, 2)


class AdditiveSplines(nn.Module):
    """A spline in each feature, and polynomial cross terms."""

    def __init__(self, monomials: Monomials, hinges: Knots) -> None:
        super().__init__()
        self.monomials = monomials
        self.hinges = hinges
        self.size = monomials.size + hinges.size

    def forward(self, features: Tensor) -> Tensor:
        count = features.shape[1]
        if count == 1:
            return torch.cat([self.monomials(features), self.hinges(features)], dim=1)
        # Under a fat-tailed law a scenario can lie so far out that high powers would swamp everything.
        near = features.clamp(-REACH, REACH)
        powers = self.monomials(near)
        return torch.cat([powers[:, :1], features, powers[:, 1 + count :], self.hinges(near)], dim=1)


class ModulatedSpline(nn.Module):
    """A spline in the first feature, whose coefficients vary with the second.

    If the second is a `flag`, each of its values gets a spline to itself.
    """

    def __init__(self, spline: AdditiveSplines, *, flag: bool) -> None:
        super().__init__()
        self.spline = spline
        self.flag = flag
        self.size = 2 * spline.size + (0 if flag else spline.monomials.size)

    def forward(self, features: Tensor) -> Tensor:
        spline, other = self.spline(features[:, :1]), features[:, 1:]
        if self.flag:
            return torch.cat([spline * other, spline * (1 - other)], dim=1)
        return torch.cat([spline, spline * other, spline[:, : self.spline.monomials.size] * other**2], dim=1)


class Splines(Basis):
    """Quadratic splines with `knots` knots a factor, plus knots at barriers and at strikes near expiry.

    By default the number of knots grows with the fifth root of the samples: 7 at 1e5, 15 at 5e6.
    """

    def __init__(self, knots: int | None = None) -> None:
        self.knots = None if knots is None else whole_number("proxy.knots", knots, least=0, most=200)

    def kind(self, part: Part, pilot: Tensor) -> Hashable:
        # Parts are padded to the most hints in their term, so like numbers of hints go together.
        return _layout(part, pilot), len(part.bends).bit_length(), len(part.kinks).bit_length()

    def block(self, setting: Setting) -> Block:
        parts, pilot, samples = setting.parts, setting.pilot, setting.samples
        layout = _layout(parts[0], pilot)
        if layout == "additive":
            features = Features.standardising(parts, pilot)
            inputs = features(pilot)
        else:
            features = Features.driven(parts, pilot, flag=layout == "flag")
            inputs = features(pilot)[:, :1]
        count = inputs.shape[1]
        knots = self._spread_knots(inputs, samples)
        kinks = knots[:, :, :0]
        if count == 1:
            most = min(_MOST_HINTS, samples // 200)
            kinks = _hints([part.kinks for part in parts], most, parts, features)
            knots = torch.cat([knots, kinks, _hints([part.bends for part in parts], most, parts, features)], dim=2)
        cross_degree = affordable_cross_degree(count, 5, min(_MOST_MONOMIALS, samples // 100)) if count > 1 else 1
        spline = AdditiveSplines(Monomials(count, 2, cross_degree, pilot.device), Knots(knots, kinks))
        functions = spline if layout == "additive" else ModulatedSpline(spline, flag=layout == "flag")
        penalty = pilot.new_full((functions.size,), _RIDGE)
        # A level, slope and curvature are well determined, and shrinking them would bias a quiet book.
        penalty[: 1 + 2 * count] = 0
        return Expansion(features, functions, penalty, has_constant=True)

    def knot_count(self, samples: int, features: int) -> int:
        """The default number of knots in each of so many features."""
        return min(round(0.7 * samples**0.2), _MOST_HINGES // features, samples // (50 * features))

    def _spread_knots(self, inputs: Tensor, samples: int) -> Tensor:
        """Knots [parts, features, knots] at evenly spaced normal scores, with 100 samples or more beyond the last."""
        count = self.knot_count(samples, inputs.shape[1]) if self.knots is None else self.knots
        reach = min(-NormalDist().inv_cdf(min(100 / samples, 0.2)), 3.0)
        scores = [reach * (2 * knot + 1 - count) / max(count - 1, 1) for knot in range(count)]
        ranks = [int(NormalDist().cdf(score) * inputs.shape[2]) for score in scores]
        return sorted_rows(inputs)[:, :, ranks]


def _layout(part: Part, pilot: Tensor) -> str:
    if len(part.factors) != 2 or part.driver is None:
        return "additive"
    second = pilot[:, part.factors[1]]
    return "flag" if part.driver[1] == 0 and bool(((second == 0) | (second == 1)).all()) else "modulated"


def _hints(levels: Sequence[Sequence[float]], most: int, parts: Sequence[Part], features: Features) -> Tensor:
    """Each part's `levels` as knots [parts, 1, knots]: thinned evenly to `most`, and padded out of reach."""
    thinned = [list(row[:: math.ceil(len(row) / most)]) if row and most else [] for row in levels]
    longest = max(map(len, thinned))
    padded = features.centres.new_tensor([row + [math.nan] * (longest - len(row)) for row in thinned])
    return features.first_feature(parts, padded).nan_to_num(_OUT_OF_REACH).unsqueeze(1)
