"""A bijection onto the stable region that scales the radius, and so keeps every zero.

Multiplying lag j by f^j multiplies the radius by f. Up to a *knee* the map is the identity. A raw
radius of knee + h x, for x > 0, becomes knee + h x / sqrt(1 + x^2), where the *headroom* h reaches
to the largest radius that the dtype's `Limits` allow. The knees are part of the file format.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchvarma._bijections.limits import CONDITION_LIMIT, LARGEST_RAW, Limits, cap_factor
from torchvarma._bijections.shrink import gelfand_radius, guarded, shrink
from torchvarma._kernels import radial
from torchvarma._kernels.dispatch import fused, kernels_apply
from torchvarma._runtime import known
from torchvarma._systems.algebra import TorchAlgebra
from torchvarma._systems.doubling import companion, eye_like, lyapunov, squarings, vanishes

EARLY_KNEE = 0.95
"""That of a masked weight under the other maps' names."""


def late_knee(limits: Limits) -> float:
    """That of `Radial`. A later knee learns more like a free weight, as far as the dtype allows."""
    return min(0.998, 1 - 1 / limits.variance)


def _headroom(knee: float, limits: Limits) -> float:
    return 1 - 1 / (4 * limits.variance) - knee


def _differentiable_radius(ar: Tensor, knee: float) -> Tensor:
    """The radius, or the knee if that is larger, with derivatives that need no eigenvectors.

    Scaled to a radius r just below 1, each nested Lyapunov sum is 1 / (1 - r^2) times the one
    before. That ratio, unlike |F^n|, does not oscillate with a complex root's phase.
    """
    value = gelfand_radius(ar).clamp(min=knee)
    step = companion(shrink(ar, (1 - 3e-6) / value).flatten(-3, -2))
    total = eye_like(step)
    size = lyapunov(squarings(step.detach(), 25), total).abs().amax((-2, -1))
    usable = (value > knee) & (size < 1e60)
    powers = squarings(torch.where(usable[..., None, None], step, total / 2), 25)
    traces = []
    for _ in range(4):
        total = lyapunov(powers, total)
        traces.append(total.diagonal(dim1=-2, dim2=-1).sum(-1))
    scaled = (1 - traces[-2] / traces[-1]).clamp(min=1e-3).sqrt()
    return value * (scaled / scaled.detach())


def squash(
    raw: Tensor, mask: Tensor | None, knee: float, limits: Limits, max_radius: float
) -> Tensor:
    """Stable lags from any, which are zero wherever `mask`, of zeros and ones, is.

    Their radius is also multiplied by `max_radius`.
    """
    inputs = (raw,) if mask is None else (raw, mask)
    twin = partial(_squash_in_torch, knee, limits, max_radius)
    if kernels_apply(*inputs) and np.abs(raw.numpy(force=True)).max() < radial.LARGEST_ENTRY:
        bend = radial.Bend(
            knee, _headroom(knee, limits), limits.rounding, CONDITION_LIMIT, max_radius
        )
        return fused(partial(radial.squash, bend), twin, *inputs)
    return twin(*inputs)


def _squash_in_torch(
    knee: float, limits: Limits, max_radius: float, raw: Tensor, mask: Tensor | None = None
) -> Tensor:
    ops = TorchAlgebra(raw)
    raw = raw if mask is None else torch.where(mask > 0.5, raw, 0)
    raw = raw.clamp(-LARGEST_RAW, LARGEST_RAW)
    ar = raw * cap_factor(ops, raw.flatten(-3, -2), 1e14).unsqueeze(-1)
    inside = ar.is_cpu and known(
        vanishes(squarings(companion(ar.detach().flatten(-3, -2)) / knee, 12))
    )
    if not inside:
        headroom = _headroom(knee, limits)
        before = _differentiable_radius(ar, knee)
        excess = (before - knee) / headroom
        after = knee + headroom * excess * (1 + excess * excess).rsqrt()
        ar = shrink(ar, after / before)
    return guarded(ar, limits, max_radius)


def unsquash(ar: Tensor, knee: float, limits: Limits) -> Tensor:
    """The inverse of `squash` in its working range; NaN beyond the largest radius it reaches."""
    headroom = _headroom(knee, limits)
    after = gelfand_radius(ar).clamp(min=knee)
    share = (after - knee) / headroom
    before = knee + headroom * share * (1 - share * share).rsqrt()
    return shrink(ar, before / after)
