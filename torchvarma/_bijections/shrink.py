"""The radius, and maps into the stable region that keep every zero."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchvarma._bijections.limits import (
    CONDITION_LIMIT,
    LARGEST_RAW,
    Limits,
    cap_factor,
    guard_factor,
    scale_radius,
)
from torchvarma._kernels import radial
from torchvarma._kernels.dispatch import fused, kernels_apply
from torchvarma._runtime import known
from torchvarma._systems.algebra import TorchAlgebra
from torchvarma._systems.doubling import companion, eye_like, lyapunov, squarings, vanishes

_KNEE = 0.95
"""Up to this radius `squash` is the identity."""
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
        return _gelfand_radius(ar)


def shrink(ar: Tensor, factor: Tensor) -> Tensor:
    """Multiply each radius by its `factor`."""
    return scale_radius(TorchAlgebra(ar), ar, factor[..., None, None])


def _gelfand_radius(ar: Tensor) -> Tensor:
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
        return _gelfand_radius(ar)
    finite = ar.isfinite().flatten(-3).all(-1)
    return torch.where(finite, radius(ar.detach().nan_to_num(0, 0, 0)), torch.nan)


def _differentiable_radius(ar: Tensor) -> Tensor:
    """The radius, or the knee if that is larger, with derivatives that need no eigenvectors.

    Scaled to a radius r just below 1, each nested Lyapunov sum is 1 / (1 - r^2) times the one
    before. That ratio, unlike |F^n|, does not oscillate with a complex root's phase.
    """
    value = _gelfand_radius(ar).clamp(min=_KNEE)
    step = companion(shrink(ar, (1 - 1e-6) / value).flatten(-3, -2))
    total = eye_like(step)
    size = lyapunov(squarings(step.detach(), 26), total).abs().amax((-2, -1))
    usable = (value > _KNEE) & (size < 1e60)
    powers = squarings(torch.where(usable[..., None, None], step, total / 2), 26)
    traces = []
    for _ in range(3):
        total = lyapunov(powers, total)
        traces.append(total.diagonal(dim1=-2, dim2=-1).sum(-1))
    scaled = (1 - traces[1] / traces[2]).clamp(min=1e-3).sqrt()
    return value * (scaled / scaled.detach())


def _headroom(limits: Limits) -> float:
    return 1 - 1 / (4 * limits.variance) - _KNEE


def squash(raw: Tensor, mask: Tensor, limits: Limits, max_radius: float) -> Tensor:
    """Map any coefficients onto the stable ones, by bending their radius.

    They are zero wherever `mask`, which holds zeros and ones, is.
    """
    twin = partial(_squash_in_torch, limits, max_radius)
    if kernels_apply(raw, mask) and raw.shape[-3] * raw.shape[-1] <= radial.LARGEST_STATE:
        bend = radial.Bend(_KNEE, _headroom(limits), limits.rounding, CONDITION_LIMIT, max_radius)
        if np.abs(raw.numpy(force=True)).max() < radial.LARGEST_ENTRY:
            return fused(partial(radial.squash, bend), twin, raw, mask)
    return twin(raw, mask)


def _squash_in_torch(limits: Limits, max_radius: float, raw: Tensor, mask: Tensor) -> Tensor:
    ops = TorchAlgebra(raw)
    raw = torch.where(mask > 0.5, raw, 0).clamp(-LARGEST_RAW, LARGEST_RAW)
    ar = raw * cap_factor(ops, raw.flatten(-3, -2), 1e14).unsqueeze(-1)
    inside = vanishes(squarings(companion(ar.detach().flatten(-3, -2)) / _KNEE, 12))
    if not (ar.is_cpu and known(inside)):
        before = _differentiable_radius(ar)
        excess = (before - _KNEE) / _headroom(limits)
        after = _KNEE + _headroom(limits) * excess * (1 + excess * excess).rsqrt()
        ar = shrink(ar, after / before)
    return guarded(ar, limits, max_radius)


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


def unsquash(ar: Tensor, limits: Limits) -> Tensor:
    """The inverse of `squash` in its working range; NaN beyond the largest radius it reaches."""
    after = _gelfand_radius(ar).clamp(min=_KNEE)
    share = (after - _KNEE) / _headroom(limits)
    before = _KNEE + _headroom(limits) * share * (1 - share * share).rsqrt()
    return shrink(ar, before / after)
