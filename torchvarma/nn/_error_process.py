"""The process of a forecast's errors, from a module's weights and the series' scales."""

from typing import overload

import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch
from torchvarma._runtime import no_autocast
from torchvarma.distributions import LatentProcess, Start, VARMAProcess
from torchvarma.models import VARMA, FactorVARMA
from torchvarma.parametrizations._units import unit_ratios

ErrorModel = VARMA | FactorVARMA
ErrorProcess = VARMAProcess | LatentProcess


@overload
def error_process(
    model: VARMA,
    start: Start,
    steps: int | None,
    offset: Tensor | None = None,
    scale: Tensor | None = None,
) -> VARMAProcess: ...


@overload
def error_process(
    model: FactorVARMA,
    start: Start,
    steps: int | None,
    offset: Tensor | None = None,
    scale: Tensor | None = None,
) -> LatentProcess: ...


def error_process(
    model: ErrorModel,
    start: Start,
    steps: int | None,
    offset: Tensor | None = None,
    scale: Tensor | None = None,
) -> ErrorProcess:
    """The law of offset + scale u, where u follows the model, and `scale` is (..., m)."""
    if isinstance(model, FactorVARMA):
        return _latent_process(model, start, steps, offset, scale)
    factor = model._cov_factor()
    with no_autocast(factor.device):
        ar = model.ar
        ma = model.ma
    if scale is not None:
        ratio = unit_ratios(scale)
        ar = ar * ratio
        ma = ma * ratio
        factor = scale.unsqueeze(-1) * factor
    return VARMAProcess._from_factor(ar, ma, factor, steps, model.mean, offset, start)


def _latent_process(
    model: FactorVARMA, start: Start, steps: int | None, offset: Tensor | None, scale: Tensor | None
) -> LatentProcess:
    latent = model._latent_model(from_rest=start == "rest")
    if scale is not None:
        latent = latent._replace(
            loadings=scale.unsqueeze(-1) * latent.loadings,
            noise_scale=scale.unsqueeze(-2) * latent.noise_scale,
            batch=broadcast_batch(latent.batch, scale.shape[:-1]),
        )
    if offset is not None:
        latent = latent._replace(
            mean=offset,
            batch=broadcast_batch(scale=latent.batch, prediction=offset.shape[:-2]),
            dtype=torch.promote_types(latent.dtype, offset.dtype),
        )
    return LatentProcess._of(latent, steps)
