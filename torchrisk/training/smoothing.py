"""Least squares whose penalty is as strong as each part's noise calls for."""

import torch
from torch import Tensor

from torchrisk.training.normal_equations import Statistics, require_finite

_LEAST = -5
_RANK_TOLERANCE = 1e-13
# Plain generalised cross-validation now and then smooths far too little. Charging more for a function cures that.
_CHARGE = 1.4


def solve_smoothly(statistics: Statistics, squares: Tensor, count: int, penalty: Tensor, most: int) -> Tensor:
    """Coefficients [parts, functions], from `count` samples whose squares sum to `squares` [parts].

    Each part takes `penalty` [functions] times a power of ten up to `most`, by generalised cross-validation.
    """
    gram, moment = statistics
    require_finite(gram, moment)
    least = gram + torch.diag(penalty * 10.0**_LEAST)
    diagonal = least.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0)
    sizes, vectors = torch.linalg.eigh(scale * least * scale.mT)
    is_kept = sizes > _RANK_TOLERANCE * sizes[..., -1:]
    whitening = scale * vectors * torch.where(is_kept, sizes.rsqrt(), 0).unsqueeze(-2)
    # In these directions the Gram matrix and the penalty are both diagonal, so every strength is solved at once.
    penalties, turn = torch.linalg.eigh(whitening.mT * penalty @ whitening)
    directions, penalties = whitening @ turn, penalties.clamp(min=0)
    pulls, grams = (directions.mT @ moment)[..., 0], (directions * (gram @ directions)).sum(dim=-2)
    strengths = torch.logspace(_LEAST, most, most - _LEAST + 1, dtype=gram.dtype, device=gram.device)
    shares = 1 / (1 + (strengths - 10.0**_LEAST).view(-1, 1, 1) * penalties)
    residuals = squares - (pulls**2 * shares * (2 - shares * grams)).sum(dim=-1)
    freedom = (1 - _CHARGE * (shares * grams).sum(dim=-1) / count).clamp(min=1e-3)
    best = (residuals.clamp(min=0) / freedom**2).argmin(dim=0)
    chosen = shares.gather(0, best.view(1, -1, 1).expand(1, *pulls.shape))[0]
    return (directions @ (chosen * pulls).unsqueeze(-1))[..., 0]
