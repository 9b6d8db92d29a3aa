"""How well a VAR predicts a process that it need not describe (McElroy and Findley)."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._checks import as_tensor, broadcast_batch, check_count, check_lags
from torchvarma._runtime import widen
from torchvarma._systems.doubling import companion, eye_like, observe_powers
from torchvarma.functional._arguments import require_finite, result_dtype
from torchvarma.functional._sample import block_toeplitz


def forecast_mse(ar: Tensor, acov: Tensor, steps: int, *, differencing: Any = None) -> Tensor:
    """The error covariance, 1 to `steps` ahead, of forecasts by `ar` of a process with `acov`.

    Args:
        ar: `(..., p, m, m)`. It need not be stable.
        acov: The true autocovariances, `(..., p + steps, m, m)` or longer, lag 0 first.
        steps: The last horizon.
        differencing: For the errors in X, where the process is X[t] - sum_i D[i] X[t-1-i].
            Either D, `(..., d, m, m)`, or a number of ordinary differences.

    Returns:
        `(..., steps, m, m)`.
    """
    ar = as_tensor("ar", ar)
    acov = as_tensor("acov", acov)
    steps = check_count("steps", steps, 1)
    check_lags("ar", ar)
    check_lags("acov", acov, ar.shape[-1])
    broadcast_batch(ar=ar.shape[:-3], acov=acov.shape[:-3])
    require_finite("ar", ar)
    require_finite("acov", acov)
    p, m = ar.shape[-3:-1]
    dtype = result_dtype(ar, acov)
    if acov.shape[-3] < p + steps:
        raise ValueError(
            f"acov has {acov.shape[-3]} lags; p={p} and steps={steps} need {p + steps}."
        )
    ar = widen(ar)
    # Row h gives the error h + 1 steps ahead from (W[t+steps], ..., W[t+1], W[t], ..., W[t-p+1]).
    errors = eye_like(ar, steps * m).unflatten(0, (steps, m)).flip(0)
    if p:
        row = ar.transpose(-3, -2).flatten(-2)
        forecasts = observe_powers(companion(row.mT).mT, row, steps)
        errors = pad(errors, (0, p * m)) - pad(forecasts, (steps * m, 0))
    errors = _undo_differencing(errors, differencing)
    moments = block_toeplitz(widen(acov[..., : p + steps, :, :]))
    weighted = (errors.flatten(-3, -2) @ moments).unflatten(-2, (steps, m))
    return (weighted @ errors.mT).to(dtype)


def _undo_differencing(errors: Tensor, differencing: Any) -> Tensor:
    if differencing is None or (
        getattr(differencing, "ndim", 0) == 0 and not isinstance(differencing, list)
    ):
        for _ in range(check_count("differencing", differencing or 0)):
            errors = errors.cumsum(-3)
        return errors
    lags = widen(as_tensor("differencing", differencing, errors.device))
    check_lags("differencing", lags, errors.shape[-2])
    summed: list[Tensor] = []
    for error in errors.unbind(-3):
        carried = (
            d @ earlier for d, earlier in zip(lags.unbind(-3), reversed(summed), strict=False)
        )
        summed.append(sum(carried, error))
    return torch.stack(torch.broadcast_tensors(*summed), -3)


def forecast_error_variance(ar: Tensor, acov: Tensor) -> Tensor:
    """The one-step error covariance of `ar` on a process with `acov`: the paper's (5)."""
    return forecast_mse(ar, acov, 1)[..., 0, :, :]


def total_innovation_variance(ar: Tensor, acov: Tensor) -> Tensor:
    """The determinant of `forecast_error_variance`, which pseudo-true values minimise."""
    return torch.linalg.det(forecast_error_variance(ar, acov))
