"""The linear estimators of a restricted VAR (McElroy and Findley). They can be unstable."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvarma import functional as F
from torchvarma._checks import check_count, check_memory
from torchvarma._runtime import require, widen
from torchvarma._systems.autoregression import as_lags, as_row
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.noise import precision_matrix, whitener
from torchvarma._systems.stationary import is_stable
from torchvarma._warnings import ConvergenceWarning, warn
from torchvarma.data._table import as_table
from torchvarma.estimation._problem.restrictions import LinearRestriction, Subspace, as_subspace
from torchvarma.estimation._problem.screening import collinear_share, residual_shares
from torchvarma.functional._arguments import check_series, require_finite, result_dtype
from torchvarma.functional._sample import block_toeplitz, check_autocovariance

Restriction = Tensor | LinearRestriction | None

_TOLERANCE = 1e-11
_MOST_ROUNDS = 1000


class LinearEstimate(NamedTuple):
    """A VAR as the formulas give it, with no repair.

    Attributes:
        ar: `(..., p, m, m)`.
        cov: The forecast error variance; from data, it divides by the number of rows used.
        stable: Whether the radius is below 1.
        intercept: c in y[t] = c + sum_i ar[i] y[t-1-i] + e[t].
    """

    ar: Tensor
    cov: Tensor
    stable: Tensor
    intercept: Tensor


def _equation_inverses(gram: Tensor, mask: Tensor) -> Tensor:
    both = mask.unsqueeze(-1) & mask.unsqueeze(-2)
    # Not by LU: with MKL, a batch of those above size 150 is wrong once torch's threads are reset.
    return precision_matrix(torch.where(both, gram.unsqueeze(-3), eye_like(gram)))


def _improve_masked(
    gram: Tensor, cross: Tensor, weight: Tensor, mask: Tensor, blocks: Tensor, row: Tensor
) -> Tensor:
    """Conjugate gradients toward mask * (W (row R - cross)) = 0, never forming R (x) W.

    The preconditioner solves each equation alone, which is exact when W is diagonal. Since W is
    about to change, two more digits are enough.
    """

    def precondition(x: Tensor) -> Tensor:
        return (blocks @ x.unsqueeze(-1)).squeeze(-1) / weight.diagonal(dim1=-2, dim2=-1)[..., None]

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((-2, -1), keepdim=True)

    residual = mask * (weight @ (cross - row @ gram))
    direction = solved = precondition(residual)
    size = dot(residual, solved)
    enough = 1e-4 * size + 1e-28
    for _ in range(2 * int(mask.sum()) + 10):
        active = size > enough
        if not active.any():
            break
        moved = mask * (weight @ direction @ gram)
        step = torch.where(active, size, 0) / torch.where(active, dot(direction, moved), 1)
        row = row + step * direction
        residual = residual - step * moved
        solved = precondition(residual)
        size, before = dot(residual, solved), torch.where(active, size, 1)
        direction = solved + size / before * direction
    return row


def _solve_general(
    gram: Tensor, cross: Tensor, weight: Tensor, basis: Tensor, offset: Tensor
) -> Tensor:
    """Proposition 2, with J as r matrices (..., r, m, m p)."""
    flat = basis.flatten(-2)
    moved = (weight.unsqueeze(-3) @ basis @ gram.unsqueeze(-3)).flatten(-2)
    right = flat @ (weight @ (cross - offset @ gram)).flatten(-2).unsqueeze(-1)
    psi = torch.linalg.inv_ex(flat @ moved.mT)[0] @ right
    return offset + (psi.unsqueeze(-1) * basis).sum(-3)


def _error_variance(moments: Tensor, row: Tensor) -> Tensor:
    dim = row.shape[-2]
    explained = row @ moments[..., dim:, :dim]
    return (
        moments[..., :dim, :dim]
        - explained
        - explained.mT
        + row @ moments[..., dim:, dim:] @ row.mT
    )


def _extrapolate(moments: Tensor, rows: list[Tensor]) -> Tensor:
    """Aitken's jump along three slowly converging estimates, where it lowers the determinant."""
    first = rows[1] - rows[0]
    second = rows[2] - rows[1]
    rate = ((first * second).sum((-2, -1)) / first.square().sum((-2, -1))).detach()
    rate = torch.where(rate > 0.5, rate.clamp(max=0.999), 0)[..., None, None]
    jumped = rows[2] + second * rate / (1 - rate)
    before, after = (whitener(_error_variance(moments, x))[1] for x in (rows[2], jumped))
    return torch.where((after < before + 1e-13)[..., None, None], jumped, rows[2])


