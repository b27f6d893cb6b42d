"""Exact risk-neutral steps of short rates, rates of exchange and prices together.

Over a step, the prices' logs, the short rates and the rates' integrals are jointly normal. The measure is that of the
bank account of the model's currency.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.market.currencies import pair_of
from torchrisk.market.curve import ZeroCurve
from torchrisk.market.schedules import Doubles
from torchrisk.models.base import Model
from torchrisk.models.currencies import HULL_WHITE_TENOR, conversion, currency_of, curve_assets, hull_white_of
from torchrisk.models.hull_white import HullWhite
from torchrisk.noise import Noise

STILL = HullWhite(mean_reversion=0, vol=0)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
# The variances of a short rate and of its integral are for this vol, and scale with the square of any other.
_UNIT = 0.01


class Terms(NamedTuple):
    """What paths rest on, as tensors that autograd can follow."""

    spots: Tensor
    vols: Tensor
    rate_vols: Tensor
    changes: Tensor
    """Of the curves, by each of the steps' `shapes`."""


class State(NamedTuple):
    """Each is [times, rows, paths], in float64."""

    logs: Tensor
    """Of the prices, cash dividends apart."""
    shifts: Tensor
    """Each currency's short rate, less today's forward rate for that time."""
    integrals: Tensor
    """Those of the shifts."""


class JointSteps:
    """For the model's prices and these `currencies`, the first its own. `shapes` are changes of their curves."""

    def __init__(
        self,
        model: Model,
        currencies: Sequence[str],
        device: torch.device,
        shapes: Sequence[tuple[str, ZeroCurve]] = (),
    ) -> None:
        self.model, self.currencies, self.device, self.shapes = model, list(currencies), device, shapes
        self.assets = assets = [at for at, own in enumerate(model.tenors) if not own]
        self.rates = [hull_white_of(model, own) or STILL for own in currencies]
        self._units = [HullWhite(mean_reversion=own.mean_reversion, vol=_UNIT) for own in self.rates]
        own_terms = model.spot[assets], model.vol[assets], [own.vol for own in self.rates], [0.0] * len(shapes)
        self.terms = Terms(*map(self.held, own_terms))
        # The rows are the prices, the shifts, and the integrals. A point of a curve falls as its rate rises.
        count, points = len(model.symbols), [curve_assets(model, own) for own in currencies]
        rows = [
            own[np.abs(np.array(years) - HULL_WHITE_TENOR).argmin()] if own else count + at
            for at, (own, years) in enumerate(points)
        ]
        rows, signs = [*assets, *rows, *rows], np.repeat([1.0, -1.0], [len(assets), 2 * len(points)])
        whole = torch.block_diag(model.correlation, torch.eye(len(points), dtype=torch.float64, device="cpu")).numpy()
        self._correlation = whole[rows][:, rows] * np.outer(signs, signs)
        owns = [currency_of(model, at) if model.currency else currencies[0] for at in assets]
        quantos, earns = np.zeros_like(self._correlation), np.zeros((len(assets), len(currencies)))
        for row, currency in enumerate([*owns, *currencies, *currencies]):
            for asset, power in conversion(model, currency):
                quantos[row, assets.index(asset)] = power
        for row, asset in enumerate(assets):
            earns[row, self.currencies.index(owns[row])] = 1
            if model.currency and (pair := pair_of(model.symbols[asset])):
                earns[row, self.currencies.index(pair[0])] = -1
        self._quantos, self._earns = quantos, earns

    def held(self, values: object) -> Tensor:
        return torch.as_tensor(values if isinstance(values, Tensor) else np.asarray(values, float)).to(self.device)

    def today(self, terms: Terms) -> State:
        zeros = terms.spots.new_zeros(1, len(self.currencies), 1)
        return State(terms.spots.log().view(1, -1, 1), zeros, zeros)

    def interest(self, times: Doubles) -> Doubles:
        """On today's curves, and then by each of the `shapes` [times, currencies, 1 + shapes]."""
        rows = [
            [
                self.model.curve_of(name).interest(times),
                *(own.interest(times) * (of == name) for of, own in self.shapes),
            ]
            for name in self.currencies
        ]
        return np.array(rows).transpose(2, 0, 1)

    def over(self, starts: Doubles, ends: Doubles) -> "Steps":
        lengths, model = ends - starts, self.model
        left = lengths[:, None] * (1 + _NODES) / 2
        kernels = [np.ones_like(left)] * len(self.assets) + [np.exp(-own.mean_reversion * left) for own in self.rates]
        kernel = np.stack(kernels + [own.duration(left) for own in self.rates], axis=1)
        covariances = self._correlation * ((kernel * _WEIGHTS) @ kernel.swapaxes(1, 2)) * lengths[:, None, None] / 2
        # The symmetric root changes little from step to step, so that one normal keeps one meaning.
        values, vectors = np.linalg.eigh(covariances)
        roots = (vectors * np.sqrt(values.clip(min=0))[:, None]) @ vectors.swapaxes(1, 2)
        decays = np.array([np.exp(-own.mean_reversion * lengths) for own in self.rates]).T
        durations = np.array([own.duration(lengths) for own in self.rates]).T
        means = [np.array([own.duration(time) ** 2 / 2 for own in self.rates]).T for time in (starts, ends)]
        totals = np.array([own.integral_variance(ends) - own.integral_variance(starts) for own in self._units]).T
        growths = self._earns @ (self.interest(ends) - self.interest(starts))
        for row, asset in enumerate(self.assets):
            growths[:, row, 0] -= model.paid_yield(asset, torch.from_numpy(starts), torch.from_numpy(ends)).numpy()
        drifts = means[1] - decays * means[0], totals / (2 * _UNIT**2) - durations * means[0]
        tables = roots, self._quantos * covariances, decays, durations, np.concatenate(drifts, 1), growths, lengths
        return Steps(*map(self.held, (*tables, self._earns)))


