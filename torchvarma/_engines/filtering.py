"""The Kalman filter's and smoother's moments, by the CPU kernel or else by the parallel scans."""

import math

import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch, check_memory
from torchvarma._kernels import backends
from torchvarma._kernels.dispatch import kernels_apply, unflatten
from torchvarma._runtime import records_gradient
from torchvarma._systems import kalman
from torchvarma._systems.kalman import StateModel


def _runs_in_kernel(x: Tensor, model: StateModel) -> bool:
    """Whether the sequential kernel can serve; if not, whether the scan fits in memory."""
    if kernels_apply(x, *model) and not records_gradient(x, *model):
        return True
    _check_scan_memory(x, model)
    return False


def _check_scan_memory(x: Tensor, model: StateModel) -> None:
    models = math.prod(broadcast_batch(x.shape[:-2], model.cov.shape[:-2]))
    size = model.cov.shape[-1]
    check_memory(
        f"A scan of {x.shape[-2]} rows with {size} states", 25 * models * x.shape[-2] * size**2
    )


def filtered_state(x: Tensor, model: StateModel, count: int | Tensor) -> StateModel:
    """The model restarted after the first `count` rows of x."""
    if _runs_in_kernel(x, model):
        out, batch = backends.kalman_filter(x, model, count)
        mean = unflatten(out.final_mean, batch)
        cov = unflatten(out.final_cov, batch)
    else:
        steps = torch.arange(x.shape[-2] + 1, device=x.device)
        chosen = (steps == torch.as_tensor(count, device=x.device)[..., None])[..., None, None]
        mean, cov = (
            torch.where(chosen, part, 0).sum(-3) for part in kalman.predict_states(x, model)
        )
    return model._replace(mean=mean, cov=cov)


def predicted_rows(x: Tensor, model: StateModel) -> tuple[Tensor, Tensor]:
    """Each row's mean and covariance, given the rows before it."""
    steps, dim = x.shape[-2:]
    if _runs_in_kernel(x, model):
        out, batch = backends.kalman_filter(x, model, steps, rows=True)
        return unflatten(out.row_means, batch), unflatten(out.row_covs, batch)
    means, covs = kalman.predict_states(x, model)
    return means[..., :-1, :dim, 0], covs[..., :-1, :dim, :dim]


def smoothed_rows(x: Tensor, model: StateModel) -> tuple[Tensor, Tensor]:
    """The same, given all rows."""
    _check_scan_memory(x, model)
    means, covs = kalman.smooth(x, model)
    gaps = x.isnan()
    covs = torch.where(gaps.unsqueeze(-1) & gaps.unsqueeze(-2), covs, 0)
    return torch.where(gaps, means, x), covs