def _restricted(moments: Tensor, space: Subspace, ratio: Tensor, cov: Tensor) -> Tensor:
    """Alternate between the coefficients and the variance that weights them, until they agree."""
    dim = cov.shape[-1]
    device = cov.device
    gram = moments[..., dim:, dim:]
    cross = moments[..., :dim, dim:]
    row = torch.zeros_like(cross)
    mask = as_row(torch.from_numpy(space.mask)).to(device)
    if space.basis is not None and space.offset is not None:
        basis, offset = (
            as_row(torch.from_numpy(x).unflatten(-1, space.mask.shape)).to(cov)
            for x in (space.basis.T, space.offset)
        )
        basis = basis / ratio.unsqueeze(-3)
        offset = offset / ratio
    else:
        blocks = _equation_inverses(gram, mask)
    change = cov.new_ones(())
    settled = cov.new_zeros((), dtype=torch.bool)
    recent: list[Tensor] = []
    for _ in range(_MOST_ROUNDS):
        if len(recent) == 4:
            row = _extrapolate(moments, recent[1:])
            recent = []
            cov, change = _error_variance(moments, row), cov.new_ones(())
        weight = precision_matrix(cov)
        before = row
        if space.basis is None:
            row = _improve_masked(gram, cross, weight, mask, blocks, row)
        else:
            row = _solve_general(gram, cross, weight, basis, offset)
        cov = _error_variance(moments, row)
        recent.append(row)
        last = change
        change = ((row - before).abs() / (1 + row.abs())).detach().amax((-2, -1))
        # Where the moments are ill conditioned, rounding stops the changes from falling further.
        settled = settled | (change <= _TOLERANCE) | ((change < 1e-7) & (change >= last))
        if settled.all() or not row.isfinite().all():
            return row
    warn(
        f"The estimate and its covariance still differed after {_MOST_ROUNDS} rounds.",
        ConvergenceWarning,
    )
    return row


def _estimate(
    moments: Tensor, p: int, restriction: Restriction, labels: list[str]
) -> tuple[Tensor, Tensor]:
    """ar and cov from the second moments of (y[t], y[t-1], ..., y[t-p])."""
    dim = len(labels)
    space = as_subspace(restriction, p, dim, "restriction")
    shares = residual_shares(moments.detach()[..., :dim, :dim]).reshape(-1, dim)
    if (redundant := (shares <= collinear_share(moments.dtype)).any(0).numpy(force=True)).any():
        raise ValueError(
            f"{labels[redundant.argmax()]} is constant, or collinear with others. Drop it."
        )
    scale = moments.detach().diagonal(dim1=-2, dim2=-1)[..., :dim].sqrt()
    units = scale.tile(p + 1)
    moments = moments / units.unsqueeze(-1) / units.unsqueeze(-2)
    ratio = scale.unsqueeze(-1) / units[..., None, dim:]
    if space is None and p:
        whiten, _, positive = whitener(moments[..., dim:, dim:])
        row = torch.where(
            positive[..., None, None], moments[..., :dim, dim:] @ whiten.mT @ whiten, torch.nan
        )
    else:
        row = (
            moments[..., :dim, dim:]
            if space is None
            else _restricted(moments, space, ratio, moments[..., :dim, :dim])
        )
    require(
        row.isfinite(),
        f"The lags are collinear, so p={p} cannot be estimated. Lower it, or drop a column.",
    )
    cov = _error_variance(moments, row) * scale.unsqueeze(-1) * scale.unsqueeze(-2)
    return as_lags(row * ratio, p), (cov + cov.mT) / 2


def _package(ar: Tensor, cov: Tensor, means: Tensor, dtype: torch.dtype) -> LinearEstimate:
    """`means` (..., p + 1, m) are those of y[t], ..., y[t-p]."""
    intercept = means[..., 0, :] - (ar @ means[..., 1:, :, None]).sum(-3).squeeze(-1)
    ar = ar.to(dtype)
    return LinearEstimate(ar, cov.to(dtype), is_stable(widen(ar)), intercept.to(dtype))


