"""Greeks of the contracts on curves: by autograd, but for vega and theta, which solve the options again."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchrisk.models import Model
from torchrisk.models.currencies import conversion, curve_assets
from torchrisk.pricing.curve_pricer import CurvePricer
from torchrisk.pricing.derivatives import GreekRow, rate_names
from torchrisk.pricing.layout import BookLayout
from torchrisk.pricing.moved_curve import MovedCurve

_VOL, _TIME = 1e-5, 1e-5


def curve_factors(model: Model, currencies: Sequence[str], *, has_points: bool = True) -> list[int]:
    """The assets that the value of flows in these currencies turns on."""
    points = [at for own in currencies for at in curve_assets(model, own)[0]] * has_points
    return list(dict.fromkeys([*points, *(at for own in currencies for at, _ in conversion(model, own))]))


class CurveGreeks:
    """Those of `members` on one symbol, times their units. If they are `merged`, the first has those of them all.

    Unless it `has_points`, there is no delta or gamma by a point of a curve, for which rho stands.
    """

    def __init__(
        self, members: Sequence[int], layout: BookLayout, names: Sequence[str], *, merged: bool, has_points: bool
    ) -> None:
        model, book, now = layout.model, layout.portfolio, layout.time
        shown, currencies = members[:1] if merged else members, book.positions[members[0]].instrument.currencies
        self._names, self._rhos = names, rate_names(names)
        self._assets = assets = curve_factors(model, currencies, has_points=has_points)
        axes: dict[str, list[tuple[int, ...]]] = {
            "delta": [(at,) for at in assets],
            "gamma": [(a, b) for a in assets for b in assets],
        }
        self.rows = [GreekRow(member, name, own) for name in names for own in axes.get(name, [()]) for member in shown]
        targets = {member: 0 if merged else at for at, member in enumerate(members)}

        def pricer(own: Model, time: float, rhos: Sequence[str] = (), chosen: dict[int, int] = targets) -> CurvePricer:
            return CurvePricer(own, book, chosen, len(shown), time, layout.device, rhos)

        self._pricer = pricer(model, now, self._rhos)
        if "vega" in names:
            options = {at: row for at, row in targets.items() if book.positions[at].instrument.flows.options}
            self._by_vol = [pricer(_with_vols(model, own), now, chosen=options) for own in (0.0, _VOL)]
        if "theta" in names:
            # Curves move to their forwards, and convexity is left as it is.
            later, self._drift = copy.copy(model), torch.ones_like(model.spot)
            later.vol, later.clock = (
                model.vol * ((model.clock(now) if model.clock else now) / (now + _TIME)) ** 0.5,
                None,
            )
            for before, after in ([MovedCurve(model, own, time) for time in (now, now + _TIME)] for own in currencies):
                self._drift[before.assets] = torch.from_numpy(after.centres - before.centres).exp()
            self._later, self._drift = pricer(later, now + _TIME), self._drift[:, None].to(layout.device)

    def __call__(self, factors: Tensor) -> Tensor:
        """[rows, scenarios], given `factors` [factors, scenarios]."""
        with torch.enable_grad():
            inputs, changes = factors.detach().requires_grad_(), factors.new_zeros(len(self._rhos), factors.shape[1])
            values = self._pricer(inputs, changes.requires_grad_())
            # The gradient of a weighted sum is straight in the weights, so its own gradient has every output's.
            weights = torch.zeros_like(values, requires_grad=True)
            slopes, rhos = _gradients((weights * values).sum(), inputs, changes)

            def rows(name: str) -> Iterator[Tensor]:
                if name == "value":
                    yield values
                elif name == "vega":
                    yield (self._by_vol[1](factors) - self._by_vol[0](factors)) / _VOL
                elif name == "theta":
                    yield (self._later(factors[: len(self._drift)] * self._drift) - values) / _TIME
                elif name in self._rhos:
                    yield from _gradients(rhos[self._rhos.index(name)].sum(), weights)
                for asset in self._assets if name in ("delta", "gamma") else ():
                    bends = (
                        _gradients(slopes[asset].sum(), inputs)[0][self._assets] if name == "gamma" else [slopes[asset]]
                    )
                    yield from (_gradients(own.sum(), weights)[0] for own in bends)

            return torch.cat([factors[:0], *(own.detach() for name in self._names for own in rows(name))])


def _gradients(output: Tensor, *inputs: Tensor) -> Sequence[Tensor]:
    if not output.requires_grad:
        return list(map(torch.zeros_like, inputs))
    return torch.autograd.grad(output, inputs, create_graph=True, materialize_grads=True)


def _with_vols(model: Model, change: float) -> Model:
    result = copy.copy(model)
    result.hull_white = {name: replace(own, vol=own.vol + change) for name, own in model.hull_white.items()}
    return result
