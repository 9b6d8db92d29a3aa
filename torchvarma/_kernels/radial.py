"""The CPU kernel of `_bijections.radial.squash`, behind a tensor signature."""

from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._kernels.dispatch import Evaluated, flatten, unflatten

_LARGEST_SMALL_STATE = 32
"""Lags times series. Past this, the products are left to BLAS."""
LARGEST_ENTRY = 1e3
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
    gains, weighted, slope = kept[0].numpy()
    by_ar = grad.numpy(force=True).reshape(gains.shape)
    by_factor = (by_ar * weighted).sum((1, 2, 3), keepdims=True)
    by_raw = (by_ar * gains + by_factor * slope).reshape(grad.shape)
    return [torch.from_numpy(by_raw), *[None] * (len(inputs) - 1)]


@cache
def _kernel(is_small: bool) -> Callable[..., None]:
    """Numba is imported on first use."""
    name = "radial" if is_small else "wide_radial"
    return import_module(f"torchvarma._kernels.cpu.{name}").squash_each


def squash(bend: Bend, needs: Sequence[bool], raw: Tensor, mask: Tensor | None = None) -> Evaluated:
    """A `dispatch.Kernel` of the raw lags and any mask."""
    *batch, order, dim, _ = raw.shape
    lags = flatten(raw, batch, 3)
    if mask is None:
        free = np.ones(lags.shape)
    else:
        free = flatten(mask if mask.dim() >= 3 else mask[None], batch, 3)
    ar = np.empty(lags.shape)
    parts = np.zeros((3, *lags.shape))
    _kernel(order * dim <= _LARGEST_SMALL_STATE)(lags, free, ar, parts, needs[0], *bend)
    return Evaluated(unflatten(ar, batch), _pull_back, [torch.from_numpy(parts)])
