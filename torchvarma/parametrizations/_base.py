"""What the stable parametrizations share: shapes, precision, and entry into the region."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchvarma._bijections.limits import DTYPES, Limits, limits_for
from torchvarma._bijections.rounding import stable_when_rounded
from torchvarma._bijections.shrink import radius, shrink
from torchvarma._checks import check_max_radius
from torchvarma._runtime import autocast_dtype, known, no_autocast, peek, widen
from torchvarma._warnings import StabilityWarning, warn
from torchvarma.parametrizations._chain import Link

_SHRUNK_RADIUS = 0.95
"""Where an unstable weight is put, as a share of `max_radius`: clear of the flat boundary."""


class ShapeGuard(Link):
    """Refuses to assign a weight of another shape, which torch would accept."""

    def __init__(self) -> None:
        super().__init__()
        self._registered_shapes: list[tuple[int, ...]] = []

    def expect_shape(self, shape: Sequence[int]) -> None:
        """For a link to which torch never shows the parameter itself."""
        self._registered_shapes = [tuple(shape)]

    def _check_assignment(self, weight: Tensor) -> None:
        shape = tuple(weight.shape)
        if isinstance(weight, nn.Parameter):  # torch passes the parameter itself at registration
            self._registered_shapes.append(shape)
        elif self._registered_shapes and shape not in self._registered_shapes:
            raise ValueError(
                f"Cannot assign a tensor of shape {shape} to a weight of shape "
                f"{self._registered_shapes[-1]}."
            )


class StableParametrization(ShapeGuard):
    """Subclasses give `_constrain` and `_release`, on (..., p, m, m) in the widest dtype."""

    def __init__(self, max_radius: float) -> None:
        super().__init__()
        check_max_radius(max_radius)
        self.max_radius = float(max_radius)

    def _constrain(self, raw: Tensor, limits: Limits) -> Tensor:
        raise NotImplementedError

    def _release(self, ar: Tensor, limits: Limits) -> Tensor:
        """Raw weights for `ar` at max_radius 1, ignoring cap and guard; NaN if there are none."""
        raise NotImplementedError

    def _keeps_zero(self) -> bool:
        """Whether raw weights of zero give a weight of zero."""
        return True

    def _tolerance(self, limits: Limits) -> float:
        """The relative error within which an assigned weight counts as kept."""
        return max(1e-8, limits.rounding, min(16 * limits.rounding, 1e-5))

    def forward(self, raw: Tensor) -> Tensor:
        """The stable coefficients for these raw weights."""
        lags = _as_lags(raw)
        limits = limits_for(raw.dtype)
        if raw.numel() == 0:
            return raw.clone()
        used_as = autocast_dtype(raw.device)
        with no_autocast(raw.device):
            weight = self._constrain(widen(lags), limits)
            weight = weight.to(raw.dtype, memory_format=torch.contiguous_format).contiguous()
            if used_as is not None and raw.dtype not in (used_as, torch.float64):
                weight = stable_when_rounded(weight, used_as, self.max_radius)
        return weight.reshape(raw.shape)

    def _carry_over(self, raw: Tensor, dtype: torch.dtype, may_change: bool) -> Tensor | None:
        """Raw weights that mean in `dtype` what `raw` means now, or None to keep `raw`."""
        if dtype not in DTYPES or not raw.any() or not raw.isfinite().all():
            return None
        old = limits_for(raw.dtype)
        new = limits_for(dtype)
        lags = widen(_as_lags(raw))
        before = self._constrain(lags, old)
        after = self._constrain(lags, new)
        tolerance = max(self._tolerance(old), self._tolerance(new)) / 2
        if (_relative_error(after - before, before) <= tolerance).all():
            return None
        if may_change:
            buffers = dict(self._buffers)
            replacement = self._reach(before, new)[0]
            miss = before - self._constrain(replacement.nan_to_num(0, 0, 0), new)
            if (_relative_error(miss, before) <= tolerance).all():
                return replacement.reshape(raw.shape)
            self._buffers.update(buffers)
        _warn_moved(radius(before), radius(after), raw.dtype, dtype)
        return None

    @torch.no_grad()
    def right_inverse(self, weight: Tensor) -> Tensor:
        """Raw weights for `weight`, which is shrunk, with a warning, if out of reach."""
        target = widen(_as_lags(weight))
        limits = limits_for(weight.dtype)
        self._check_assignment(weight)
        if weight.numel() == 0 or peek(weight, wait=True) is None:
            return weight.clone(memory_format=torch.contiguous_format)
        if not weight.isfinite().all():
            raise ValueError("The weight holds NaN or inf; initialise it with finite values.")
        with no_autocast(weight.device):
            raw, factor = self._enter(target, limits)
            if factor is not None:
                self._warn_shrunk(radius(target), factor)
        return (
            raw.to(weight.dtype).reshape(weight.shape).clone(memory_format=torch.contiguous_format)
        )

    def _invert_exactly(self, weight: Tensor, name: str) -> Tensor:
        """Like `right_inverse`, but a weight out of reach is an error."""
        raw, reached = self._reach(widen(weight), limits_for(weight.dtype))
        if not reached.all():
            raise ValueError(
                f"{name} has radius {radius(widen(weight)).max():.10g}, and is outside what this "
                f"model can hold (max_radius={self.max_radius:g}, {weight.dtype}, and any mask). "
                "Shrink it, or use float64."
            )
        return raw

    def _reach(self, target: Tensor, limits: Limits, slack: float = 0.0) -> tuple[Tensor, Tensor]:
        """Invert, correcting for the guard; and say which items then give `target` back."""
        to_unit = target.new_full((), 1 / self.max_radius)
        tolerance = max(self._tolerance(limits), slack)
        aim = best_aim = target
        least = target.new_full(target.shape[:-3], torch.inf)
        for _ in range(5):
            raw = self._release(shrink(aim, to_unit), limits)
            if is_zero_on_cpu(raw) and is_zero_on_cpu(target):
                return raw, least > 0  # a new model need not compile the map
            miss = target - self._constrain(raw.nan_to_num(0, 0, 0), limits)
            error = _relative_error(miss, target)
            error = torch.where(raw.isfinite().flatten(-3).all(-1), error, torch.inf)
            if known(error <= limits.rounding / 2, wait=True):
                return raw, torch.ones((), dtype=torch.bool, device="cpu")  # which needs no wait
            better = (error < least)[..., None, None, None]
            best_aim = torch.where(better, aim, best_aim)
            least = torch.fmin(error, least)
            if not (better.any() and least.isfinite().all()):
                break
            aim = torch.where(better, aim + miss, best_aim)
        return self._release(shrink(best_aim, to_unit), limits), least <= tolerance

    def _enter(
        self, target: Tensor, limits: Limits, slack: float = 0.0
    ) -> tuple[Tensor, Tensor | None]:
        """Raw weights, and the factors by which the radii had to shrink, if any did.

        A relative error up to `slack` is preferred to shrinking.
        """
        raw, reached = self._reach(target, limits, slack)
        if reached.all():
            return raw, None
        before = radius(target)
        unstable = before >= self.max_radius * (1 - 4 * torch.finfo(target.dtype).eps)
        factor = torch.where(unstable, _SHRUNK_RADIUS * self.max_radius / before, 1)
        reached = reached | unstable
        step = 0.25 / limits.variance
        while True:  # ends, because the factor falls to zero
            factor = torch.where(reached, factor, factor * math.exp(-step))
            raw, reached = self._reach(shrink(target, factor), limits, slack)
            if reached.all():
                return raw, factor
            step *= 4

    def _warn_shrunk(self, before: Tensor, factor: Tensor) -> None:
        worst = torch.where(factor < 1, before, -1).argmax()
        old = float(before.flatten()[worst])
        new = float((before * factor).flatten()[worst])
        cause = (
            f"is not below max_radius={self.max_radius:g}"
            if round(old, 12) >= self.max_radius
            else "is stable, but the weight is outside the working range of its dtype"
        )
        warn(
            f"The weight's radius, {old:.10g}, {cause}. It was shrunk to radius {new:.10g}; "
            "start from a smaller weight to avoid this.",
            StabilityWarning,
        )


def _relative_error(miss: Tensor, target: Tensor) -> Tensor:
    """For each system: in its largest entry, or in the Frobenius norm if that is worse.

    The entries of a wide weight are small, so each may be near while the poles have all moved.
    """
    errors = [
        torch.linalg.vector_norm(miss, order, (-3, -2, -1))
        / torch.linalg.vector_norm(target, order, (-3, -2, -1)).clamp(min=1)
        for order in (torch.inf, 2)
    ]
    return torch.maximum(*errors)


def _warn_moved(before: Tensor, after: Tensor, old: torch.dtype, new: torch.dtype) -> None:
    worst = (before - after).abs().argmax()
    warn(
        f"The cast from {old} to {new} moves a weight's radius from "
        f"{float(before.flatten()[worst]):.10g} to {float(after.flatten()[worst]):.10g}, because "
        "the weight is outside the working range of one of them. Keep this module in "
        f"{old}; for quicker products, use torch.autocast.",
        StabilityWarning,
    )


def is_zero_on_cpu(weight: Tensor) -> bool:
    """For shortcuts that are not worth a wait for another device."""
    return weight.is_cpu and not weight.any()


def _as_lags(weight: Tensor) -> Tensor:
    if weight.dim() < 2 or weight.shape[-1] != weight.shape[-2]:
        raise ValueError(
            f"The weight must have shape (m, m) or (..., p, m, m), got {tuple(weight.shape)}. "
            "For the layouts of Linear, Conv1d and RNN weights, use stable()."
        )
    return weight.unsqueeze(0) if weight.dim() == 2 else weight
