"""The Greeks of positions in another currency, by the product rule."""

from collections.abc import Collection, Mapping

import torch
from torch import Tensor

from torchrisk.market.currencies import Route
from torchrisk.models.currencies import converted


def names_needed(names: Collection[str]) -> list[str]:
    """Those that the rule takes to give `names`."""
    lower = ["value", *["delta"] * ("gamma" in names)] * ("delta" in names or "gamma" in names)
    return list(dict.fromkeys([*names, *lower]))


def converted_greeks(found: Mapping[str, Tensor], legs: int, pairs: Route, factors: Tensor) -> dict[str, Tensor]:
    """From those by so many `legs`, to those by the legs and then the `pairs`, in the model's currency."""
    rate = converted(factors.new_ones(factors.shape[1]), pairs, factors)
    result = {name: own * rate for name, own in found.items()}
    if (value := result.get("value")) is None:
        return result
    slopes = torch.stack([power / factors[asset] for asset, power in pairs])[:, None]
    deltas = result["delta"].reshape(legs, *value.shape) if "delta" in result else value.new_zeros(legs, *value.shape)
    gammas = result.get("gamma", value.new_zeros(legs, legs, *value.shape)).reshape(legs, legs, *value.shape)
    own = torch.stack([1 / factors[asset] for asset, _ in pairs])[:, None]
    bends = slopes[:, None] * slopes - torch.diag_embed((slopes * own).movedim(0, -1), dim1=0, dim2=1)
    crosses = deltas[:, None] * slopes
    rows = torch.cat([gammas, crosses], dim=1), torch.cat([crosses.transpose(0, 1), bends * value], dim=1)
    return result | {"delta": torch.cat([deltas, slopes * value]), "gamma": torch.cat(rows)}
