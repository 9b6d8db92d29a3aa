"""From a loss's arguments to the errors that its model scores."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._checks import as_tensor, check_shape
from torchvarma._padding import Lengths, check_lengths, fill_padding
from torchvarma._runtime import autocast_dtype, known, known_finite, require
from torchvarma.functional._arguments import check_series


class Errors(NamedTuple):
    values: Tensor
    """(..., T, m), over their scale. They are NaN where the target is, and zero for padding."""
    has_gaps: bool
    rows: int | Tensor
    """How many count."""
    cells: Tensor | int
    """(..., T), or one number for all: the observed cells of each row."""
    log_scale: Tensor | None
    """(..., T), or (..., 1): its sum over those cells."""
    overflow: Tensor | None
    """(...). It is zero unless the network's output has overflowed. Then neither it nor its
    gradient is finite, which is how `GradScaler` learns to skip the step."""


def checked_prediction(prediction: Tensor, dim: int) -> Tensor:
    prediction = check_series(prediction, "prediction")
    check_shape("prediction", prediction, horizon=None, dim=dim)
    return prediction.to(torch.promote_types(prediction.dtype, torch.float32))


def broadcastable(name: str, value: Tensor | float, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """With as many axes as `shape`, and in at least `like`'s precision."""
    given = as_tensor(name, value, like.device)
    sizes = zip(reversed(given.shape), reversed(shape), strict=False)
    if given.dim() > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"{name} must broadcast to {shape}, got {tuple(given.shape)}. Give it an axis of size "
            "1 for each axis along which it is constant."
        )
    dtype = torch.promote_types(given.dtype, like.dtype) if given.dim() else like.dtype
    return given.to(dtype)[(None,) * (len(shape) - given.dim())]


def require_positive(scale: Tensor, may_overflow: bool) -> None:
    is_positive = ~(scale <= 0) if may_overflow else (scale > 0) & scale.isfinite()
    require(
        is_positive,
        "scale must be positive and finite; take a network's output through softplus.",
        lambda: f"It holds {scale[~is_positive][0]}.",
        wait=False,
    )


def row_weights(weight: Tensor | float, errors: Errors) -> Tensor:
    """(..., T), or (..., 1) for one weight to a sequence."""
    values = errors.values
    weight = broadcastable("weight", weight, (*values.shape[:-1], 1), values)
    if weight.shape[-2] > 1:
        weight = fill_padding(weight, errors.rows, 0)
    is_valid = (weight >= 0) & weight.isfinite()
    require(
        is_valid,
        "weight must be finite and not negative.",
        lambda: f"It holds {weight[~is_valid][0]}.",
        wait=False,
    )
    return weight.squeeze(-1)


def errors_of(
    prediction: Tensor,
    target: Tensor,
    dim: int,
    scale: Tensor | float | None,
    lengths: Lengths,
    missing: bool | None,
) -> Errors:
    may_overflow = isinstance(prediction, Tensor) and (
        torch.float16 in (prediction.dtype, autocast_dtype(prediction.device))
        or not prediction.is_cpu
    )
    prediction = checked_prediction(prediction, dim)
    target = check_series(target, "target", prediction.device)
    if target.shape != prediction.shape:
        raise ValueError(
            f"target must have the prediction's shape, {tuple(prediction.shape)}, got "
            f"{tuple(target.shape)}."
        )
    if scale is not None:
        scale = broadcastable("scale", scale, tuple(target.shape), prediction)
    if lengths is None and not missing:
        plain = _if_all_finite(target - prediction, scale, wait=missing is None)
        if plain is not None:
            return plain
    count = check_lengths(lengths, target, wait=False)
    return _masked(prediction, target, scale, count, missing, may_overflow)


def _if_all_finite(errors: Tensor, scale: Tensor | None, wait: bool) -> Errors | None:
    """Finite errors need no masks, which would cost a wide loss more than its model does."""
    steps, dim = errors.shape[-2:]
    log_scale = None
    if scale is not None:
        errors = errors / scale
        log_scale = scale.log().sum(-1) * (dim // scale.shape[-1])
    total = errors.detach().sum()
    if not known_finite(total if log_scale is None else total + log_scale.detach(), wait=wait):
        return None
    return Errors(errors, False, steps, dim, log_scale, None)


def _masked(
    prediction: Tensor,
    target: Tensor,
    scale: Tensor | None,
    count: int | Tensor,
    missing: bool | None,
    may_overflow: bool,
) -> Errors:
    absent = fill_padding(target.isnan(), count, False)
    seen = fill_padding(~absent, count, False)
    outputs = prediction if scale is None else prediction + scale
    overflowed = seen & ~outputs.isfinite()
    usable = seen & ~overflowed
    # NaN goes before any arithmetic, or it would reach the gradients.
    errors = torch.where(usable, target, 0) - torch.where(usable, prediction, 0)
    log_scale = None
    if scale is not None:
        require_positive(torch.where(seen, scale, 1), may_overflow)
        scale = torch.where(usable, scale, 1)
        errors = errors / scale
        log_scale = scale.log().sum(-1)
    if not may_overflow:
        require(
            ~overflowed,
            "prediction holds NaN or inf where there is a target. If training has diverged, "
            "lower the learning rate; if the network's input has gaps, fill them.",
        )
    return Errors(
        values=errors.masked_fill(absent, torch.nan),
        has_gaps=known(~absent, wait=True) is False if missing is None else missing,
        rows=count,
        cells=seen.sum(-1),
        log_scale=log_scale,
        overflow=torch.where(overflowed, outputs, 0).square().sum((-2, -1)),
    )
