"""The frequency domain: spectra, coherence and Whittle's likelihood."""

import math
from typing import Any

import torch
from torch import Tensor

from torchvarma._checks import as_tensor
from torchvarma._runtime import widen
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.likelihood import LOG_2PI, Health, solve
from torchvarma._systems.noise import Noise
from torchvarma._systems.stationary import is_stable
from torchvarma.functional._arguments import (
    as_process,
    require_finite,
    require_stable,
    require_valid,
)


def polynomial(lags: Tensor, frequencies: Tensor) -> Tensor:
    """I + sum_j lags[j] exp(-i (j + 1) w) for each frequency w: (..., frequencies, m, m)."""
    angles = frequencies[:, None] * torch.arange(1, lags.shape[-3] + 1, device=lags.device)
    flat = lags.flatten(-2)
    value = torch.complex(angles.cos() @ flat, -angles.sin() @ flat)
    return value.unflatten(-1, lags.shape[-2:]) + eye_like(lags)


def whittle(
    x: Tensor, ar: Tensor, ma: Tensor, noise: Noise, count: int | Tensor, levels: int
) -> tuple[Tensor, Health]:
    """Whittle's (1953) sum over all T Fourier frequencies, of which half are conjugates."""
    steps, dim = x.shape[-2:]
    index = torch.arange(steps // 2 + 1, dtype=x.dtype, device=x.device)
    weight = 2 - ((index == 0) | (2 * index == steps)).to(x.dtype)
    phi, theta = (polynomial(part, index * (2 * math.pi / steps)) for part in (-ar, ma))
    _, whiten, log_det, positive = noise
    errors = solve(theta, phi @ torch.fft.rfft(x, dim=-2, norm="ortho").unsqueeze(-1))[..., 0]
    squares = sum((part @ whiten.mT).square().sum(-1) for part in (errors.real, errors.imag))
    gains = 2 * (torch.linalg.slogdet(theta)[1] - torch.linalg.slogdet(phi)[1])
    deviance = steps * (dim * LOG_2PI + log_det) + ((squares + gains) * weight).sum(-1)
    return -deviance / 2, Health(positive, is_stable(ar, levels), is_stable(-ma, levels))


def spectral_density(ar: Tensor | None, ma: Tensor | None, cov: Tensor, frequencies: Any) -> Tensor:
    """f(w) = sum_h autocovariance[h] exp(-i h w) / (2 pi), complex `(..., frequencies, m, m)`.

    `frequencies` is a vector, in radians a step.
    """
    process = as_process(ar, ma, cov)
    ar, ma, cov = process.widened()
    grid = widen(as_tensor("frequencies", frequencies)).to(cov.device)
    if grid.dim() != 1:
        raise ValueError(f"frequencies must be a vector, got shape {tuple(grid.shape)}.")
    require_finite("frequencies", grid)
    require_valid(process)
    require_stable(is_stable(ar, process.levels), "ar", ar)
    transfer = solve(polynomial(-ar, grid), polynomial(ma, grid))
    density = transfer @ cov.unsqueeze(-3).to(transfer.dtype) @ transfer.mH / (2 * math.pi)
    return density.to(torch.promote_types(process.dtype, torch.complex64))


def coherence(ar: Tensor | None, ma: Tensor | None, cov: Tensor, frequencies: Any) -> Tensor:
    """The squared coherence |f_ij|^2 / (f_ii f_jj), `(..., frequencies, m, m)`."""
    density = spectral_density(ar, ma, cov, frequencies)
    power = density.diagonal(dim1=-2, dim2=-1).real
    return (density * density.conj()).real / (power.unsqueeze(-1) * power.unsqueeze(-2))
