"""The parametrization of a VAR in levels that has a given number of unit roots."""

import torch
from torch import Tensor

from torchvarma._runtime import no_autocast, peek, widen
from torchvarma._systems.algebra import Algebra, Value
from torchvarma._systems.cointegration import (
    Factored,
    pack,
    packed_from_levels,
    stable_mask,
    tilt_in,
    unpack,
)
from torchvarma.parametrizations._base import ShapeGuard
from torchvarma.parametrizations._chain import Step
from torchvarma.parametrizations._stable import Masked
from torchvarma.parametrizations._units import Affine


def _rotated(
    ops: Algebra, raw: Value, lags: Value, scale: Value, offset: Value, rank: int
) -> Factored:
    return Factored.rotating(lags, offset + scale * tilt_in(raw, rank))


class Cointegrated(ShapeGuard):
    """Lags with exactly m - rank unit roots, and every other root stable.

    The raw weight is laid out as the packed form of `_systems.cointegration`. Its lags pass through
    a stable map, and its tilt through units of its own, since levels determine that very closely.
    """

    def __init__(self, like: Tensor, rank: int, max_radius: float) -> None:
        """`like` is shaped as the weight."""
        super().__init__()
        self.rank = rank
        order, dim = like.shape[-3:-1]
        self.stable = Masked(stable_mask(order, dim, rank), max_radius, like=like)
        self.tilt = Affine(unpack(like, rank)[1].contiguous())

    def stable_lags(self, raw: Tensor) -> Tensor:
        """The stable factor, in the rotated basis."""
        return self.stable(raw)

    def _step(self, raw: Tensor) -> Step:
        """The masked map has a kernel of its own, so its result enters the step as a tensor."""
        tilt = self.tilt
        return Step(_rotated, (self.stable(raw), tilt.scale, tilt.offset), (self.rank,))

    def factored(self, raw: Tensor) -> Factored:
        """In the widest dtype."""
        with no_autocast(raw.device):
            tilt = self.tilt(widen(tilt_in(raw, self.rank)))
            return Factored.rotating(widen(self.stable(raw)), tilt)

    def forward(self, raw: Tensor) -> Tensor:
        with no_autocast(raw.device):
            return self.factored(raw).in_levels.to(raw.dtype)

    @torch.no_grad()
    def right_inverse(self, ar: Tensor) -> Tensor:
        self._check_assignment(ar)
        if isinstance(ar, torch.nn.Parameter) or peek(ar, wait=True) is None:
            return torch.zeros_like(ar)  # a new weight: random walks, beside white noise
        if not ar.isfinite().all():
            raise ValueError("ar holds NaN or inf; assign finite values.")
        packed = packed_from_levels(widen(ar), self.rank)
        miss = (Factored.of(packed, self.rank).in_levels - ar).abs().max() / ar.abs().max().clamp(1)
        if miss > torch.finfo(ar.dtype).eps ** 0.5:
            raise ValueError(
                f"ar does not have cointegration rank {self.rank}: the sum of its lags, less the "
                f"identity, must have that rank, and is {miss:.3g} away. Assign lags built from "
                f"{self.rank} loadings and cointegrating vectors."
            )
        lags, tilt = (part.to(ar.dtype) for part in unpack(packed, self.rank))
        return pack(self.stable.right_inverse(lags), self.tilt.right_inverse(tilt))

    def _carry_over(self, raw: Tensor, dtype: torch.dtype, may_change: bool) -> Tensor | None:
        lags = self.stable._carry_over(raw, dtype, may_change)
        return None if lags is None else pack(lags, widen(unpack(raw, self.rank)[1]))

    def extra_repr(self) -> str:
        return f"rank={self.rank}"
