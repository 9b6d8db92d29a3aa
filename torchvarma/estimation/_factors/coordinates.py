"""The vector that a search moves, and a guess at the inverse Hessian in it.

The guess is the information that the data would hold if the factors were observed, so that a first
step is much like one of EM. EM crawls where the factors and all loadings must move together. So the
factors' covariance and mean are coordinates too, although the loadings and the series' means could
stand for them (the parameter expansion of Liu, Rubin and Wu 1998).

A noise variance is the floor plus a square, so one that runs to the floor is at a regular maximum.
The autoregressive lags move freely: a stationary start makes the boundary a barrier. The MA lags
have no such barrier, and go through a map.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma import functional as F
from torchvarma._arrays import Values
from torchvarma._bijections.limits import limits_for
from torchvarma._systems.algebra import TorchAlgebra
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.idiosyncratic import as_lags
from torchvarma._systems.noise import precision_matrix
from torchvarma.estimation._factors.problem import NOISE_FLOOR, FactorCoefficients, FactorProblem
from torchvarma.parametrizations import VQ
from torchvarma.parametrizations._units import lower_factor

_LEAST_STEP_VARIANCE = 0.01
"""A series with less noise than this pins the factors, which then move along with its loadings."""

_MA_MAP = VQ()


class Blocks(NamedTuple):
    """The parts of a vector. Each leads with the searches."""

    loadings: Tensor
    noise_root: Tensor
    noise_ar: Tensor
    mean: Tensor
    factor_mean: Tensor
    ar: Tensor
    raw_ma: Tensor
    raw_factor: Tensor

    @classmethod
    def of(cls, problem: FactorProblem, points: Tensor) -> "Blocks":
        m = problem.dim
        k = problem.factors
        means = [(m * problem.has_mean,), (k * problem.has_mean,)]
        own = [(m, k), (m,), (problem.noise_lags, m)]
        shapes = [*own, *means, (problem.p, k, k), (problem.q, k, k), (k, k)]
        parts = points.split([math.prod(shape) for shape in shapes], -1)
        return cls(*(x.reshape(len(x), *shape) for x, shape in zip(parts, shapes, strict=True)))

    def flat(self) -> Tensor:
        return torch.cat([part.flatten(1) for part in self], 1)


def with_unit_shocks(at: FactorCoefficients) -> FactorCoefficients:
    ops = TorchAlgebra(at.cov)
    return at.in_basis(ops.solve_lower(ops.cholesky(at.cov), eye_like(at.cov)))


def as_points(problem: FactorProblem, at: FactorCoefficients) -> Tensor:
    """For coefficients `with_unit_shocks`."""
    mean = at.mean if problem.has_mean else at.mean[:, :0]
    raw_ma = _MA_MAP._enter(-at.ma, limits_for(at.ma.dtype), 1e-4)[0] if problem.q else at.ma
    return Blocks(
        loadings=at.loadings,
        noise_root=(at.noise_variance - NOISE_FLOOR).clamp(min=0).sqrt(),
        noise_ar=at.noise_ar,
        mean=mean,
        factor_mean=mean.new_zeros(len(mean), problem.factors * problem.has_mean),
        ar=at.ar,
        raw_ma=raw_ma,
        raw_factor=torch.zeros_like(at.cov),
    ).flat()


def as_coefficients(problem: FactorProblem, points: Tensor) -> FactorCoefficients:
    blocks = Blocks.of(problem, points)
    variance = NOISE_FLOOR + blocks.noise_root.square()
    if problem.has_mean:
        mean = blocks.mean + (blocks.loadings @ blocks.factor_mean.unsqueeze(-1)).squeeze(-1)
    else:
        mean = torch.zeros_like(variance)
    factor = lower_factor(blocks.raw_factor)
    ma = -_MA_MAP(blocks.raw_ma) if problem.q else blocks.raw_ma
    return FactorCoefficients(
        blocks.loadings, variance, blocks.noise_ar, mean, blocks.ar, ma, factor @ factor.mT
    )


def _stacked_covariance(ar: Tensor, ma: Tensor | None, cov: Tensor, rows: int) -> Tensor:
    """(..., rows, rows, k, k): Cov(f[t - i], f[t - j])."""
    by_lag = F.autocovariance(ar, ma, cov, max(rows - 1, 0))
    both = torch.cat([by_lag[..., 1:, :, :].flip(-3).mT, by_lag], -3)
    row = torch.arange(rows, device=cov.device)
    return both[..., row - row[:, None] + rows - 1, :, :]


def _inverse(matrix: Tensor) -> Tensor:
    """Of a covariance, with a ridge that bounds the step where the data tells no direction."""
    return precision_matrix(matrix + 1e-8 * matrix.diagonal(dim1=-2, dim2=-1).diag_embed())


class CompleteInformation(NamedTuple):
    """The inverse of that information, block by block, as a `quasi_newton.Preconditioner`."""

    problem: FactorProblem
    loadings: Tensor
    """(searches, m, k, k)."""
    noise_ar: Tensor
    """(searches, m, L, L)."""
    factor_mean: Tensor
    """(searches, k, k), or empty."""
    ar: Tensor
    """(searches, p k, p k), which is the same for each equation."""
    diagonal: Tensor
    """A factor on each coordinate, after those matrices."""

    @classmethod
    def at(cls, problem: FactorProblem, at: FactorCoefficients) -> "CompleteInformation":
        """For coefficients `with_unit_shocks`."""
        lags = problem.noise_lags
        counts = problem.counts
        rows = problem.rows
        taps = torch.nn.functional.pad(-at.noise_ar, (0, 0, 1, 0), value=1)
        filtered = torch.einsum(
            "bji,bli,bjlxy->bixy", taps, taps, _stacked_covariance(at.ar, at.ma, at.cov, lags + 1)
        )
        own = _stacked_covariance(as_lags(at.noise_ar), None, eye_like(taps, 1), lags)[..., 0, 0]
        lagged = _stacked_covariance(at.ar, at.ma, at.cov, problem.p)
        level = eye_like(at.cov) - at.ar.sum(1)
        kept = slice(problem.factors * problem.has_mean)

        variance = at.noise_variance.clamp(min=_LEAST_STEP_VARIANCE * taps.square().sum(1) ** -4)
        blocks = Blocks.of(problem, as_points(problem, at))
        diagonal = Blocks(*(torch.full_like(part, 1 / rows) for part in blocks))._replace(
            loadings=(variance / counts).unsqueeze(-1).expand_as(at.loadings),
            noise_root=variance / (2 * counts),
            noise_ar=(1 / counts).expand_as(at.noise_ar),
            mean=(variance / (counts * taps.sum(1).square() + 1))[:, : blocks.mean.shape[1]],
        )
        return cls(
            problem=problem,
            loadings=_inverse(filtered),
            noise_ar=_inverse(own) if lags else own,
            factor_mean=_inverse(level.mT @ level + eye_like(level) / rows)[:, kept, kept],
            ar=_inverse(lagged.transpose(2, 3).flatten(3).flatten(1, 2)) if problem.p else lagged,
            diagonal=diagonal.flat(),
        )

    def solve(self, gradient: Values) -> Values:
        blocks = Blocks.of(self.problem, torch.as_tensor(gradient))
        solved = blocks._replace(
            loadings=(self.loadings * blocks.loadings.unsqueeze(-2)).sum(-1),
            noise_ar=(self.noise_ar * blocks.noise_ar.mT.unsqueeze(-2)).sum(-1).mT,
            factor_mean=(self.factor_mean * blocks.factor_mean.unsqueeze(-2)).sum(-1),
        )
        if self.problem.p:
            by_equation = blocks.ar.transpose(1, 2).flatten(2) @ self.ar
            solved = solved._replace(
                ar=by_equation.unflatten(2, (self.problem.p, -1)).transpose(1, 2)
            )
        step = solved.flat() * self.diagonal
        return step if isinstance(gradient, Tensor) else step.numpy()

    def take(self, index: Values) -> "CompleteInformation":
        return CompleteInformation(self.problem, *(part[index] for part in self[1:]))
