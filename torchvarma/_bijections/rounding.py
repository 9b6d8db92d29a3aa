"""Keeps a stable weight stable when autocast rounds it, after the map, to half precision.

The guard of `limits` allows for the worst that rounding could do, which in bfloat16 would halve the
radius of a weight 256 wide. Here the rounded weight itself is tested, so most are left as they are.
"""

import math

import torch
from torch import Tensor

from torchvarma._bijections.shrink import shrink
from torchvarma._runtime import known, widen
from torchvarma._systems.stationary import is_stable

_RETREATS = (0, 1, 8, 64, 512)
"""The radius is divided by 1 + k u for the first k that serves, where u is the unit roundoff."""


def _survives_rounding(ar: Tensor, dtype: torch.dtype, max_radius: float) -> Tensor:
    """Whether the 128 / u-th power vanishes, which puts the radius u / 7 inside `max_radius`.

    That margin keeps the rounding of the state, step after step, from outweighing its decay.
    """
    levels = 9 - round(math.log2(torch.finfo(dtype).eps))
    rounded = widen(ar.to(dtype))
    return is_stable(shrink(rounded, rounded.new_full((), 1 / max_radius)), levels)


def stable_when_rounded(ar: Tensor, dtype: torch.dtype, max_radius: float) -> Tensor:
    """`ar` (..., p, m, m) in its own dtype, shrunk where it would not be stable in `dtype`."""
    roundoff = torch.finfo(dtype).eps / 2
    plain = widen(ar.detach())
    factor = plain.new_zeros(ar.shape[:-3])  # zero is stable, should every retreat fail
    for retreat in _RETREATS:
        trial = torch.full_like(factor, 1 / (1 + retreat * roundoff))
        serves = _survives_rounding(shrink(plain, trial).to(ar.dtype), dtype, max_radius)
        factor = torch.where(serves & (factor == 0), trial, factor)
        if ar.is_cpu and known(factor > 0):
            break
    return shrink(widen(ar), factor).to(ar.dtype)
