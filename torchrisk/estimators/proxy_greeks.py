"""The Greeks of a value proxy."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import torch
from scipy import special
from torch import Tensor

from torchrisk.estimators.greek_results import Greeks, Key, greek_rows
from torchrisk.proxies import LinearProxy, ValueProxy


def proxy_greeks(proxy: ValueProxy, scenarios: Tensor, names: Sequence[str], confidence: float) -> Greeks:
    """A basis's intervals come from the draws of its coefficients' error."""
    is_linear, factors = isinstance(proxy.body, LinearProxy), proxy.factors
    pairs = list(combinations_with_replacement(range(len(factors)), 2)) if "gamma" in names else []
    draws = []
    with torch.enable_grad():
        inputs = scenarios.clone().requires_grad_()

        def slopes(output: Tensor) -> Tensor:
            if not output.requires_grad:
                return torch.zeros_like(inputs.T)
            return torch.autograd.grad(output.sum(), inputs, create_graph=True, materialize_grads=True)[0].T

        for values in proxy.offset - proxy.body(inputs, True) if is_linear else proxy(inputs)[None]:
            deltas = slopes(values)
            gammas = [slopes(delta).detach() for delta in deltas] if pairs else []
            draws.append(torch.stack([values, *deltas, *(gammas[i][j] for i, j in pairs)]).detach())
    keys: list[Key] = [(None, "", "value"), *((None, name, "delta") for name in factors)]
    keys += [(None, "|".join(dict.fromkeys((factors[i], factors[j]))), "gamma") for i, j in pairs]
    fit, *others = draws
    margins = None
    if others:
        margins = (
            special.stdtrit(len(others) - 1, (1 + confidence) / 2) * (torch.stack(others) - fit).square().mean(0).sqrt()
        )
    rows = [
        row
        for row in greek_rows(keys, fit, margins, True)
        if row.greek in names and (row.estimate or "|" not in row.symbol)
    ]
    outside = int(((scenarios < proxy.low) | (scenarios > proxy.high)).any(dim=1).sum())
    warnings = [f"{outside} of the scenarios are outside the range that {proxy.name} was trained on."] * bool(outside)
    return Greeks([row for row in rows if row.symbol], [row for row in rows if not row.symbol], 0, warnings)
