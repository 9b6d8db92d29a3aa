"""A VAR(p) in levels with exactly m - r unit roots, as Y(B) (I - U B) for a stable Y.

U is the orthogonal projector on the complement of the r cointegrating vectors. The product has p
lags, and not p + 1, if Y's last lag has Y_p U = 0. In an orthonormal basis Q whose first r columns
span those vectors, that says that the last m - r columns of Q' Y_p Q are zero.

The *packed* form (..., p, m, m) holds the lags Q' Y Q. In the top r rows of those zero columns it
holds the *tilt* T, which sets the basis by Cayley's formula:

    Q = (I - S)^-1 (I + S),      S = [[0, -T], [T', 0]].

Every subspace has a tilt whose singular values are at most 1, and every tilt gives a subspace.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._systems.algebra import Value, algebra_of, cayley
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.likelihood import solve
from torchvarma._systems.polynomials import multiply


def stable_mask(order: int, dim: int, rank: int) -> Tensor:
    """Where the packed form holds the stable lags. It is on the CPU."""
    mask = torch.ones(order, dim, dim, dtype=torch.bool, device="cpu")
    mask[-1, :, rank:] = False
    return mask


def pack(lags: Value, tilt: Value) -> Value:
    """From Q' Y Q, whose last columns of the last lag are dropped, and T."""
    ops = algebra_of(lags)
    *batch, rank, trends = tilt.shape
    columns = ops.concatenate([tilt, ops.zeros(*batch, trends, trends)], -2)
    last = ops.concatenate([lags[..., -1, :, :rank], columns], -1)
    return ops.concatenate([lags[..., :-1, :, :], last[..., None, :, :]], -3)


def tilt_in(packed: Value, rank: int) -> Value:
    """T, (..., r, m - r)."""
    return packed[..., -1, :rank, rank:]


def unpack(packed: Value, rank: int) -> tuple[Value, Value]:
    """Q' Y Q, and T."""
    tilt = tilt_in(packed, rank)
    return pack(packed, algebra_of(packed).zeros(*tilt.shape)), tilt


def basis(tilt: Value) -> Value:
    """Q."""
    ops = algebra_of(tilt)
    *batch, rank, trends = tilt.shape
    top = ops.concatenate([ops.zeros(*batch, rank, rank), tilt], -1)
    upper = ops.concatenate([top, ops.zeros(*batch, trends, rank + trends)], -2)
    return cayley(ops, upper - upper.mT)


def tilt_of(vectors: Tensor) -> Tensor:
    """T, from any basis (..., m, r) of the cointegrating vectors.

    Q's first r columns are [2 C - I; 2 T' C], with C = (I + T T')^-1. So they are that orthonormal
    basis whose top block is symmetric and positive semidefinite.
    """
    rank = vectors.shape[-1]
    columns = torch.linalg.qr(vectors.cpu().double())[0]
    left, _, right = torch.linalg.svd(columns[..., :rank, :])
    columns = columns @ (left @ right).mT
    top = columns[..., :rank, :]
    bottom = columns[..., rank:, :]
    return solve(eye_like(top) + top, bottom.mT).to(vectors)


class Factored(NamedTuple):
    stable: Value
    """Y."""
    projector: Value
    """U."""

    @classmethod
    def of(cls, packed: Value, rank: int) -> "Factored":
        return cls.rotating(*unpack(packed, rank))

    @classmethod
    def rotating(cls, lags: Value, tilt: Value) -> "Factored":
        """From Q' Y Q and T."""
        q = basis(tilt)
        trends = q[..., tilt.shape[-2] :]
        return cls(q[..., None, :, :] @ lags @ q.mT[..., None, :, :], trends @ trends.mT)

    def __mul__(self, ratio: Value) -> "Factored":
        """In other units: both factors times scale[i] / scale[j], which is (..., 1, m, m)."""
        return Factored(self.stable * ratio, self.projector * ratio[..., 0, :, :])

    @classmethod
    def dividing(cls, ar: Tensor, projector: Tensor) -> "Factored":
        """From the lags in levels, by long division: Y_k = A_k + Y_(k-1) U, with Y_0 = -I."""
        quotients = [-eye_like(ar)]
        for lag in ar.unbind(-3):
            quotients.append(lag + quotients[-1] @ projector)
        return cls(torch.stack(quotients[1:], -3), projector)

    @property
    def in_levels(self) -> Tensor:
        return multiply(self.stable, self.projector.unsqueeze(-3))[..., :-1, :, :]


def long_run(ar: Tensor) -> Tensor:
    """Pi = alpha beta', the coefficient of y[t-1] in the equation for y[t] - y[t-1]."""
    return ar.sum(-3) - eye_like(ar)


def packed_from_levels(ar: Tensor, rank: int) -> Tensor:
    """The cointegrating vectors are taken as the first r right singular vectors of Pi."""
    rows = torch.linalg.svd(long_run(ar).cpu().double())[2]
    tilt = tilt_of(rows.mT[..., :rank]).to(ar)
    q = basis(tilt)
    stable = Factored.dividing(ar, q[..., rank:] @ q[..., rank:].mT).stable
    return pack(q.mT.unsqueeze(-3) @ stable @ q.unsqueeze(-3), tilt)


def normalised_vectors(projector: Tensor, rank: int) -> Tensor:
    """beta (..., m, r), with the identity on top. The rows of I - U span the same space."""
    rows = (eye_like(projector) - projector)[..., :rank, :]
    return solve(rows[..., :rank], rows).mT


class ReducedRank(NamedTuple):
    correlations: Tensor
    """Squared, and falling; NaN if the columns are collinear."""
    vectors: Tensor
    """(..., m, m): a column for each."""


def reduced_rank(moments: Tensor, dim: int, levels: int | None = None) -> ReducedRank:
    """The canonical correlations of changes with earlier levels, given the rest (Johansen 1991).

    `moments` is X'X for the columns X = [other columns, y[t-1], y[t] - y[t-1]]. The last two
    block columns of its Cholesky factor are that factor for the residuals, [[A, 0], [B, C]]. The
    correlations are the singular values of D^-1 B, where D D' = B B' + C C'.
    `levels` counts the middle columns, if a constant is among them.
    """
    levels = levels or dim
    wide = moments.cpu().double()
    wide = wide * (1 + 1e-14 * eye_like(wide)) + 1e-300 * eye_like(wide)
    factor, failed = torch.linalg.cholesky_ex(wide)
    of_levels = factor[..., -levels - dim : -dim, -levels - dim : -dim]
    changes = factor[..., -dim:, -levels - dim :]
    spread = torch.linalg.cholesky_ex(changes @ changes.mT)[0]
    whitened = torch.linalg.solve_triangular(spread, changes[..., :levels], upper=False)
    _, sizes, right = torch.linalg.svd(whitened.nan_to_num(0, 0, 0), full_matrices=False)
    vectors = torch.linalg.solve_triangular(of_levels.mT, right.mT, upper=True)
    unexplained = factor.diagonal(dim1=-2, dim2=-1).square() / wide.diagonal(dim1=-2, dim2=-1)
    is_regular = (failed == 0) & (unexplained > 1e-12).all(-1)
    sizes = torch.where(is_regular[..., None], sizes, torch.nan)
    return ReducedRank(sizes.square().to(moments), vectors.nan_to_num(0, 0, 0).to(moments))
