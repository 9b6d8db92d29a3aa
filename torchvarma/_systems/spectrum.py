"""Lag polynomials on the unit circle, and Whittle's likelihood."""

import math

import torch
from torch import Tensor

from torchvarma._systems.doubling import eye_like
from torchvarma._systems.likelihood import Health, solve
from torchvarma._systems.noise import LOG_2PI, Noise
from torchvarma._systems.stationary import is_stable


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
    if x.numel():
        transformed = torch.fft.rfft(x, dim=-2, norm="ortho")
    else:  # the FFT refuses an empty batch
        transformed = x[..., : len(index), :].to(phi.dtype)
    errors = solve(theta, phi @ transformed.unsqueeze(-1))[..., 0]
    squares = sum((part @ whiten.mT).square().sum(-1) for part in (errors.real, errors.imag))
    gains = 2 * (torch.linalg.slogdet(theta)[1] - torch.linalg.slogdet(phi)[1])
    deviance = steps * (dim * LOG_2PI + log_det) + ((squares + gains) * weight).sum(-1)
    return -deviance / 2, Health(positive, is_stable(ar, levels), is_stable(-ma, levels))
