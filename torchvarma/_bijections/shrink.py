"""The radius, how to scale it, and the guard for lags that no map has produced."""

import torch
from torch import Tensor

from torchvarma._bijections.limits import (
    Limits,
    guard_factor,
    scale_radius,
)
from torchvarma._runtime import known_finite
from torchvarma._systems.algebra import TorchAlgebra
from torchvarma._systems.doubling import companion, eye_like, lyapunov, squarings, vanishes

_LEVELS = 44


def radius(ar: Tensor) -> Tensor:
    """The largest modulus among the companion matrix's eigenvalues, for finite coefficients."""
    if ar.numel() == 0:
        return ar.new_zeros(ar.shape[:-3])
    matrix = companion(ar.flatten(-3, -2))
    if ar.device.type == "mps":
        return radius(ar.cpu().double()).to(ar)
    try:
        return torch.linalg.eigvals(matrix).abs().amax(-1)
    except torch.linalg.LinAlgError:  # LAPACK gives up on some badly scaled matrices
        return gelfand_radius(ar)


def shrink(ar: Tensor, factor: Tensor) -> Tensor:
    """Multiply each radius by its `factor`."""
    return scale_radius(TorchAlgebra(ar), ar, factor[..., None, None])


def gelfand_radius(ar: Tensor) -> Tensor:
    """|F^n|^(1/n) at n = 2^44: never below the radius, and with no host wait. Detached."""
    power = companion(ar.detach().flatten(-3, -2))
    log_radius = ar.new_zeros(())
    for level in range(_LEVELS):
        norm = ((power * power).sum((-2, -1), keepdim=True) + torch.finfo(ar.dtype).tiny).sqrt()
        power = power / norm
        log_radius = log_radius + norm.log() / 2**level
        power = power @ power
    return log_radius[..., 0, 0].exp()


def radius_without_wait(ar: Tensor) -> Tensor:
    """Detached, and NaN for NaN. Off the CPU it is found by squaring, which needs no host wait."""
    if ar.numel() == 0:
        return ar.new_zeros(ar.shape[:-3])
    if not ar.is_cpu:
        return gelfand_radius(ar)
    ar = ar.detach()
    if known_finite(ar.sum()):
        return radius(ar)
    finite = ar.isfinite().flatten(-3).all(-1)
    return torch.where(finite, radius(ar.nan_to_num(0, 0, 0)), torch.nan)


def guarded(ar: Tensor, limits: Limits, max_radius: float = 1.0) -> Tensor:
    """Lags that are stable in exact arithmetic, shrunk by the guard of `limits`."""
    # The guard is constant to rounding in the working range, and its gradient could overflow.
    lags, dim = ar.shape[-3:-1]
    column = ar.detach().flatten(-3, -2)
    first = eye_like(ar, lags * dim)[:dim]
    powers = squarings(companion(column).mT, _LEVELS)
    variance = (
        lyapunov(powers, first.mT @ first)[..., :dim, :dim].diagonal(dim1=-2, dim2=-1).sum(-1)
    )
    variance = torch.where(vanishes(powers), variance.abs().nan_to_num(1e30, 1e30), torch.inf)
    squared_norm = (column * column).sum((-2, -1))
    guard = guard_factor(TorchAlgebra(ar), squared_norm, variance, lags, limits)
    return shrink(ar, guard * max_radius)
