"""Autocovariances from data, and the recursions that run on any autocovariances."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._bijections import canonical
from torchvarma._checks import as_tensor, check_count, check_lags, check_memory
from torchvarma._runtime import require, widen
from torchvarma._systems.algebra import TorchAlgebra, symmetrised
from torchvarma.functional._arguments import (
    check_series,
    is_symmetric,
    require_finite,
    result_dtype,
)


def sample_autocovariance(y: Tensor, lags: int, *, demean: bool = True) -> Tensor:
    """The sum over t of y[t+h] y[t]' over T, for h = 0, ..., lags: `(..., lags + 1, m, m)`.

    Missing cells count as the mean, and each series is scaled by its own number of observed
    cells. The result is always a valid autocovariance, but gaps bias it toward white noise.
    """
    y = check_series(y)
    lags = check_count("lags", lags)
    if lags >= y.shape[-2]:
        raise ValueError(f"lags must be less than the {y.shape[-2]} rows of y, got {lags}.")
    require_finite("y", y, gaps=True)
    seen = ~y.isnan()
    x = torch.where(seen, widen(y), 0)
    count = seen.sum(-2, keepdim=True)
    require(count > 0, "A column of y is all missing (NaN). Drop it.")
    if demean:
        x = (x - x.sum(-2, keepdim=True) / count) * seen
    x = x / widen(count).sqrt()
    products = [x[..., h:, :].mT @ x[..., : x.shape[-2] - h, :] for h in range(lags + 1)]
    return torch.stack(products, -3).to(result_dtype(y))


def block_toeplitz(acov: Tensor) -> Tensor:
    """Var(y[t], y[t-1], ..., y[t-lags])."""
    count, dim = acov.shape[-3:-1]
    check_memory(f"The joint covariance of {count} rows", 3 * acov.numel() * count)
    both = torch.cat([acov[..., 1:, :, :].flip(-3).mT, acov], -3)
    lag = torch.arange(count, device=acov.device)
    blocks = both[..., lag - lag[:, None] + count - 1, :, :]
    return blocks.transpose(-3, -2).reshape(*acov.shape[:-3], count * dim, count * dim)


def check_autocovariance(acov: Any, name: str = "acov") -> Tensor:
    acov = as_tensor(name, acov)
    check_lags(name, acov)
    if acov.shape[-3] == 0:
        raise ValueError(f"{name} is empty; it must start with lag 0.")
    require_finite(name, acov)
    require(is_symmetric(acov[..., 0, :, :]), f"{name} must start with lag 0, which is symmetric.")
    return acov


def _tolerance(given: float | None, dtype: torch.dtype) -> float:
    return (1e-9 if dtype == torch.float64 else 1e-5) if given is None else given


class Levinson(NamedTuple):
    """The best linear predictors of the highest order, and what each order adds.

    Attributes:
        ar: `(..., p, m, m)`: predicts y[t] from y[t-1], ..., y[t-p].
        backward_ar: Predicts y[t] from y[t+1], ..., y[t+p].
        cov: `(..., p + 1, m, m)`: the forward error covariances of orders 0 to p.
        backward_cov: The same, backward.
        partial_autocovariance: `(..., p, m, m)`: lags 1 to p.
    """

    ar: Tensor
    backward_ar: Tensor
    cov: Tensor
    backward_cov: Tensor
    partial_autocovariance: Tensor


def levinson_durbin(acov: Tensor, *, tolerance: float | None = None) -> Levinson:
    """Whittle's recursion, with generalised inverses so that any rank is allowed (Degerine 1990).

    An error variance below `tolerance` of the series' own variance counts as zero.
    """
    given = check_autocovariance(acov)
    dtype = result_dtype(given)
    acov = widen(given)
    cutoff = _tolerance(tolerance, dtype)
    variance = acov[..., 0, :, :]
    scale = variance.detach().diagonal(dim1=-2, dim2=-1).abs().sqrt()
    scale = torch.where(scale > 0, scale, 1)
    units = scale.unsqueeze(-1) * scale.unsqueeze(-2)

    def inverse(cov: Tensor) -> Tensor:
        return torch.linalg.pinv(cov / units, atol=cutoff, hermitian=True) / units

    ar = back = partial = acov[..., :0, :, :]
    covs = [variance]
    back_covs = [variance]
    for lag in range(1, acov.shape[-3]):
        delta = acov[..., lag, :, :] - (ar @ acov[..., 1:lag, :, :].flip(-3)).sum(-3)
        gain = delta @ inverse(back_covs[-1])
        back_gain = delta.mT @ inverse(covs[-1])
        covs.append(covs[-1] - gain @ delta.mT)
        back_covs.append(back_covs[-1] - back_gain @ delta)
        gain = gain.unsqueeze(-3)
        back_gain = back_gain.unsqueeze(-3)
        ar, back = (
            torch.cat([ar - gain @ back.flip(-3), gain], -3),
            torch.cat([back - back_gain @ ar.flip(-3), back_gain], -3),
        )
        partial = torch.cat([partial, delta.unsqueeze(-3)], -3)
    cov = torch.stack(covs, -3)
    back_cov = torch.stack(back_covs, -3)
    least = torch.linalg.eigvalsh(cov.detach() / units.unsqueeze(-3))
    require(least > -(cutoff**0.5), "acov is not the autocovariance of any stationary process.")
    return Levinson(*(x.to(dtype) for x in (ar, back, cov, back_cov, partial)))


def partial_autocorrelation(acov: Tensor) -> Tensor:
    """The PACF by symmetric roots at lags 1, 2, ..., for a process of full rank."""
    found = levinson_durbin(acov)
    ops = TorchAlgebra(delta := widen(found.partial_autocovariance))
    left, right = (
        ops.inverse(symmetrised(ops, ops.cholesky(widen(cov[..., :-1, :, :]))))
        for cov in (found.cov, found.backward_cov)
    )
    pacf = left @ delta @ right
    require(
        pacf.isfinite(), "The process is singular at some lag; use canonical_pacf, or fewer lags."
    )
    return pacf.to(found.ar.dtype)


def _stages(acov: Any, tolerance: float | None) -> Iterator[canonical.Stage]:
    acov = check_autocovariance(acov)
    if acov.dim() != 3:
        raise ValueError(
            f"acov must be (lags + 1, m, m), got {tuple(acov.shape)}. Ranks differ between "
            "processes, so take a batch one at a time."
        )
    dtype = result_dtype(acov)
    for stage in canonical.stages(widen(acov), _tolerance(tolerance, dtype)):
        yield canonical.Stage(*(x.to(dtype) for x in stage))


def canonical_pacf(acov: Tensor, *, tolerance: float | None = None) -> list[Tensor]:
    """Degerine's (1990) canonical partial autocorrelation function, lag 0 first.

    Entry 0 is the variance. Each later entry is square, with the rank of the innovations before
    it as its order; the list ends early if the process is linearly singular. The conventions that
    make it unique also make it discontinuous, so do not train through it.

    Args:
        acov: `(lags + 1, m, m)`, from `autocovariance` or `sample_autocovariance`.
        tolerance: A correlation whose square is this close to 1 counts as 1.

    Examples:
        >>> wave = torch.cos(torch.arange(6.0)).reshape(6, 1, 1)
        >>> [round(beta.item(), 3) for beta in F.canonical_pacf(wave)]
        [1.0, 0.54, -1.0]
    """
    return [stage.beta for stage in _stages(acov, tolerance)]


def canonical_correlations(acov: Tensor, *, tolerance: float | None = None) -> list[Tensor]:
    """Between the forward and backward innovations at lags 1, 2, ..., each in rising order."""
    return [stage.correlations for stage in _stages(acov, tolerance)][1:]


def canonical_pacf_to_autocovariance(
    beta: Sequence[Tensor], lags: int | None = None, *, tolerance: float | None = None
) -> Tensor:
    """The inverse of `canonical_pacf`. `lags` may go past the list, whose rest counts as zero."""
    betas = [as_tensor(f"beta[{lag}]", each) for lag, each in enumerate(beta)]
    if not betas or betas[0].dim() != 2:
        raise ValueError("beta must be a list of matrices that starts with the variance.")
    check_autocovariance(betas[0][None], "beta")
    for lag, each in enumerate(betas):
        require_finite(f"beta[{lag}]", each)
    lags = len(betas) - 1 if lags is None else check_count("lags", lags)
    dtype = result_dtype(*betas)
    check_memory(f"{lags} lags", 100 * lags * betas[0].numel())
    return canonical.autocovariances(
        [widen(x) for x in betas], lags, _tolerance(tolerance, dtype)
    ).to(dtype)


def normalized_innovations(
    y: Tensor, acov: Tensor, *, tolerance: float | None = None
) -> tuple[Tensor, Tensor]:
    """Degerine's eta(t; n) and eta*(t - n; n) for t = n, ..., T - 1, where n is acov's last lag.

    `y` `(..., T, m)` must be centred. Both results are `(..., T - n, rank)`. They are the canonical
    variables of the order-n innovations: each has unit covariance under `acov`.
    """
    y = check_series(y)
    *_, stage = _stages(acov, tolerance)
    order = len(acov) - 1
    dim = len(stage.root)
    if y.shape[-1] != dim or y.shape[-2] <= order:
        raise ValueError(f"y needs {dim} columns and more than {order} rows, got {tuple(y.shape)}.")
    require_finite("y", y)
    windows = y.unfold(-2, order + 1, 1).flip(-1).mT.flatten(-2).to(stage.root.dtype)
    rows = [pad(x, (0, windows.shape[-1] - x.shape[-1])) for x in (stage.forward, stage.backward)]
    return windows @ rows[0].mT, windows @ rows[1].mT
