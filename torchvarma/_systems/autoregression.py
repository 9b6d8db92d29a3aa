"""The exact likelihood of a pure VAR, with or without gaps, and with no filter.

The first p rows have the stationary covariance G, and each later row is a regression on the p
before it. So -2 log L = c + x'Qx for the stacked data x, where Q is banded. Let the k missing cells
be zero in x, let b be their entries of Qx, and Q_k their block of Q. Integrating them out gives

    -2 log L = c - k log 2 pi + x'Qx - b' Q_k^-1 b + log|Q_k|.

The cost is one Lyapunov equation, one pass over the data and one Cholesky factor of order k. A
Kalman filter would instead update a covariance of order p m for every cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._padding import fill_padding, take_rows
from torchvarma._systems.algebra import TorchAlgebra
from torchvarma._systems.doubling import companion, eye_like, level_limit
from torchvarma._systems.noise import LOG_2PI
from torchvarma._systems.stationary import Solver


class Gaps(NamedTuple):
    """The missing cells of each sequence, (..., k)."""

    row: Tensor
    column: Tensor
    real: Tensor
    """False for entries that only pad a sequence with fewer than k."""
    band: int
    """No p + 1 rows in a run have more missing cells than this."""

    @classmethod
    def find(cls, missing: Tensor, most: int, band: int) -> "Gaps":
        """The first `most` cells of each sequence that are True in `missing` (..., T, m)."""
        running = missing.flatten(-2).cumsum(-1)
        wanted = torch.arange(1, most + 1, device=missing.device).expand(*running.shape[:-1], -1)
        cells = torch.searchsorted(running, wanted.contiguous()).clamp(max=running.shape[-1] - 1)
        dim = missing.shape[-1]
        return cls(cells // dim, cells % dim, wanted <= running[..., -1:], min(band, most))


def as_row(lags: Tensor) -> Tensor:
    """From (..., p, m, m) to [A1 ... Ap], (..., m, p m)."""
    return lags.transpose(-3, -2).flatten(-2)


def as_lags(row: Tensor, order: int) -> Tensor:
    """The inverse of `as_row`."""
    return row.reshape(*row.shape[:-1], order, row.shape[-2]).transpose(-3, -2)


def top_row_companion(ar: Tensor) -> Tensor:
    """The transition of (x[t], ..., x[t-p+1]), whose first block row is [A1 ... Ap]."""
    return companion(ar.mT.flatten(-3, -2)).mT


def head_covariance(ar: Tensor, cov: Tensor, solver: Solver) -> Tensor:
    """G = Var(x[p-1], ..., x[0]); NaN if `ar` is not stable."""
    extra = (ar.shape[-3] - 1) * ar.shape[-1]
    source = pad(cov, (0, extra, 0, extra))
    found, stable = solver(top_row_companion(ar), source, level_limit(cov.dtype))
    return torch.where(stable[..., None, None], found, torch.nan)


def residuals(x: Tensor, ar: Tensor, lags: Sequence[int]) -> Tensor:
    """Of rows p and later. `lags`, from 1, are those whose coefficients may not be zero."""
    order = ar.shape[-3]
    steps = x.shape[-2]
    errors = x[..., order:, :]
    matrices = ar.unbind(-3)
    for lag in lags:
        errors = errors - x[..., order - lag : steps - lag, :] @ matrices[lag - 1].mT
    return errors


def _log_det(factor: Tensor) -> Tensor:
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def _take(values: Tensor, index: Tensor) -> Tensor:
    """values[..., index, :], with the leading axes broadcast."""
    return take_rows(values, index.unsqueeze(-1))


class _Whitened(NamedTuple):
    errors: Tensor
    """Of rows p and later."""
    head: Tensor
    """The first p rows, newest first, as a column."""
    whiten: Tensor
    head_root: Tensor
    log_det: Tensor
    """Of the covariance of all rows."""


def _whiten(
    x: Tensor, ar: Tensor, cov: Tensor, count: int | Tensor, lags: Sequence[int], solver: Solver
) -> _Whitened:
    ops = TorchAlgebra(x)
    order = ar.shape[-3]
    root = ops.cholesky(cov)
    head_root = ops.cholesky(head_covariance(ar, cov, solver))
    whiten = ops.solve_lower(root, eye_like(root))
    return _Whitened(
        errors=fill_padding(residuals(x, ar, lags) @ whiten.mT, count - order, 0),
        head=ops.solve_lower(head_root, x[..., :order, :].flip(-2).flatten(-2).unsqueeze(-1)),
        whiten=whiten,
        head_root=head_root,
        log_det=(count - order) * _log_det(root) + _log_det(head_root),
    )


def _from_band(band: Tensor) -> Tensor:
    """The symmetric matrix whose entry (i, i + d) is band[i, d]."""
    size, width = band.shape[-2:]
    # Rows of length size + width, read back one shorter, each slide one place to the right.
    slid = pad(band, (0, size)).flatten(-2)[..., :-size].unflatten(-1, (size, size + width - 1))
    return slid[..., :size] + slid[..., :size].triu(1).mT


def _gap_equations(
    gaps: Gaps, found: _Whitened, ar: Tensor, count: int | Tensor
) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of Q_k, and its inverse times b."""
    ops = TorchAlgebra(found.errors)
    order, dim = ar.shape[-3:-1]
    size = gaps.row.shape[-1]
    taps = ops.join([found.whiten, -found.whiten @ as_row(ar)])
    width = taps.shape[-1]

    # A missing cell enters the errors of its own row and of the p after it, through these taps.
    lag = torch.arange(order + 1, device=ar.device)
    rows = gaps.row.unsqueeze(-1) + lag
    end = count if isinstance(count, int) else count[..., None, None]
    counted = (rows >= order) & (rows < end) & gaps.real.unsqueeze(-1)
    tap = lag * dim + gaps.column.unsqueeze(-1)
    touched = _take(found.errors, (rows - order).clamp(0, found.errors.shape[-2] - 1).flatten(-2))
    pulls = (touched * _take(taps.mT, tap.flatten(-2))).sum(-1).unflatten(-1, (size, -1))
    slope = torch.where(counted, pulls, 0).sum(-1, keepdim=True)

    # Two cells are coupled by the errors that both enter. Axes are (cell, cell after it, lag).
    other_row, other_column, other_real = (
        pad(each, (0, gaps.band - 1)).unfold(-1, gaps.band, 1).unsqueeze(-1)
        for each in (gaps.row, gaps.column, gaps.real)
    )
    other_lag = rows.unsqueeze(-2) - other_row
    shared = counted.unsqueeze(-2) & (other_lag >= 0) & other_real
    entry = torch.where(
        shared, tap.unsqueeze(-2) * width + other_lag * dim + other_column, width**2
    )
    products = pad((taps.mT @ taps).flatten(-2), (0, 1)).unsqueeze(-1)
    terms = _take(products, entry.flatten(-3)).squeeze(-1).unflatten(-1, (size, gaps.band, -1))
    block = _from_band(terms.sum(-1))

    # The gaps are in time order, so those in the first p rows come first.
    early = gaps.band
    place = (order - 1 - gaps.row[..., None, :early]) * dim + gaps.column[..., None, :early]
    cell = torch.arange(order * dim, device=ar.device)[:, None]
    pulses = ((place == cell) & gaps.real[..., None, :early]).to(ar.dtype)
    pulses = ops.solve_lower(found.head_root, pulses)
    slope = slope + pad(pulses.mT @ found.head, (0, 0, 0, size - early))
    block = block + pad(pulses.mT @ pulses, (0, size - early, 0, size - early))

    root = ops.cholesky(block + torch.diag_embed((~gaps.real).to(block.dtype)))
    return root, ops.solve_lower(root, slope)


