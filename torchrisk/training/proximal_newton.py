"""Many logistic regressions at once, with or without the lasso's penalty.

A batch is one design for each date, and several fits of each that weight its paths differently, as folds do. Those
fits share one Hessian, which is most of the work, and each still converges to its own exact optimum.
"""

from typing import NamedTuple

import torch
from torch import Tensor

PRIOR = 1e-3
"""The precision of a normal prior on each coefficient. It keeps a fit finite where the labels are separated."""

_MOST_INNER_STEPS = 400


class Data(NamedTuple):
    design: Tensor
    """[dates, functions, paths], whose first function is the constant."""
    labels: Tensor
    """[dates, 1, paths]"""
    weights: Tensor
    """[dates, fits, paths]. The first fit's Hessian serves all."""


class _Point(NamedTuple):
    coefficients: Tensor
    """[dates, fits, functions]"""
    objective: Tensor
    gradient: Tensor
    curvature: Tensor
    """Each path's weight in the first fit's Hessian [dates, 1, paths]."""


def log_losses(logits: Tensor, labels: Tensor) -> Tensor:
    return torch.nn.functional.softplus(logits).sub_(labels * logits)


def covariance(data: Data, coefficients: Tensor) -> Tensor:
    """The inverse of the first fit's Fisher information, with the prior [dates, functions, functions]."""
    chances = (coefficients[:, :1] @ data.design).sigmoid_()
    information = _hessian(data.design, chances * (1 - chances) * data.weights[:, :1])
    return _solved(information, torch.diag_embed(torch.ones_like(information[:, 0])))


def solve(data: Data, penalties: Tensor, start: Tensor, tolerance: float, steps: int = 200) -> tuple[Tensor, bool]:
    """The coefficients that minimise the weighted log loss plus `penalties` [dates, fits] times their absolute sum.

    The constant is free. It ends when no step would lower an objective by `tolerance`, and says whether it did.
    """
    shares = (data.weights.sum(dim=2) / data.weights[:, :1].sum(dim=2)).unsqueeze(-1).clamp(min=1e-6)
    bounds = penalties.unsqueeze(-1).repeat(1, 1, start.shape[-1])
    bounds[..., 0] = 0
    result, dates = start.clone(), torch.arange(len(start), device=start.device)
    point, lengths = _evaluate(data, bounds, start), torch.ones_like(shares)
    hessian, gains = _hessian(data.design, point.curvature), torch.zeros_like(penalties[:, 0])
    for number in range(steps):
        step = _newton_step(hessian, point.coefficients, point.gradient / shares, bounds / shares, tolerance)
        previous, gains = gains, (((step @ hessian) * step * shares).sum(dim=2) * lengths[..., 0] ** 2).amax(dim=1) / 2
        # A whole step is kept to the last, because only it leaves exact zeros.
        result[dates] = torch.where(lengths == 1, point.coefficients + step, point.coefficients)
        is_open = gains > tolerance
        if not is_open.any():
            return result, True
        if is_open.sum() <= len(dates) // 2:
            data, point = Data(*(item[is_open] for item in data)), _Point(*(item[is_open] for item in point))
            held = dates, shares, bounds, lengths, hessian, step, gains, previous
            dates, shares, bounds, lengths, hessian, step, gains, previous = (item[is_open] for item in held)
        trial = _evaluate(data, bounds, point.coefficients + lengths * step)
        rounding = 8 * torch.finfo(step.dtype).eps * point.objective
        is_better = (trial.objective <= point.objective + rounding).unsqueeze(-1)
        point = _Point(
            torch.where(is_better, trial.coefficients, point.coefficients),
            torch.where(is_better[..., 0], trial.objective, point.objective),
            torch.where(is_better, trial.gradient, point.gradient),
            torch.where(is_better[:, :1], trial.curvature, point.curvature),
        )
        lengths = torch.where(is_better, (2 * lengths).clamp(max=1), lengths / 4)
        is_stale = (gains > tolerance) & (gains > 0.05 * previous if number else gains > 10)
        for date in is_stale.nonzero()[:, 0].tolist():
            hessian[date] = _hessian(data.design[date, None], point.curvature[date, None])[0]
    result[dates] = point.coefficients
    return result, False


