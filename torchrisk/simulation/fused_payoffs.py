"""Sends a batch of a common kind through a CPU kernel, which makes one pass where its `payoff` makes several."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchrisk.instruments import TYPES, Call, Himalayan, Instrument, Put
from torchrisk.instruments.barrier import BarrierOption
from torchrisk.noise.compiled import Floats, suits, suits_as_is
from torchrisk.simulation import kernels
from torchrisk.simulation.future_paths import FutureLayout, FuturePath

RowNumbers = Sequence[Sequence[Sequence[int]]]

# Kinds are matched exactly, because a subclass may pay something else.
_BARRIERS = frozenset(kind for kind in TYPES.values() if issubclass(kind, BarrierOption))
# A loop over fewer samples of one scenario is too short for SIMD.
_LEAST_SAMPLES = 16


def has_kernel(contract: Instrument, layout: FutureLayout) -> bool:
    """For a barrier, only if one bridge spans the rest of its life."""
    if type(contract) in _BARRIERS:
        is_one_step = layout.is_lognormal and layout.dates == 1 and layout.steps is None
        return is_one_step and getattr(contract, "watch_until", None) is None
    return type(contract) in (Call, Put) or (type(contract) is Himalayan and not layout.carried_dates)


class FusedPayoffs:
    """A batch's `contract`, whose prices lie in `rows` [symbols][dates][positions], with `weights` [positions]."""

    def __init__(self, contract: Any, layout: FutureLayout, rows: RowNumbers, weights: Tensor) -> None:
        def each(term: Tensor | float) -> Floats:
            return np.full(len(weights), term.numpy().ravel() if isinstance(term, Tensor) else term, np.float32)

        self._contract, self._weights, numbers = contract, each(weights), np.array(rows, np.int64)
        self._terms: tuple[Any, ...]
        if isinstance(contract, Himalayan):
            self._terms = numbers, np.stack([each(leg) for leg in layout.initial])
        else:
            self._terms = numbers[0, -1], each(contract.strike), np.float32(contract.sign)
        if isinstance(contract, BarrierOption):
            self._terms += each(contract.barrier), np.float32(contract.side), contract.knock_in

    def add(self, path: FuturePath, out: Tensor, targets: Tensor) -> bool:
        """Add the weighted payoffs to rows `targets` of `out` [rows, scenarios, samples], or say that it cannot."""
        contract, prices = self._contract, path.simulated
        is_barrier = isinstance(contract, BarrierOption)
        if not (suits_as_is(prices) and suits(out)) or (is_barrier and prices.shape[-1] < _LEAST_SAMPLES):
            return False
        given = _flat(out), targets.numpy(), self._weights, _flat(prices), *self._terms
        if is_barrier:
            rates = np.ascontiguousarray(path.bridge_rate(contract.barrier, contract.side, 0).numpy()[..., 0])
            states = np.ones_like(rates) if path.state is None else np.ascontiguousarray(path.state.numpy()[0, ..., 0])
            kernels.barriers(*given, rates, states)
        else:
            (kernels.himalayans if isinstance(contract, Himalayan) else kernels.vanillas)(*given)
        return True

    def overwrite(self, prices: Tensor) -> bool:
        """Turn a lone call's or put's `prices` into its weighted payoffs, or say that it cannot."""
        if len(self._weights) > 1 or not isinstance(self._contract, Call | Put) or not suits_as_is(prices):
            return False
        kernels.lone_vanilla(prices.numpy().ravel(), self._weights[0], self._terms[1][0], self._terms[2])
        return True


def _flat(rows: Tensor) -> Floats:
    return rows.numpy().reshape(rows.shape[0], -1)