class Steps(NamedTuple):
    """Tables whose first axis is the steps. Covariances are for vols of 1."""

    roots: Tensor
    quantos: Tensor
    decays: Tensor
    durations: Tensor
    drifts: Tensor
    growths: Tensor
    lengths: Tensor
    earns: Tensor

    def apart(self, before: State, normals: Tensor, terms: Terms) -> State:
        """Each step from a state of its own. `normals` are [steps or 1, rows, paths]."""
        moves, shifts, integrals = self._shocks(normals, terms)
        integrals = integrals + self.durations[..., None] * before.shifts
        shifts = shifts + self.decays[..., None] * before.shifts
        return State(before.logs + moves + self.earns @ integrals, shifts, before.integrals + integrals)

    def in_turn(self, today: State, normals: Tensor, terms: Terms) -> State:
        """From today through all steps, with today as the first time."""
        moves, shocks, integrals = self._shocks(normals, terms)
        logs = self.decays.log().cumsum(dim=0).T
        shifts = ((logs[:, :, None] - logs[:, None]).tril().exp().tril() @ shocks.transpose(0, 1)).transpose(0, 1)
        shifts = torch.cat([torch.zeros_like(shifts[:1]), shifts])
        integrals = integrals + self.durations[..., None] * shifts[:-1]
        totals = (
            torch.cat([own.new_zeros(1, *own.shape[1:]), own.cumsum(dim=0)])
            for own in (moves + self.earns @ integrals, integrals)
        )
        return State(today.logs + next(totals), shifts, next(totals))

    def _shocks(self, normals: Tensor, terms: Terms) -> tuple[Tensor, ...]:
        vols, changes = torch.cat([terms.vols, terms.rate_vols, terms.rate_vols]), terms.changes
        growths = self.growths[..., 0] + self.growths[..., 1:] @ changes - terms.vols**2 / 2 * self.lengths[:, None]
        means = torch.cat([growths, self.drifts * terms.rate_vols.repeat(2) ** 2], 1) - vols * (self.quantos @ vols)
        shocks = (vols[:, None] * self.roots) @ normals + means[..., None]
        return shocks.split([len(terms.vols), len(terms.rate_vols), len(terms.rate_vols)], dim=1)


class PathNormals:
    """Those of a path to `times`. The first shape the whole of each Brownian motion, as suits Sobol points."""

    def __init__(self, joint: JointSteps, times: Doubles) -> None:
        values, vectors = np.linalg.eigh(np.minimum.outer(times, times))
        increments = np.diff(vectors * np.sqrt(values.clip(min=0)), axis=0, prepend=0)[:, ::-1]
        self._rotation = joint.held((increments / np.sqrt(np.diff(times, prepend=0))[:, None]).copy())
        self._motions, self._integrals = len(joint.assets) + len(joint.currencies), len(joint.currencies)

    def __call__(self, noise: Noise, count: int) -> Tensor:
        """[steps, rows, paths]"""
        steps = len(self._rotation)
        motions = self._rotation @ noise.normals(steps * self._motions, count).double().view(steps, -1)
        integrals = noise.normals(steps * self._integrals, count).double()
        return torch.cat([motions.view(steps, -1, count), integrals.view(steps, -1, count)], dim=1)
