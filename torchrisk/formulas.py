"""Lognormal building blocks of the closed forms. Each takes its limit as the variance goes to zero."""

import math

import numpy as np
import torch
from torch import Tensor

from torchrisk.tensors import exp, root

_NODES, _WEIGHTS = (column.tolist() for column in np.polynomial.legendre.leggauss(40))


def normal_cdf(x: Tensor) -> Tensor:
    """Phi(x). Unlike torch's ndtr, it keeps its relative accuracy in the lower tail."""
    return torch.erfc(x * -math.sqrt(0.5)).mul_(0.5)


def black(forward: Tensor, strike: Tensor | float, variance: Tensor, sign: int) -> Tensor:
    """E[(sign (S - strike))+] for a lognormal S with mean `forward` and log-variance `variance`."""
    deviation = sign * root(variance)
    upper = torch.log(forward / strike) / deviation + deviation / 2
    return sign * (forward * normal_cdf(upper) - strike * normal_cdf(upper - deviation))


def exercise_probability(forward: Tensor, strike: Tensor | float, variance: Tensor, sign: int) -> Tensor:
    """P(sign (S - strike) > 0) for the same S."""
    deviation = sign * root(variance)
    return normal_cdf(torch.log(forward / strike) / deviation - deviation / 2)


def bivariate_normal_cdf(first: Tensor, second: Tensor, angle: Tensor, sign: int) -> Tensor:
    """P(X < first, Y < second) for standard normals of correlation sign * cos(angle), 0 < angle <= pi / 2.

    The derivative in the correlation is the joint density, so this integrates that density from
    correlation zero. Nodes are spread in the log of the angle, which resolves the thin layer that forms
    as the correlation nears one.
    """
    gap, product = (first - sign * second) ** 2, sign * first * second
    span = torch.log(math.pi / 2 / angle)
    integral = torch.zeros_like(gap)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        u = angle * exp(span * (node + 1) / 2)
        density = exp(gap * (-0.5 / torch.sin(u) ** 2) - product / (1 + torch.cos(u)))
        integral = torch.addcmul(integral, density, weight * u)
    return normal_cdf(first) * normal_cdf(second) + integral * (sign * span / (4 * math.pi))
