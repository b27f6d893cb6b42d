"""`simulate_market`: risk-neutral paths of short rates, rates of exchange and prices together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import InputError, whole_number
from torchrisk.memory import require_memory
from torchrisk.models.base import Model
from torchrisk.models.currencies import conversion, converted, currencies_in, hull_white_of, with_hull_white_points
from torchrisk.models.joint_steps import STILL, JointSteps, PathNormals
from torchrisk.noise import Stream


@dataclass(frozen=True, eq=False, repr=False)
class MarketPaths:
    """Under the bank account of the model's currency. Tensors are [times, paths], in float64."""

    model: Model
    times: Sequence[float]
    prices: dict[str, Tensor]
    shifts: dict[str, Tensor]
    """Each currency's short rate, less today's forward rate for that time."""
    banks: dict[str, Tensor]
    """What 1 of each currency has grown to."""

    def bond(self, currency: str, maturity: float) -> Tensor:
        """The price, in its own currency, of 1 that is paid at `maturity`."""
        rates, interest = hull_white_of(self.model, currency) or STILL, self.model.curve_of(currency).interest
        times, shifts = np.array(self.times)[:, None], self.shifts[currency]
        durations = rates.duration(maturity - times)
        logs = interest(times) - interest(maturity) - durations**2 * rates.variance(times) / 2
        return (shifts.new_tensor(logs) - shifts.new_tensor(durations) * shifts).exp()

    def discounted(self, values: Tensor, currency: str) -> Tensor:
        """From a currency to the model's own, over its bank account. The mean is then today's value."""
        factors = [self.prices.get(symbol) for symbol in self.model.symbols]
        return converted(values, conversion(self.model, currency), factors) / self.banks[self.model.currency or ""]


def simulate_market(
    model: Model, times: Sequence[float], paths: int, *, seed: int = 0, device: str | torch.device = "cpu"
) -> MarketPaths:
    """Paths at rising `times` of a model `with_currencies`. Each currency's rate is Hull and White's, or still."""
    if model.currency is None or not model.is_lognormal or any(model.schedules):
        raise InputError("exact joint steps need a model with_currencies, of GBM assets with no cash dividends")
    if not len(times) or not (np.diff([0.0, *times]) > 0).all():
        raise InputError("times must rise from above zero")
    count, ends = whole_number("paths", paths), np.array(times, float)
    currencies = list(dict.fromkeys([*currencies_in(model), *model.curves]))
    require_memory(48 * count * len(ends) * (len(model.symbols) + 2 * len(currencies)), f"{count:,} paths", "Use fewer")
    joint = JointSteps(with_hull_white_points(model, currencies), currencies, torch.device(device))
    noise = Stream(whole_number("seed", seed, least=0), ("market",), torch.float64, joint.device).noise()
    steps, normals = joint.over(np.append(0.0, ends[:-1]), ends), PathNormals(joint, ends)(noise, count)
    logs, shifts, integrals = (own[1:] for own in steps.in_turn(joint.today(joint.terms), normals, joint.terms))
    rows = logs.exp(), shifts, (integrals + joint.held(joint.interest(ends))).exp()
    names = [model.symbols[at] for at in joint.assets], currencies, currencies
    found = (dict(zip(own, values.unbind(dim=1), strict=True)) for own, values in zip(names, rows, strict=True))
    return MarketPaths(joint.model, tuple(times), *found)
