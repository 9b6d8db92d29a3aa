"""Sequences of unequal lengths, padded to one."""

from typing import Any

import torch
from torch import Tensor

from torchvarma._checks import as_tensor, broadcast_batch
from torchvarma._runtime import require


def check_lengths(lengths: Any, y: Tensor, least: int = 1, *, wait: bool = True) -> int | Tensor:
    """The number of rows that count: T, or a tensor over the batch."""
    steps = y.shape[-2]
    if lengths is None:
        return steps
    given = as_tensor("lengths", lengths, y.device)
    if given.is_floating_point() or given.dtype == torch.bool:
        raise ValueError(f"lengths must hold integers, got {given.dtype}.")
    counts = given.long().to(y.device)  # T may not fit the given dtype, or torch compare in it
    broadcast_batch(y=y.shape[:-2], lengths=counts.shape)
    require(
        (counts >= least) & (counts <= steps),
        f"lengths must lie between {least} and the number of rows.",
        lambda: f"They run from {counts.min()} to {counts.max()}, and there are {steps} rows.",
        wait=wait,
    )
    return counts


def take_rows(x: Tensor, rows: Tensor) -> Tensor:
    """x[..., rows, :] for rows (..., k, 1), with leading axes broadcast."""
    rank = max(x.dim(), rows.dim())
    return x[(None,) * (rank - x.dim())].take_along_dim(rows[(None,) * (rank - rows.dim())], -2)


def fill_padding(y: Tensor, count: int | Tensor, value: float) -> Tensor:
    if not isinstance(count, Tensor):
        return y
    inside = torch.arange(y.shape[-2], device=y.device) < count[..., None]
    return torch.where(inside[..., None], y, value)