def exact(
    x: Tensor,
    ar: Tensor,
    cov: Tensor,
    count: int | Tensor,
    lags: Sequence[int],
    gaps: Gaps | None,
    solver: Solver,
) -> Tensor:
    """The log-density of the first `count` rows, which must be over p. NaN if `ar` is not stable.

    The cells listed in `gaps` are integrated out, and must hold finite numbers.
    """
    found = _whiten(x, ar, cov, count, lags, solver)
    squares = found.errors.square().sum((-2, -1)) + found.head.square().sum((-2, -1))
    deviance = found.log_det + squares
    cells = count * ar.shape[-1]
    if gaps is not None:
        root, explained = _gap_equations(gaps, found, ar, count)
        deviance = deviance + _log_det(root) - explained.square().sum((-2, -1))
        cells = cells - gaps.real.sum(-1)
    return -(deviance + cells * deviance.new_full((), LOG_2PI)) / 2


def gap_corrections(
    x: Tensor,
    ar: Tensor,
    cov: Tensor,
    count: int | Tensor,
    lags: Sequence[int],
    gaps: Gaps,
    solver: Solver,
) -> Tensor:
    """What to add to x so that its gaps hold their expectations: -Q_k^-1 b, and zero elsewhere."""
    root, explained = _gap_equations(gaps, _whiten(x, ar, cov, count, lags, solver), ar, count)
    moves = -torch.linalg.solve_triangular(root.mT, explained, upper=True).squeeze(-1)
    cells = gaps.row * x.shape[-1] + gaps.column
    return torch.zeros_like(x).flatten(-2).scatter_add(-1, cells, moves).reshape(x.shape)
