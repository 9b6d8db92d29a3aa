"""The Hessian of a VAR's exact log-likelihood in A = [A1 ... Ap] and cov, in closed form.

The likelihood is a regression's, for the rows after the first p, times the density of that head.
Changes of A and cov have a leading axis of k directions, and then the models'.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._systems.autoregression import head_covariance, top_row_companion
from torchvarma._systems.doubling import eye_like, level_limit
from torchvarma._systems.noise import precision_matrix
from torchvarma._systems.stationary import Solver


class Moments(NamedTuple):
    products: Tensor
    """The sum of z z' over the rows, for z = (x[t], ..., x[t-p])."""
    rows: Tensor


def conditional_products(
    moments: Moments, row: Tensor, cov: Tensor, row_change: Tensor, cov_change: Tensor
) -> tuple[Tensor, Tensor]:
    """The changes in the regression's gradients for A and for cov; the second is not symmetrised.

    With errors E, lagged rows X and W = cov^-1, those gradients are W E'X and (W E'E W - n W) / 2.
    """
    dim = cov.shape[-1]
    weight = precision_matrix(cov)
    taps = torch.cat([eye_like(cov).expand_as(cov), -row], -1)
    errors_by_all = taps @ moments.products
    cross = errors_by_all[..., dim:]
    squares = errors_by_all @ taps.mT
    weighted = weight @ cov_change @ weight
    by_row = -weighted @ cross - weight @ row_change @ moments.products[..., dim:, dim:]
    by_cov = weighted @ (moments.rows[:, None, None] / 2 * eye_like(cov) - squares @ weight)
    return by_row, by_cov - weight @ row_change @ (weight @ cross).mT


def _toeplitz_places(order: int, dim: int, device: torch.device) -> Tensor:
    """Where each entry of a symmetric block Toeplitz matrix is in its flattened first block row."""
    cell = torch.arange(order * dim, device=device)
    upper = torch.minimum(cell[:, None], cell)
    right = torch.maximum(cell[:, None], cell)
    return (upper % dim * order * dim + right - upper // dim * dim).flatten()


def _pairs(left: Tensor, right: Tensor) -> Tensor:
    """(models, k, k): the inner products of two lists of k matrices."""
    return left.flatten(2).transpose(0, 1) @ right.flatten(2).permute(1, 2, 0)


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    if matrix.shape[-1] < 128:
        return torch.linalg.solve_ex(matrix, right)[0]
    # With MKL, a batch of large LU factors is wrong once torch's threads have been reset.
    return torch.stack([torch.linalg.solve_ex(a, b)[0] for a, b in zip(matrix, right, strict=True)])


def head_hessian(
    head: Tensor, ar: Tensor, cov: Tensor, row_change: Tensor, cov_change: Tensor, solver: Solver
) -> Tensor:
    """(models, k, k), for heads (models, sequences, p m) that begin with their last row.

    The head's covariance solves G = F G F' + Q, and the gradient of its log-density for G is S. So
    the Hessian along a and b is <dG_a, dS_b> + <S, d2G_ab>. The second term is <M, d2(F G F')_ab>
    with G's own second change left out, where M = F' M F + S.
    """
    order, dim = ar.shape[-3:-1]
    sequences = head.shape[1]
    size = order * dim
    transition = top_row_companion(ar)
    row = transition[:, :dim]
    spread = head_covariance(ar, cov, solver)
    places = _toeplitz_places(order, dim, ar.device)

    def toeplitz(first_row: Tensor) -> Tensor:
        return first_row.index_select(-1, places).unflatten(-1, (size, size))

    # Each dG is block Toeplitz, so the Yule-Walker equations give its first block row.
    units = eye_like(cov, dim * size)
    images = (row @ toeplitz(units).unsqueeze(1) @ transition.mT).flatten(2).permute(1, 2, 0)
    source = row_change @ (spread @ transition.mT)
    source = source + pad(row @ spread @ row_change.mT + cov_change, (0, size - dim))
    first_rows = (
        _solve(units - images, source.flatten(2).permute(1, 2, 0)).permute(2, 0, 1).contiguous()
    )
    change = toeplitz(first_rows)

    weight = precision_matrix(spread)
    squares = weight @ head.mT @ head @ weight
    slope_change = (weight @ change @ (sequences / 2 * weight - squares)).flatten(2)
    hessian = _pairs(first_rows, torch.zeros_like(first_rows).index_add_(2, places, slope_change))

    adjoint = solver(transition.mT, (squares - sequences * weight) / 2, level_limit(cov.dtype))[0]
    moved = (
        2 * (adjoint[:, :dim] @ transition) @ change + adjoint[:, :dim, :dim] @ row_change @ spread
    )
    second = _pairs(row_change, moved)
    return hessian + second + second.mT
