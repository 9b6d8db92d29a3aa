"""The innovation covariance in the forms that likelihoods need, from itself or from its factor."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._runtime import is_eager, is_finite, known, peek
from torchvarma._systems.algebra import Value
from torchvarma._systems.doubling import eye_like

LOG_2PI = math.log(2 * math.pi)

SINGULAR = 1e14
"""A covariance with cov[i, i] cov^-1[i, i] above this is positive definite by rounding alone."""

ILL_CONDITIONED = 1e8
"""Past this, a likelihood computed from the covariance itself has lost half of its digits."""


class CovFactor(NamedTuple):
    """A covariance given by its Cholesky factor, as a tensor or a symbol of a tape."""

    factor: Value


class Noise(NamedTuple):
    cov: Tensor
    whiten: Tensor
    """The inverse of its Cholesky factor."""
    log_det: Tensor
    positive: Tensor

    @classmethod
    def from_covariance(cls, cov: Tensor) -> "Noise":
        return cls((cov + cov.mT) / 2, *whitener(cov))

    @classmethod
    def from_factor(cls, factor: Tensor) -> "Noise":
        """For a lower triangular factor with a positive diagonal, however ill conditioned."""
        whiten, log_det = _invert(factor)
        return cls(factor @ factor.mT, whiten, log_det, is_finite(log_det))


def invert_lower(factor: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, eye_like(factor), upper=False)


def _invert(factor: Tensor) -> tuple[Tensor, Tensor]:
    return invert_lower(factor), 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def whitening(cov: Tensor) -> Tensor:
    """chol(cov)^-1."""
    return invert_lower(torch.linalg.cholesky_ex((cov + cov.mT) / 2)[0])


def whitener(cov: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """chol(cov)^-1, log|cov|, and whether cov is positive definite."""
    chol, info = torch.linalg.cholesky_ex((cov + cov.mT) / 2)
    inverse, log_det = _invert(chol)
    inflations = inverse.detach().square() * cov.detach().diagonal(dim1=-2, dim2=-1)[..., None, :]
    return inverse, log_det, (info == 0) & (inflations.sum(-2).amax(-1) < SINGULAR)


def precision_matrix(cov: Tensor) -> Tensor:
    """The inverse of a positive definite matrix, with no host wait."""
    whiten = whitening(cov)
    return whiten.mT @ whiten


def solve_definite(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix^-1 right for a positive definite matrix, with no host wait."""
    factor = torch.linalg.cholesky_ex(matrix)[0]
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)


def inflation(factor: Tensor) -> Tensor:
    """The largest cov[i, i] cov^-1[i, i]: the condition number, with the units taken out."""
    factor = factor.detach()
    unit = factor / torch.linalg.vector_norm(factor, dim=-1, keepdim=True)
    return invert_lower(unit).square().sum(-2).amax(-1)


def is_well_conditioned(factor: Tensor, *, wait: bool) -> bool:
    """False also where the values cannot be read now."""
    values = peek(factor, wait=wait)
    if values is None:
        return False
    if values.is_cpu and is_eager(factor):
        # A bound in a few cheap operations, which most factors pass. The correlation matrix has
        # eigenvalues that sum to m, so the largest of their inverses is under e / its determinant.
        rows = values.numpy(force=True)
        with np.errstate(all="ignore"):
            shares = rows.diagonal(0, -2, -1) ** 2 / (rows * rows).sum(-1)
        if (shares.prod(-1) > 3 / ILL_CONDITIONED).all():
            return True
    return bool(known(inflation(factor) < ILL_CONDITIONED, wait=wait))


def positive_product(factor: Tensor) -> Tensor:
    """factor factor', with its diagonal raised by 1e-13 if it would be singular to rounding."""
    cov = factor @ factor.mT
    floor = max(1e-13, 100 * torch.finfo(factor.dtype).eps)
    singular = ~(inflation(factor) < 1 / floor)
    return cov + cov * eye_like(cov) * floor * singular[..., None, None]


def smooth_root(cov: Tensor, floor: Tensor) -> Tensor:
    """Of a covariance that may be singular, exact to 1e-13 of `floor` where rounding allows."""
    diagonal = torch.diag_embed(cov.diagonal(dim1=-2, dim2=-1).abs() + floor)
    eps = torch.finfo(cov.dtype).eps
    failed = torch.linalg.cholesky_ex((cov + 500 * eps * diagonal).detach())[1] != 0
    ridge = torch.where(failed[..., None, None], eps ** (1 / 3) * diagonal, 500 * eps * diagonal)
    return torch.linalg.cholesky_ex(cov + ridge)[0]
