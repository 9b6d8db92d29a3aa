"""What keeps a map stable after its result is rounded: a cap on the variance, and a guard.

The guard. Let C be the stationary variance under unit innovations. By Cauchy-Schwarz,
|Phi(r z)^-1|^2 <= tr C / (1 - r^2) on the unit circle. Rounding each coefficient with relative
error u moves Phi(r z) by at most u r sqrt(p) |ar|_F. So the rounded polynomial has no root in the
closed disc once r^2 <= 1 / (1 + u^2 p |ar|_F^2 tr C), and multiplying lag j by r^j is enough.
Being of second order in u, this changes ordinary weights by less than rounding does.

These constants are part of the file format: changing one changes what stored weights mean.
"""

from typing import NamedTuple

import torch

from torchvarma._systems.algebra import Algebra, Value


class Limits(NamedTuple):
    variance: float
    """The map is exact while each lag adds less than this to the mean stationary variance."""
    rounding: float
    """The guard's u. In float64 it also covers the error of computing the map."""


_LIMITS = {
    torch.float64: Limits(2e8, 2.0**-38),
    torch.float32: Limits(1e4, 2.0**-23),
    torch.float16: Limits(50.0, 2.0**-10),
    torch.bfloat16: Limits(10.0, 2.0**-7),
}

DTYPES = tuple(_LIMITS)

CONDITION_LIMIT = 1e13
"""Past this |ar|_F^2 tr C, squaring the companion matrix breaks down in float64, so the guard
shrinks further: whatever a map returns, the likelihood can evaluate."""

LARGEST_RAW = 1e15
"""Raw weights are clamped here, far past saturation, so that their products cannot overflow."""


def limits_for(dtype: torch.dtype) -> Limits:
    if dtype not in _LIMITS:
        raise ValueError(f"A stable weight must be real floating point, got {dtype}.")
    return _LIMITS[dtype]


def cap_factor(ops: Algebra, x: Value, limit: float) -> Value:
    """The factor that leaves |x|_F^2 alone up to `limit`, and saturates it at twice that."""
    inverse = ops.at_least(ops.sum_of_squares(x) * (1 / limit), 1.0) ** -1.0
    return (inverse * (2.0 - inverse)) ** 0.5


def guard_factor(
    ops: Algebra, squared_norm: Value, variance: Value, lags: int, limits: Limits
) -> Value:
    """The r above, from |ar|_F^2 and tr C."""
    condition = squared_norm * variance
    ceiling = min(1e60, ops.largest**0.24)  # a device without float64 must not overflow either
    excess = ops.bounded(condition * (1 / CONDITION_LIMIT), ceiling) ** 4.0
    return (condition * (lags * limits.rounding**2) + 1.0) ** -0.5 * (excess + 1.0) ** (-1 / 10)


def scale_radius(ops: Algebra, ar: Value, factor: Value) -> Value:
    """Multiply the radius by `factor` (..., 1, 1), keeping every zero."""
    if ar.shape[-3] == 1:
        return ar * factor[..., None]
    return ar * factor[..., None] ** ops.arange(1, ar.shape[-3] + 1)[:, None, None]
