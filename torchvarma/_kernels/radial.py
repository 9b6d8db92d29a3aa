"""The CPU kernel of `_bijections.shrink.squash`, behind a tensor signature."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._kernels.dispatch import Evaluated, flatten, unflatten

LARGEST_STATE = 32
"""Lags times series. Past this, torch's matrix products win."""
LARGEST_ENTRY = 1e5
"""Below this the cap on the raw weights' norm, which the kernel lacks, changes nothing."""


class Bend(NamedTuple):
    """A radius of knee + headroom x, for x > 0, becomes knee + headroom x / sqrt(1 + x^2)."""

    knee: float
    headroom: float
    rounding: float
    """The guard's u, as in `_bijections.limits`."""
    condition_limit: float
    max_radius: float


def _pull_back(
    grad: Tensor, inputs: Sequence[Tensor], kept: Sequence[Tensor]
) -> list[Tensor | None]:
    """With ar_j = f^j raw_j, the gradient is f^j grad_j + (sum_j j <grad_j, ar_j>) dlog(f)/draw."""
    gains, weighted, slope = (each.numpy() for each in kept)
    by_ar = grad.numpy(force=True).reshape(gains.shape)
    by_factor = (by_ar * weighted).sum((1, 2, 3), keepdims=True)
    return [torch.from_numpy((by_ar * gains + by_factor * slope).reshape(grad.shape)), None]


def squash(bend: Bend, needs: Sequence[bool], raw: Tensor, mask: Tensor) -> Evaluated:
    """A `dispatch.Kernel` of (raw, mask)."""
    from torchvarma._kernels.cpu.radial import squash_each

    batch = raw.shape[:-3]
    lags = flatten(raw, batch, 3)
    free = flatten(mask if mask.dim() >= 3 else mask[None], batch, 3)
    ar = np.empty(lags.shape)
    parts = np.zeros((3, *lags.shape))
    squash_each(lags, free, ar, parts, needs[0], *bend)
    return Evaluated(unflatten(ar, batch), _pull_back, [torch.from_numpy(x) for x in parts])
