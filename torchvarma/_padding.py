"""Sequences of unequal lengths, padded to one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvarma._checks import as_tensor, broadcast_batch
from torchvarma._runtime import require

Lengths = Tensor | np.ndarray | Sequence[int] | int | None
"""How many rows of each sequence count. None stands for all."""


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


def check_enough_rows(rows: int, degree: int) -> None:
    """`degree` is the number of first rows that a model's differences use up."""
    if rows <= degree:
        raise ValueError(
            f"y has too few rows for its differences: they use up {degree}, and it has {rows}. "
            "Give more rows, or take fewer differences."
        )


def check_lengths_after(
    given: int, lengths: Any, y: Tensor, least: int = 1, *, wait: bool = True
) -> int | Tensor:
    """`check_lengths`, where differences use up `given` rows and `least` more are needed."""
    if not given:
        return check_lengths(lengths, y, least, wait=wait)
    check_enough_rows(y.shape[-2], given)
    count = check_lengths(lengths, y, given + least if least > 1 else 1, wait=wait)
    if isinstance(count, Tensor):
        require(
            count > given,
            f"A sequence has too few rows for its differences, which use up {given}. Drop it.",
            wait=wait,
        )
    return count
