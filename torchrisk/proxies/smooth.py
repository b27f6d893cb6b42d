"""One network for the chance of passing a threshold at every time."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchrisk.proxies.chances import ChanceFit, Chances, sigmoid

_LEAST_ROOT = 0.02


class SmoothFit(ChanceFit):
    """The logit is a bent multiple of the expected loss beyond the threshold, over the root of the time left.

    The network gives that loss, its multiple and a shift, none of which grows toward the horizon. It sees the
    standardised factors z, each sqrt(1 + z^2), the time left, and which `events` have passed.
    """

    centres: Tensor
    scales: Tensor
    """[factors]"""
    live: Tensor
    """1 where a factor matters at a date, else 0 [dates, factors]."""
    events: Tensor
    errors: Tensor
    """The measured error of arcsin sqrt p at each date [dates], a scale on which it varies little with p."""

    def __init__(
        self, times: Tensor, horizon: float, states: Iterable[Tensor], events: Sequence[float], width: int, seed: int
    ) -> None:
        super().__init__(times, horizon, states)
        # A state is zero outside its life, which would swamp its own small moves.
        live = ((self.means != 0) | (self.deviations > 0)).double()
        shares = live / live.sum(dim=0).clamp(min=1)
        centres = (shares * self.means).sum(dim=0)
        scales = (shares * (self.deviations**2 + (self.means - centres) ** 2)).sum(dim=0).sqrt()
        self.register_buffer("centres", centres)
        self.register_buffer("scales", scales.where(scales > 1e-9 * centres.abs(), 1 + centres.abs()))
        self.register_buffer("live", live)
        self.register_buffer("events", self.times.new_tensor(list(events)))
        self.register_buffer("errors", torch.zeros_like(self.times))
        inputs, generator = 2 * len(centres) + 3 + len(events), torch.Generator().manual_seed(seed)

        def weights(rows: int, columns: int, gain: float) -> nn.Parameter:
            drawn = torch.randn(rows, columns, generator=generator) * (gain / math.sqrt(rows))
            return nn.Parameter(drawn.to(times.device))

        self.first, self.second = weights(inputs, width, 1.0), weights(width, width, 1.0)
        self.bias, self.last = weights(1, width, 0.1), weights(width, 4, 0.1)
        self.direct, self.bend = weights(inputs, 4, 0.0), weights(1, 2, 0.0)

    def inputs(self, times: Tensor, states: Tensor) -> Tensor:
        """[states, inputs], of which the last is the root of the share of time left."""
        scores, left = (states - self.centres) / self.scales, (1 - times / self.horizon)[:, None]
        scores = scores * self.live[self.dates(times)]
        passed = (times[:, None] + 1e-12 >= self.events).double()
        columns = [scores, (1 + scores**2).sqrt() - 1.35, passed, torch.ones_like(left), 2 * left - 1]
        return torch.cat([*columns, (left + _LEAST_ROOT**2).sqrt()], dim=1)

    def outputs(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The logit and the standardised expected loss beyond the threshold, each [states], in the inputs' dtype."""
        weights = self.first, self.second, self.bias, self.last, self.direct, self.bend
        first, second, bias, last, direct, bend = (tensor.to(inputs.dtype) for tensor in weights)
        hidden = nn.functional.silu(torch.addmm(bias, nn.functional.silu(inputs @ first), second))
        excess, early, gain, shift = torch.addmm(inputs @ direct, hidden, last).T
        excess = torch.addcmul(excess, early, inputs[:, -2])
        score = 2 * excess * (3 * (gain / 3).tanh()).exp() / inputs[:, -1] + shift
        far = (score / 6).tanh()
        return score * (1 + bend[0, 0].exp() * far**2 + 0.5 * bend[0, 1].tanh() * far), excess

    def forward(self, times: Tensor, states: Tensor, multiple: float) -> Chances:
        probability = self.outputs(self.inputs(times, states))[0].sigmoid()
        angle, errors = probability.detach().sqrt().asin(), self.errors[self.dates(times)]
        low, high = ((angle + sign * multiple * errors).clamp(0, math.pi / 2).sin() ** 2 for sign in (-1, 1))
        return Chances(probability, low, high, 4 * errors / (2 * angle).sin().maximum(errors))

    def single(self, time: float, state: NDArray[np.float64], multiple: float) -> tuple[float, float, float]:
        arrays, left = self._arrays, 1 - time / self.horizon
        date, root = self.date(time), math.sqrt(left + _LEAST_ROOT**2)
        scores = (state - arrays["centres"]) / arrays["scales"] * arrays["live"][date]
        passed = [float(time + 1e-12 >= event) for event in arrays["events"].tolist()]
        inputs = np.concatenate([scores, np.hypot(scores, 1.0) - 1.35, [*passed, 1.0, 2 * left - 1, root]])
        hidden = _silu(_silu(inputs.dot(arrays["first"])).dot(arrays["second"]) + arrays["bias"][0])
        excess, early, gain, shift = (inputs.dot(arrays["direct"]) + hidden.dot(arrays["last"])).tolist()
        excess += early * (2 * left - 1)
        score = 2 * excess * math.exp(3 * math.tanh(gain / 3)) / root + shift
        far, (tails, skew) = math.tanh(score / 6), arrays["bend"][0].tolist()
        probability = sigmoid(score * (1 + math.exp(tails) * far**2 + 0.5 * math.tanh(skew) * far))
        angle, margin = math.asin(math.sqrt(probability)), multiple * arrays["errors"].item(date)
        return probability, math.sin(max(angle - margin, 0)) ** 2, math.sin(min(angle + margin, math.pi / 2)) ** 2


def _silu(values: NDArray[np.float64]) -> NDArray[np.float64]:
    half = values * 0.5
    return half * np.tanh(half) + half
