"""One network for the loss so far, and for the law of the loss at the horizon, at every time."""

import bisect
import math
from collections.abc import Sequence
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchrisk.proxies.smooth import SmoothFit

_NORMAL = NormalDist()
_SCORES = (-2.6, -2.0, -1.4, -0.7, 0.0, 0.6, 1.1, 1.5, 1.85, 2.15, 2.45, 2.7)
_MANY_FACTORS, _REACH, _LEAST_ROOT = 48, 2.8, 0.02
# What the network misses today fades over this mean square of the standardised factors, and this share of the horizon.
_NEAR, _SOON = 0.05, 0.03


class LossFit(nn.Module):
    """Its figures are the loss so far, the mean loss at the horizon, its quantiles at `levels`, and any ES.

    Each factor enters by bumps along its range, so that a sum of each underlying's value is one linear map. The
    quantiles are sums of positive steps, and never cross. `measures` are pairs of a name and a level.
    """

    centres: Tensor
    scales: Tensor
    live: Tensor
    times: Tensor
    events: Tensor
    """These five are those of a `SmoothFit`."""
    clock: Tensor
    """The share of the variance that is left at even steps to the horizon. None passes while markets are shut."""
    knots: Tensor
    today: Tensor
    """Today's state, standardised."""
    anchor: Tensor
    """What is added there to each figure."""
    errors: Tensor
    """The measured error of each figure at each date, and then today [dates + 1, figures]."""

    def __init__(
        self,
        like: SmoothFit,
        today: Tensor,
        clock: Tensor,
        measures: Sequence[tuple[str, float]],
        width: int,
        seed: int,
    ) -> None:
        super().__init__()
        self.horizon, self.offset, self.unit = like.horizon, 0.0, 1.0
        self.correction = 0.0
        """What is added today to the probability of the monitor's own threshold."""
        self.measures: list[Any] = list(map(list, measures))
        asked = {level for _, level in measures}
        usual = (_NORMAL.cdf(x) for x in _SCORES if all(abs(x - _NORMAL.inv_cdf(own)) > 0.15 for own in asked))
        self.levels = sorted({*asked, *usual})
        self.tails = [self.levels.index(level) for name, level in measures if name == "es"]
        for name in ("centres", "scales", "live", "times", "events"):
            self.register_buffer(name, getattr(like, name).clone())
        count, figures = 9 if len(today) <= _MANY_FACTORS else 4, 2 + len(self.levels) + len(self.tails)
        self.register_buffer("knots", torch.linspace(-_REACH, _REACH, count).to(today))
        self.register_buffer("today", (today - self.centres) / self.scales * self.live[0])
        self.register_buffer("clock", clock)
        self.register_buffer("anchor", today.new_zeros(figures))
        self.register_buffer("errors", today.new_zeros(len(self.times) + 1, figures))
        generator, inputs = torch.Generator().manual_seed(seed), (count + 2) * len(today) + 3 + len(self.events)

        def weights(rows: int, columns: int, gain: float) -> nn.Parameter:
            drawn = torch.randn(rows, columns, generator=generator) * (gain / math.sqrt(rows))
            return nn.Parameter(drawn.to(today.device))

        self.first, self.second = weights(inputs, 2 * width, 0.3), weights(2 * width, width, 1.0)
        self.bias, self.last = weights(1, width, 0.1), weights(3 * width, 2 * figures + 2, 0.1)

    def inputs(self, times: Tensor, states: Tensor) -> Tensor:
        """[states, inputs], of which the last is the root of the share of time left."""
        dates = (torch.searchsorted(self.times, times + 1e-12, right=True) - 1).clamp(min=0)
        scores, left = (states - self.centres) / self.scales * self.live[dates], (1 - times / self.horizon)[:, None]
        places = ((1 - left) * (len(self.clock) - 1)).clamp(0, len(self.clock) - 1.000001)
        variances = self.clock[places.long()].lerp(self.clock[places.long() + 1], places % 1)
        bumps = (-(((scores[:, None] - self.knots[:, None]) / (self.knots[1] - self.knots[0])) ** 2)).exp()
        columns = [bumps.flatten(1) - 0.2, scores, (1 + scores**2).sqrt() - 1.35, times[:, None] + 1e-12 >= self.events]
        return torch.cat([*columns, torch.ones_like(left), 2 * left - 1, (variances + _LEAST_ROOT**2).sqrt()], dim=1)

    def outputs(self, inputs: Tensor) -> Tensor:
        """The figures less the `offset`, in `unit`s [states, figures]."""
        first, second, bias, last = (own.to(inputs.dtype) for own in (self.first, self.second, self.bias, self.last))
        tilt, root, count = inputs[:, -2:-1], inputs[:, -1:], len(self.levels)
        still, moving = (inputs @ first).chunk(2, dim=1)
        lines = torch.addcmul(still, moving, tilt)
        both = torch.cat([lines, (lines * lines + 1).sqrt() - 1], dim=1)
        hidden = nn.functional.silu(torch.addmm(bias, both, second))
        still, moving = (torch.cat([both, hidden], dim=1) @ last).chunk(2, dim=1)
        gap, mean, size, start, steps = torch.addcmul(still, moving, tilt).split(
            [1, 1, 1, 1, last.shape[1] // 2 - 4], 1
        )
        spread, steps = root * nn.functional.softplus(size + 0.5), nn.functional.softplus(steps - 0.5)
        scores = torch.cat([start - 2.6, steps[:, : count - 1]], dim=1).cumsum(dim=1)
        scores = torch.cat(
            [scores, *(scores[:, at, None] + steps[:, count - 1 + rank, None] for rank, at in enumerate(self.tails))], 1
        )
        return torch.cat([mean + gap * (tilt + 1), mean, mean + spread * scores], dim=1)

    def forward(self, times: Tensor, states: Tensor) -> Tensor:
        """[states, figures]"""
        found = self.offset + self.unit * self.outputs(self.inputs(times, states))
        found = found + self.nearness(times, states)[:, None] * self.anchor
        first, quantiles, rest = found.split([2, len(self.levels), len(self.tails)], dim=1)
        return torch.cat([first, quantiles.cummax(dim=1).values, rest], dim=1)

    def nearness(self, times: Tensor, states: Tensor) -> Tensor:
        """From 1 in today's state to 0 far from it [states]."""
        away = ((states - self.centres) / self.scales - self.today) * self.live[0]
        return (-(away**2).mean(dim=1) / _NEAR - times / (self.horizon * _SOON)).exp()

    def near(self, time: float, state: NDArray[np.float64]) -> float:
        own = self._arrays
        away = (state - own["centres"]) * own["factors"][0] - own["today"]
        return math.exp(-away.dot(away) / (len(away) * _NEAR) - time / (own["horizon"] * _SOON))

    def single(self, time: float, state: NDArray[np.float64]) -> tuple[list[float], list[float]]:
        """One state's figures and their standard errors, in NumPy."""
        own = self._arrays
        share, count, width = time / own["horizon"], own["count"], len(own["bias"])
        date, tilt, clock = max(bisect.bisect_right(own["grid"], time + 1e-12) - 1, 0), 1 - 2 * share, own["clock"]
        place = min(max(share * (len(clock) - 1), 0), len(clock) - 1.000001)
        root = clock[int(place)] + (clock[int(place) + 1] - clock[int(place)]) * (place % 1)
        scores, root = (state - own["centres"]) * own["factors"][date], math.sqrt(root + _LEAST_ROOT**2)
        bumps, rest = scores * own["spacing"] - own["places"], [float(time + 1e-12 >= x) for x in own["events"]]
        inputs = np.concatenate(
            [np.exp(-bumps * bumps).ravel(), scores, np.hypot(scores, 1.0), [*rest, 1.0, tilt, root]]
        )
        both = inputs.dot(own["first"])
        lines = both[:width] + tilt * both[width:]
        both = np.concatenate([lines, np.hypot(lines, 1.0) - 1])
        half = both.dot(own["second"]) + own["bias"]
        raw = np.concatenate([both, half * np.tanh(half) + half]).dot(own["last"]).reshape(2, -1)
        raw = raw[0] + tilt * raw[1]
        (gap, mean, _, start), (_, _, size, _, *steps) = raw[:4].tolist(), np.logaddexp(raw + own["shifts"], 0).tolist()
        unit = own["unit"]
        mean, spread = own["offset"] + unit * mean, unit * root * size
        figures = [mean + unit * gap * (tilt + 1), mean, mean + spread * (start - 2.6)]
        for step in steps[: count - 1]:
            figures.append(figures[-1] + spread * step)
        figures += [figures[2 + at] + spread * step for at, step in zip(own["tails"], steps[count - 1 :], strict=True)]
        near, errors = self.near(time, state), own["errors"][date]
        if near < 1e-9:
            return figures, errors.tolist()
        found = np.array(figures) + near * own["anchor"]
        np.maximum.accumulate(found[2 : 2 + count], out=found[2 : 2 + count])
        return found.tolist(), (near**2 * own["errors"][-1] + (1 - near**2) * errors).tolist()

    def places(self) -> list[int]:
        """Of the `measures` among the figures."""
        tails = iter(range(2 + len(self.levels), len(self.anchor)))
        return [next(tails) if name == "es" else 2 + self.levels.index(level) for name, level in self.measures]

    def chance(self, figures: list[float], errors: list[float], threshold: float, multiple: float) -> tuple[float, ...]:
        """That of a loss of `threshold` or more, and its interval. Its normal score is straight between quantiles."""
        scores, count = self._arrays["scores"], self._arrays["count"]
        quantiles = figures[2 : 2 + count]
        margin = multiple * errors[2 + min(bisect.bisect_left(quantiles, threshold), count - 1)]

        def beyond(level: float) -> float:
            at = min(max(bisect.bisect_left(quantiles, level), 1), count - 1)
            share = (level - quantiles[at - 1]) / max(quantiles[at] - quantiles[at - 1], 1e-300)
            return math.erfc((scores[at - 1] + share * (scores[at] - scores[at - 1])) / math.sqrt(2)) / 2

        # Nothing was learned of the tails past the outer quantiles, but that they are there.
        low = 0.0 if threshold + margin > quantiles[-1] else min(beyond(threshold + margin), 1 - self.levels[0])
        high = 1.0 if threshold - margin < quantiles[0] else max(beyond(threshold - margin), 1 - self.levels[-1])
        return beyond(threshold), low, high

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        own: dict[str, Any] = {name: tensor.double().cpu().numpy().copy() for name, tensor in self.state_dict().items()}
        spacing, size, first = 1 / (own["knots"][1] - own["knots"][0]), len(own["today"]), own["first"]
        bumps = len(own["knots"]) * size
        first[-3] -= 0.2 * first[:bumps].sum(axis=0) + 1.35 * first[bumps + size : bumps + 2 * size].sum(axis=0)
        own |= {"second": own["second"] / 2, "bias": own["bias"][0] / 2, "factors": own["live"] / own["scales"]}
        own |= {"spacing": spacing, "places": own["knots"][:, None] * spacing, "events": own["events"].tolist()}
        own |= {"shifts": np.repeat([0.5, -0.5], [4, own["last"].shape[1] // 2 - 4]), "grid": own["times"].tolist()}
        own |= {
            "scores": list(map(_NORMAL.inv_cdf, self.levels)),
            "count": len(self.levels),
            "clock": self.clock.tolist(),
        }
        return own | {name: getattr(self, name) for name in ("horizon", "offset", "unit", "tails")}
