"""Brings a latent process's arguments to one form, and states what they must satisfy."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvarma._checks import as_tensor, broadcast_batch, check_shape
from torchvarma._engines.latent import LatentSystem
from torchvarma._runtime import known, no_autocast, require, widen
from torchvarma.functional._arguments import (
    as_process,
    first_index,
    has_overflowed,
    is_symmetric,
    require_covariance,
    require_finite,
    require_stable,
    result_dtype,
)

_NAMES = ("ar", "ma", "cov", "loadings", "noise_scale", "noise_ar", "mean")


class LatentModel(NamedTuple):
    """Checked coefficients, as they were given. No part but the mean is left as None."""

    ar: Tensor
    ma: Tensor
    cov: Tensor
    loadings: Tensor
    noise_scale: Tensor
    """(..., T, m) or (..., 1, m), like the mean."""
    noise_ar: Tensor
    mean: Tensor | None
    from_rest: bool
    squarings: int
    batch: tuple[int, ...]
    dtype: torch.dtype
    """Of the results."""

    def named(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in _NAMES if getattr(self, name) is not None}

    def dim(self) -> int:
        return self.loadings.shape[-2]

    def system(self) -> LatentSystem:
        parts = (self.ar, self.ma, self.cov, self.loadings, self.noise_scale, self.noise_ar)
        ar, ma, cov, loadings, noise_scale, noise_ar = [widen(part) for part in parts]
        cov = (cov + cov.mT) / 2
        return LatentSystem(
            ar, ma, cov, loadings, noise_scale, noise_ar, self.from_rest, self.squarings
        )


def _by_row(name: str, value: Any, steps: int | None, loadings: Tensor) -> Tensor:
    """A tensor that broadcasts to (..., steps, m), with those last two axes in place."""
    dim = loadings.shape[-2]
    if isinstance(value, (int, float)):
        return loadings.new_full((1, dim), value, dtype=result_dtype(loadings))
    given = as_tensor(name, value, loadings.device)
    x = given[(None,) * (2 - given.dim())]
    if x.shape[-1] not in (1, dim) or x.shape[-2] not in (1, steps or x.shape[-2]):
        raise ValueError(
            f"{name} must broadcast to (..., steps, m) = (..., {steps}, {dim}), got "
            f"{tuple(given.shape)}. For one value for each series and sequence, add an axis of "
            f"rows: {name}[..., None, :]."
        )
    return x if x.shape[-1] == dim else x.expand(*x.shape[:-1], dim)


def as_latent_model(
    ar: Any,
    ma: Any,
    cov: Any,
    loadings: Any,
    noise_scale: Any,
    noise_ar: Any,
    mean: Any,
    steps: int | None,
    from_rest: bool,
) -> LatentModel:
    """Check shapes and devices. It reads no values."""
    given = (loadings, cov, ar, ma, noise_scale, noise_ar, mean)
    devices = [x.device for x in given if isinstance(x, Tensor)]
    if any(device != devices[0] for device in devices):
        listed = ", ".join(sorted({str(device) for device in devices}))
        raise ValueError(f"The arguments must share a device, got {listed}; use .to(device).")
    device = devices[0] if devices else None
    loadings = as_tensor("loadings", loadings, device)
    if cov is None:
        raise ValueError("cov is None; pass the factors' innovation covariance, (..., k, k).")
    factors = as_process(ar, ma, as_tensor("cov", cov, device))
    check_shape("loadings", loadings, m=None, k=factors.cov.shape[-1])
    if 0 in loadings.shape[-2:]:
        raise ValueError(f"loadings needs a series and a factor, got {tuple(loadings.shape)}.")
    dim = loadings.shape[-2]
    noise_scale = _by_row("noise_scale", noise_scale, steps, loadings)
    mean = None if mean is None else _by_row("mean", mean, steps, loadings)
    if noise_ar is None:
        noise_ar = loadings.new_zeros(0, dim)
    noise_ar = as_tensor("noise_ar", noise_ar, device)
    check_shape("noise_ar", noise_ar, lags=None, m=dim)
    batch = broadcast_batch(
        factors=factors.batch,
        loadings=loadings.shape[:-2],
        noise_scale=noise_scale.shape[:-2],
        noise_ar=noise_ar.shape[:-2],
        mean=() if mean is None else mean.shape[:-2],
    )
    parts = (factors.ar, factors.ma, factors.cov, loadings, noise_scale, noise_ar, mean)
    dtype = result_dtype(*[part for part in parts if part is not None])
    return LatentModel(*parts, from_rest, factors.levels, batch, dtype)


def is_resolved(system: LatentSystem) -> Tensor:
    """Whether each series' noise is large enough, beside the factors' shocks, to compute with.

    The likelihood is a difference of sums of squares, each as large as this ratio of variances.
    """
    shared = ((system.loadings @ system.cov) * system.loadings).sum(-1).unsqueeze(-2)
    return shared * torch.finfo(shared.dtype).eps < 0.01 * system.noise_scale.square()


@torch.no_grad()
def has_density(model: LatentModel, system: LatentSystem) -> Tensor:
    """For each member of the batch, in as few operations as will tell.

    It leaves out the mean, and stability, without which a stationary start's density is NaN.
    `system` is the model's own.
    """
    is_definite = torch.linalg.cholesky_ex(system.cov)[1] == 0
    has_noise = is_resolved(system) & system.noise_scale.log().isfinite()
    is_covariance = is_definite & is_symmetric(model.cov).flatten(-2).all(-1)
    return is_covariance & has_noise.flatten(-2).all(-1)


def require_valid_model(model: LatentModel, *, wait: bool) -> None:
    """Raise a ValueError that names the fault, or assert on the device that there is none."""
    with no_autocast(model.cov.device):
        system = model.system()
        valid = has_density(model, system) & system.is_stable()
        holds = known(valid, wait=wait)
        if holds is None:
            require(
                valid | has_overflowed(*model.named().values()),
                "The latent process is not valid. For the exact cause, build it under "
                "torch.no_grad(), or on the CPU.",
                wait=wait,
            )
        elif not holds:
            _name_fault(model)


@torch.no_grad()
def _name_fault(model: LatentModel) -> None:
    system = model.system()
    for name, x in model.named().items():
        require_finite(name, x)
    require_covariance(model.cov)
    first_cov = system._replace(from_rest=False).factor_prior().first_cov
    require_stable(first_cov.isfinite(), "ar", model.ar)
    scale = model.noise_scale
    require(
        scale > 0,
        "noise_scale must be positive; take a network's output through softplus or exp.",
        lambda: f"It is {scale[scale <= 0][0]} at index {first_index(scale <= 0)}.",
    )
    presample = system._replace(from_rest=False).noise_presample()
    if presample is not None:
        stable = presample[..., 0, 0].isfinite()
        require(
            stable,
            "noise_ar is not stable: each series' lags must have a radius below 1.",
            lambda: f"Those of series {first_index(~stable)[-1]} do not. Shrink them.",
        )
    resolved = is_resolved(system)
    require(
        resolved,
        "noise_scale is too small beside the loadings for any digit of the likelihood to be right.",
        lambda: (
            f"It is {scale.expand(resolved.shape)[~resolved][0]:.3g} for series "
            f"{first_index(~resolved)[-1]}. Add a floor to it, such as 1e-4 of the series' size."
        ),
    )