def _evaluate(data: Data, bounds: Tensor, coefficients: Tensor) -> _Point:
    """Date by date on a CPU, where a date's design then stays in the cache for both of its products."""
    size = 1 if coefficients.is_cpu and data.design[0].numel() > 2**17 else len(coefficients)
    losses, gradients, curvatures = [], [], []
    for design, labels, weights, own in zip(*(item.split(size) for item in (*data, coefficients)), strict=True):
        logits = own @ design
        losses.append(log_losses(logits, labels).mul_(weights).sum(dim=2))
        chances = logits.sigmoid_()
        curvatures.append(chances[:, :1] * (1 - chances[:, :1]) * weights[:, :1])
        gradients.append(chances.sub_(labels).mul_(weights) @ design.mT)
    penalty = (bounds * coefficients.abs() + PRIOR / 2 * coefficients**2).sum(dim=2)
    return _Point(
        coefficients, torch.cat(losses) + penalty, torch.cat(gradients) + PRIOR * coefficients, torch.cat(curvatures)
    )


def _hessian(design: Tensor, curvature: Tensor) -> Tensor:
    result = torch.stack([(rows * weights) @ rows.T for rows, weights in zip(design, curvature, strict=True)])
    diagonal = result.diagonal(dim1=1, dim2=2)
    diagonal.mul_(1 + 100 * torch.finfo(design.dtype).eps).add_(PRIOR)
    return result


def _solved(matrices: Tensor, columns: Tensor) -> Tensor:
    """One at a time on a CPU, where torch's batched LU fails or hangs on several threads beyond 150 rows."""
    size = 1 if matrices.is_cpu else len(matrices)
    return torch.cat(list(map(torch.linalg.solve, matrices.split(size), columns.split(size))))


def _newton_step(hessian: Tensor, start: Tensor, gradient: Tensor, bounds: Tensor, tolerance: float) -> Tensor:
    """The step to the least of the penalised quadratic: a solve with no penalty, else accelerated proximal steps."""
    if not bounds.any():
        return -_solved(hessian, gradient.mT).mT
    # With the constant taken out and the rest scaled, what is left is well conditioned.
    lean = hessian[:, :1, 1:] / hessian[:, :1, :1]
    reduced = hessian[:, 1:, 1:] - lean.mT * hessian[:, :1, 1:]
    scales = reduced.diagonal(dim1=1, dim2=2).clamp(min=PRIOR).sqrt().unsqueeze(1)
    reduced = reduced / scales / scales.mT
    direction = torch.ones_like(scales)
    for _ in range(12):
        direction = torch.nn.functional.normalize(direction, dim=2) @ reduced
    rate = 1 / (1.2 * direction.norm(dim=2, keepdim=True)).maximum(reduced.square().sum(2, True).amax(1, True))
    origin = start[..., 1:] * scales
    offset = rate * (origin @ reduced - (gradient[..., 1:] - gradient[..., :1] * lean) / scales)
    keep = torch.eye(len(lean[0, 0]), dtype=rate.dtype, device=rate.device) - rate * reduced
    limits = rate * bounds[..., 1:] / scales
    current = ahead = origin
    count = torch.zeros_like(rate * origin[..., :1])
    for number in range(_MOST_INNER_STEPS):
        moved = torch.baddbmm(offset, ahead, keep)
        moved -= moved.clamp(-limits, limits)
        change, slip = moved - current, ahead - moved
        count = (count + 1) * ((slip * change).sum(dim=2, keepdim=True) <= 0)
        current, ahead = moved, torch.addcmul(moved, change, count / (count + 3))
        if number % 8 == 7:
            wanted = (1e-4 * (current - origin).square().sum(dim=2)).clamp(min=tolerance * 1e-2)
            if ((slip / rate).square().sum(dim=2) <= wanted).all():
                break
    rest = current / scales - start[..., 1:]
    constant = -gradient[..., :1] / hessian[:, :1, :1] - (rest * lean).sum(dim=2, keepdim=True)
    return torch.cat([constant, rest], dim=2)
