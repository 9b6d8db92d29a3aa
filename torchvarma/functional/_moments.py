"""Population moments and responses of given coefficients."""

import math

import torch
from torch import Tensor

from torchvarma._bijections.shrink import radius
from torchvarma._checks import as_tensor, check_count, check_lags, check_memory, check_shape
from torchvarma._runtime import no_autocast, records_gradient, widen
from torchvarma._systems.doubling import (
    companion,
    eye_like,
    observe_powers,
)
from torchvarma._systems.kalman import StateModel, state_form, stationary_model
from torchvarma._systems.stationary import stationary_covariance
from torchvarma.functional._arguments import (
    Process,
    as_process,
    require_finite,
    require_stable,
    require_valid,
    result_dtype,
)


def checked_model(process: Process) -> StateModel:
    """The stationary state-space form, after checking that there is one."""
    wait = not records_gradient(*process.tensors())
    require_valid(process, wait=wait)
    model, stable = stationary_model(*process.widened(), process.levels)
    require_stable(stable, "ar", process.ar, wait=wait)
    return model


def state_responses(column: Tensor, count: int, batch: tuple[int, ...] = ()) -> Tensor:
    """How the state now moves the series 0, ..., count - 1 steps later: (..., count, m, n)."""
    size, dim = column.shape[-2:]
    models = max(math.prod(batch), math.prod(column.shape[:-2]))
    check_memory(f"A horizon of {count} steps", 6 * count * dim * size * models)
    return observe_powers(companion(column), eye_like(column, size)[:dim], count)


def autocovariance(ar: Tensor | None, ma: Tensor | None, cov: Tensor, lags: int) -> Tensor:
    """E[y[t+h] y[t]'] of the centred process for h = 0, ..., lags: `(..., lags + 1, m, m)`.

    Examples:
        >>> F.autocovariance(torch.tensor([[[0.5]]]), None, torch.eye(1), 1).flatten()
        tensor([1.3333, 0.6667])
    """
    process = as_process(ar, ma, cov)
    lags = check_count("lags", lags)
    model = checked_model(process)
    with_series = model.cov[..., None, :, : model.column.shape[-1]]
    return (state_responses(model.column, lags + 1, process.batch) @ with_series).to(process.dtype)


def ma_weights(ar: Tensor, ma: Tensor, count: int) -> Tensor:
    """Psi_0, ..., Psi_{count-1} in y[t] = sum_k Psi_k e[t-k]."""
    column, loading = state_form(ar, ma)
    return state_responses(column, count, loading.shape[:-2]) @ loading.unsqueeze(-3)


def spectral_radius(ar: Tensor | None) -> Tensor:
    """The largest modulus among the companion matrix's eigenvalues; stable is below 1.

    `ar` is `(..., p, m, m)`, or one `(m, m)` matrix. For an MA part, pass `-ma`. It is computed
    in float64, and rounding never carries a radius below 1 up to 1. On CUDA it waits for the host.
    """
    if ar is None:
        return torch.zeros(())
    ar = as_tensor("ar", ar)
    ar = ar.unsqueeze(0) if ar.dim() == 2 else ar
    check_lags("ar", ar)
    require_finite("ar", ar)
    with no_autocast(ar.device):
        exact = radius(widen(ar))
    rounded = exact.to(result_dtype(ar))
    return rounded - ((exact < 1) & (rounded >= 1)) * (torch.finfo(rounded.dtype).eps / 2)


def _as_companion(ar: Tensor) -> Tensor:
    ar = as_tensor("ar", ar)
    check_lags("ar", ar)
    if ar.shape[-3] == 0:
        raise ValueError("ar has no lags, so it has no companion matrix.")
    require_finite("ar", ar)
    return companion(widen(ar).mT.flatten(-3, -2)).mT


def stein_transform(ar: Tensor, u: Tensor) -> Tensor:
    """U - F U F' for the companion matrix F, whose first block row is [A1 ... Ap].

    `ar` is stable if and only if, for some positive definite block Toeplitz U `(..., p m, p m)`,
    this is positive semidefinite with a positive definite first block (Roy et al. 2019, Theorem 3).
    """
    step = _as_companion(ar)
    u = as_tensor("u", u)
    check_shape("u", u, rows=step.shape[-1], columns=step.shape[-1])
    return (u - step @ widen(u) @ step.mT).to(result_dtype(u))


def stability_certificate(ar: Tensor, M: Tensor | None = None) -> Tensor:
    """The U that `stein_transform` takes to diag(M, 0, ..., 0), with M = I by default.

    Raises:
        ValueError: If `ar` is not stable, so that there is none.
    """
    process = as_process(ar, None, M)
    require_valid(process)
    step = _as_companion(process.ar)
    extra = step.shape[-1] - process.cov.shape[-1]
    source = torch.nn.functional.pad(widen(process.cov), (0, extra, 0, extra))
    certificate, stable = stationary_covariance(step, source, process.levels)
    require_stable(stable, "ar", process.ar)
    return certificate.to(process.dtype)
