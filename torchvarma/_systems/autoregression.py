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

from torchvarma._padding import fill_padding
from torchvarma._systems.algebra import TorchAlgebra
from torchvarma._systems.doubling import companion, eye_like, level_limit
from torchvarma._systems.likelihood import LOG_2PI
from torchvarma._systems.stationary import Solver


class Gaps(NamedTuple):
    """The missing cells of each sequence, (..., k)."""

    row: Tensor
    column: Tensor
    real: Tensor
    """False for entries that only pad a sequence with fewer than k."""

    @classmethod
    def find(cls, missing: Tensor, most: int) -> "Gaps":
        flat = missing.flatten(-2)
        cells = flat.to(torch.int8).argsort(dim=-1, descending=True, stable=True)[..., :most]
        return cls(cells // missing.shape[-1], cells % missing.shape[-1], flat.gather(-1, cells))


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
    order, steps = ar.shape[-3], x.shape[-2]
    errors, matrices = x[..., order:, :], ar.unbind(-3)
    for lag in lags:
        errors = errors - x[..., order - lag : steps - lag, :] @ matrices[lag - 1].mT
    return errors


def _log_det(factor: Tensor) -> Tensor:
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def _take(values: Tensor, index: Tensor) -> Tensor:
    """values[..., index, :], with the leading axes broadcast."""
    return values.take_along_dim(index[(None,) * (values.dim() - index.dim() - 1)][..., None], -2)


def _integrate_gaps(
    gaps: Gaps, errors: Tensor, taps: Tensor, head: Tensor, head_root: Tensor, count: int | Tensor
) -> Tensor:
    """log|Q_k| - b' Q_k^-1 b, from the errors, the head and the taps [I, -A], all whitened."""
    ops, dim, size = TorchAlgebra(errors), errors.shape[-1], gaps.row.shape[-1]
    order = taps.shape[-1] // dim - 1
    lag = torch.arange(order + 1, device=errors.device)
    # A missing cell enters the errors of its own row and of the p after it.
    rows = gaps.row.unsqueeze(-1) + lag
    end = count if isinstance(count, int) else count[..., None, None]
    counted = (rows >= order) & (rows < end) & gaps.real.unsqueeze(-1)
    tap = lag * dim + gaps.column.unsqueeze(-1)
    touched = _take(errors, (rows - order).clamp(0, errors.shape[-2] - 1).flatten(-2))
    pulls = (touched * _take(taps.mT, tap.flatten(-2))).sum(-1).unflatten(-1, (size, -1))
    slope = torch.where(counted, pulls, 0).sum(-1, keepdim=True)

    other_lag = rows.unsqueeze(-2) - gaps.row[..., None, :, None]
    shared = counted.unsqueeze(-2) & (other_lag >= 0) & (other_lag <= order)
    shared = shared & gaps.real[..., None, :, None]
    entry = tap.unsqueeze(-2) * taps.shape[-1] + other_lag * dim + gaps.column[..., None, :, None]
    products = pad((taps.mT @ taps).flatten(-2), (0, 1)).unsqueeze(-1)
    entry = torch.where(shared, entry, taps.shape[-1] ** 2)
    block = _take(products, entry.flatten(-3)).squeeze(-1).unflatten(-1, (size, size, -1)).sum(-1)

    # The gaps are in time order, so those in the first p rows come first.
    early = min(size, order * dim)
    place = (order - 1 - gaps.row[..., None, :early]) * dim + gaps.column[..., None, :early]
    cell = torch.arange(order * dim, device=errors.device)[:, None]
    pulses = ops.solve_lower(
        head_root, ((place == cell) & gaps.real[..., None, :early]).to(errors.dtype)
    )
    slope = slope + pad(pulses.mT @ head, (0, 0, 0, size - early))
    block = block + pad(pulses.mT @ pulses, (0, size - early, 0, size - early))

    root = ops.cholesky(block + torch.diag_embed((~gaps.real).to(block.dtype)))
    return _log_det(root) - ops.solve_lower(root, slope).square().sum((-2, -1))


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
    ops, (order, dim) = TorchAlgebra(x), ar.shape[-3:-1]
    root, head_root = ops.cholesky(cov), ops.cholesky(head_covariance(ar, cov, solver))
    whiten = ops.solve_lower(root, eye_like(root))
    errors = fill_padding(residuals(x, ar, lags) @ whiten.mT, count - order, 0)
    head = ops.solve_lower(head_root, x[..., :order, :].flip(-2).flatten(-2).unsqueeze(-1))
    deviance = (count - order) * _log_det(root) + _log_det(head_root)
    deviance = deviance + errors.square().sum((-2, -1)) + head.square().sum((-2, -1))
    cells = count * dim
    if gaps is not None:
        taps = ops.join([whiten, -whiten @ ar.transpose(-3, -2).flatten(-2)])
        deviance = deviance + _integrate_gaps(gaps, errors, taps, head, head_root, count)
        cells = cells - gaps.real.sum(-1)
    return -(deviance + cells * deviance.new_full((), LOG_2PI)) / 2
