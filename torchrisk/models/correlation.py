"""Correlation matrices: checks, repair and square roots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import InputError, number

_TOLERANCE = 1e-8


def correlation_matrix(value: Any, symbols: Sequence[str], *, repair: bool) -> tuple[Tensor, list[str]]:
    """A valid matrix [assets, assets] from one number or a matrix, and any warning about its repair."""
    size = len(symbols)
    if isinstance(value, Tensor):
        value = value.tolist()
    if np.isscalar(value) or value is None:
        common = number("correlation", value, least=-1, most=1)
        matrix = torch.full((size, size), common, dtype=torch.float64).fill_diagonal_(1)
    else:
        matrix = _checked_entries(value, symbols)
    eigenvalues, vectors = torch.linalg.eigh(matrix)
    least = float(eigenvalues[0])
    if least >= -_TOLERANCE:
        return matrix, []
    if not repair:
        raise InputError(
            f"the correlation matrix is not positive semidefinite: its least eigenvalue is {least:.4g}. "
            "Correct it, or set model.repair_correlation=true to raise its negative eigenvalues to zero"
        )
    clipped = (vectors * eigenvalues.clamp(min=0)) @ vectors.T
    scale = clipped.diagonal().rsqrt()
    repaired = (scale[:, None] * clipped * scale).clamp(-1, 1).fill_diagonal_(1)
    change = float((repaired - matrix).abs().max())
    return repaired, [
        f"The correlation matrix was repaired: its least eigenvalue was {least:.4g}, "
        f"and no entry moved by more than {change:.3g}."
    ]


def square_root(matrices: Tensor) -> Tensor:
    """A with A A' = `matrices` [..., assets, assets], which may be singular.

    Columns are principal components, largest first, so the best Sobol dimensions carry most variance.
    """
    eigenvalues, vectors = torch.linalg.eigh(matrices)
    # Rounding leaves 1e-16 in place of zero, whose root would separate perfectly correlated assets.
    eigenvalues = torch.where(eigenvalues > 1e-13 * eigenvalues[..., -1:], eigenvalues, 0)
    return (vectors * eigenvalues.sqrt().unsqueeze(-2)).flip(-1)


def root_among(correlation: Tensor, assets: Sequence[int], device: torch.device) -> Tensor | None:
    """The square root of some assets' correlation, or None where they are independent."""
    matrix = correlation[list(assets)][:, list(assets)]
    return None if int(matrix.count_nonzero()) == len(matrix) else square_root(matrix).to(device)


def _checked_entries(value: Any, symbols: Sequence[str]) -> Tensor:
    size = len(symbols)
    try:
        matrix = np.array(value, dtype=float).reshape(np.shape(value))
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (size, size):
        raise InputError(f"correlation must be one number or a {size} x {size} matrix, a row for each symbol")
    faults = {
        "must lie between -1 and 1": ~(np.abs(matrix) <= 1 + _TOLERANCE),
        "must be 1": np.diag(np.abs(matrix.diagonal() - 1) > _TOLERANCE),
        "must equal its mirror image across the diagonal": np.abs(matrix - matrix.T) > _TOLERANCE,
    }
    for rule, broken in faults.items():
        for row, column in np.argwhere(broken)[:1]:
            pair = f"{symbols[row]!r} with {symbols[column]!r}"
            raise InputError(f"the correlation of {pair} is {matrix[row, column]:g}, but it {rule}")
    return torch.from_numpy((matrix + matrix.T) / 2).clamp(-1, 1).fill_diagonal_(1)
