"""Where paths begin: near a given state, so that early dates have something to learn from."""

import math

import torch
from torch import Tensor

from torchrisk.models.correlation import square_root
from torchrisk.noise import Noise
from torchrisk.simulation.transitions import Chain
from torchrisk.tensors import exp

# As if the market had already moved for about a third of the time that is left.
_PRICE_SPREAD, _VARIANCE_SPREAD = 0.6, 0.3


def box(assets: int, count: int, noise: Noise) -> Tensor:
    """Uniform points between -1 and 1 [assets, paths]."""
    return torch.erf(noise.normals(assets, count).double() * math.sqrt(0.5))


def spread_state(chain: Chain, time: float, centre: Tensor, spread: float | None, count: int, noise: Noise) -> Tensor:
    """States [rows, paths] around the factors `centre` [factors].

    With a `spread`, each price moves by up to that share of itself. Without, prices move with their own vols and
    correlation, and variances move too.
    """
    model, factors = chain.problem.model, centre[:, None].repeat(1, count)
    assets, variances = len(model.symbols), len(model.factors) - len(model.symbols)
    if spread is not None:
        factors[:assets] *= 1 + spread * box(assets, count, noise)
    else:
        reach = _PRICE_SPREAD * math.sqrt(chain.problem.horizon - time) * model.vol[:, None]
        root = (reach * square_root(model.correlation)).to(centre.device)
        factors[:assets] *= exp(root @ noise.normals(assets, count).double())
        factors[assets : assets + variances] *= exp(_VARIANCE_SPREAD * noise.normals(variances, count).double())
    return chain.state(factors)
