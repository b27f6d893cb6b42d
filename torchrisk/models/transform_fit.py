"""Fits a process to a surface's quotes, by autograd through Lewis's integral of its characteristic function."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchrisk.market import dupire
from torchrisk.market.dupire import Doubles
from torchrisk.market.surface import VolSurface

Transform = Callable[..., Tensor]
"""From frequencies u, the time and parameters by name, to E (S / F)^(1/2 + iu). It must be analytic in them."""

# No model here has the smile of the last week, and further out than this a quote is a cent or two.
_SHORTEST, _MOST_DEVIATIONS = 6.5 / 365, 3.5
_NODES, _REACH = 96, 45.0


def fit_transform(
    transform: Transform,
    surface: VolSurface,
    ranges: Mapping[str, tuple[float, float, float]],
    given: Mapping[str, Any],
) -> tuple[dict[str, float], Doubles]:
    """The parameters of least squared error in implied vol, and each quote's error.

    `ranges` has each one's least, first and greatest value. Those that are `given` are held.
    """
    quotes, names = _Quotes(surface), [name for name in ranges if name not in given]
    low, point, high = np.array([ranges[name] for name in names]).reshape(-1, 3).T
    fixed = {name: torch.tensor(value, dtype=torch.complex128) for name, value in given.items()}

    @functools.lru_cache(1)
    def graph(point: tuple[float, ...]) -> tuple[Tensor, Tensor, Doubles]:
        # With a copy of the parameters for each node, one backward pass gives every node's derivatives.
        leaves = torch.tensor(point, dtype=torch.complex128).view(-1, 1, 1).repeat(1, *quotes.frequencies.shape)
        with torch.enable_grad():
            own = dict(zip(names, leaves.requires_grad_(), strict=True))
            values = transform(quotes.frequencies, quotes.times, **own, **fixed)
        return leaves, values, quotes.errors(values.detach())

    def jacobian(point: Doubles) -> Doubles:
        leaves, values, errors = graph(tuple(point))
        (slopes,) = torch.autograd.grad(values, leaves, torch.ones_like(values), retain_graph=True)
        return quotes.integrals(slopes.conj()) / quotes.vegas(errors)[:, None]

    if names:
        settings = {"bounds": (low, high), "x_scale": "jac", "ftol": 1e-5, "xtol": 1e-6, "max_nfev": 200}
        point = scipy.optimize.least_squares(lambda own: graph(tuple(own))[2], point, jacobian, **settings).x
    return dict(zip(names, point.tolist(), strict=True)) | dict(given), graph(tuple(point))[2]


def fitted_quotes(surface: VolSurface) -> list[tuple[float, Doubles, Doubles]]:
    """The time, log strikes and vols of each expiry that a fit uses."""
    found = []
    for smile in [own for own in surface.smiles if own.time >= _SHORTEST] or surface.smiles:
        logs, vols = np.array(smile.strikes), np.array(smile.vols)
        scores = np.abs(logs) / (vols * math.sqrt(smile.time))
        is_near = scores <= max(_MOST_DEVIATIONS, scores.min())
        found.append((smile.time, logs[is_near], vols[is_near]))
    return found


class _Quotes:
    """All that no parameter changes. Each expiry integrates the model's gap to Black's formula on nodes of its own."""

    def __init__(self, surface: VolSurface) -> None:
        expiries = fitted_quotes(surface)
        times = np.array([time for time, _, _ in expiries])[:, None]
        deviations = np.array([np.interp(0.0, logs, vols) for _, logs, vols in expiries])[:, None] * np.sqrt(times)
        shares, weights = _nodes()
        frequencies, widths = _REACH / deviations * shares**2, _REACH / deviations * shares * weights
        squares, counts = frequencies**2 + 0.25, [len(logs) for _, logs, _ in expiries]
        self.times, self.frequencies = torch.from_numpy(times), torch.from_numpy(frequencies)
        self._is_held = np.arange(max(counts)) < np.array(counts)[:, None]
        logs = np.zeros(self._is_held.shape)
        logs[self._is_held] = self._logs = np.concatenate([own for _, own, _ in expiries])
        sizes = -np.exp(logs / 2)[..., None] * (widths / (math.pi * squares))[:, None]
        self._waves = torch.polar(torch.from_numpy(sizes), torch.from_numpy(-logs[..., None] * frequencies[:, None]))
        self._vols, self._roots = np.concatenate([own for _, _, own in expiries]), np.sqrt(times[:, 0]).repeat(counts)
        black = torch.from_numpy(np.exp(-squares * deviations**2 / 2) + 0j)
        self._base = dupire.time_values(self._logs, deviations[:, 0].repeat(counts)) - self.integrals(black[None])[:, 0]

    def integrals(self, transforms: Tensor) -> Doubles:
        """[quotes, rows], from [rows, expiries, nodes]."""
        return (self._waves @ transforms.permute(1, 2, 0)).real.numpy()[self._is_held]

    def vegas(self, errors: Doubles) -> Doubles:
        return (dupire.vegas(self._logs, (self._vols + errors) * self._roots) * self._roots).clip(min=1e-6)

    def errors(self, transforms: Tensor) -> Doubles:
        """The model's implied vols less the quotes', by Newton's steps in the log of the price."""
        aims, vols = np.log((self._base + self.integrals(transforms[None])[:, 0]).clip(min=1e-8)), self._vols
        for _ in range(6):
            values = dupire.time_values(self._logs, vols * self._roots).clip(min=1e-300)
            slopes = dupire.vegas(self._logs, vols * self._roots) * self._roots / values
            vols = (vols + (aims - np.log(values)) / slopes.clip(min=1e-6)).clip(vols / 2, 2 * vols)
        return vols - self._vols


@functools.cache
def _nodes() -> tuple[Doubles, Doubles]:
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return (nodes + 1) / 2, weights