def _read(y: Any, p: int) -> tuple[Tensor, list[str], torch.dtype]:
    table = as_table(y)
    given = isinstance(y, Tensor) and y.dim() > 1  # kept as it is, for its dtype and its gradient
    values = check_series(y) if given else table.values
    if table.lengths is not None:
        raise ValueError(
            "The sequences of y differ in length; use fit, or estimate them one by one."
        )
    if skips := table.describe_skips():
        raise ValueError(f"y must be complete.{skips} Use fit, which allows gaps.")
    require_finite("y", values)
    steps, dim = values.shape[-2:]
    if steps <= check_count("p", p) + 1:
        raise ValueError(f"y has too few rows, {steps}, for p={p}.")
    check_memory(
        f"p={p} with {dim} series", values.numel() * (p + 1) * 2 + 4 * (dim * (p + 1)) ** 2
    )
    labels = [f"Column {name!r} of y" for name in table.names or range(dim)]
    return (
        widen(values),
        labels,
        result_dtype(values) if values.is_floating_point() else torch.float64,
    )


def _centre(x: Tensor, mean: bool) -> tuple[Tensor, Tensor]:
    """Subtracting the first row first leaves a constant column exactly zero."""
    if not mean:
        return x, torch.zeros_like(x[..., 0, :])
    shifted = x - x[..., :1, :]
    return shifted - shifted.mean(-2, keepdim=True), x.mean(-2)


def pseudo_true(acov: Tensor, p: int, restriction: Restriction = None) -> LinearEstimate:
    """The restricted VAR(p) that estimates tend to, for a process with these autocovariances.

    It minimises the determinant of the one-step error variance (Proposition 2).

    Args:
        acov: `(..., p + 1, m, m)` or longer, lag 0 first.
        p: The order.
        restriction: A boolean `(p, m, m)` mask, or a `LinearRestriction`.

    Examples:
        >>> half = torch.tensor([[[0.5]]])
        >>> acov = F.autocovariance(half, half, torch.eye(1), 1)
        >>> tv.estimation.pseudo_true(acov, 1).ar
        tensor([[[0.7143]]])
    """
    acov = check_autocovariance(acov)
    p = check_count("p", p)
    if acov.shape[-3] <= p:
        raise ValueError(f"acov has lags 0 to {acov.shape[-3] - 1}, and p={p} needs 0 to {p}.")
    used = widen(acov[..., : p + 1, :, :])
    labels = [f"Series {i} of acov" for i in range(acov.shape[-1])]
    return _package(
        *_estimate(block_toeplitz(used), p, restriction, labels),
        used[..., 0] * 0,
        result_dtype(acov),
    )


def yule_walker(
    y: Any, p: int, restriction: Restriction = None, *, mean: bool = True
) -> LinearEstimate:
    """The quasi-maximum likelihood estimate: `pseudo_true` of the sample autocovariances.

    Without a restriction it is always stable. `y` is `(..., T, m)` and complete.
    """
    y, labels, dtype = _read(y, p)
    centred, centre = _centre(y, mean)
    moments = block_toeplitz(F.sample_autocovariance(centred, p, demean=False))
    means = centre.unsqueeze(-2).expand(*centre.shape[:-1], p + 1, -1)
    return _package(*_estimate(moments, p, restriction, labels), means, dtype)


def least_squares(
    y: Any, p: int, restriction: Restriction = None, *, mean: bool = True
) -> LinearEstimate:
    """Regression on the lags, with an intercept if `mean`; under a restriction, iterated GLS."""
    y, labels, dtype = _read(y, p)
    rows = y.shape[-2] - p
    space = as_subspace(restriction, p, y.shape[-1], "restriction")
    needed = (p * y.shape[-1] if space is None else space.per_equation()) + mean + 1
    if rows < needed:
        raise ValueError(f"y has too few rows: {y.shape[-2]}, where p={p} needs {needed + p}.")
    x, centre = _centre(y.unfold(-2, p + 1, 1).flip(-1).mT.flatten(-2), mean)
    return _package(
        *_estimate(x.mT @ x / rows, p, restriction, labels),
        centre.unflatten(-1, (p + 1, -1)),
        dtype,
    )
