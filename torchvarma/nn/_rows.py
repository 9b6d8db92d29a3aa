"""Checks what a layer is told of its rows: their `lengths`, `resets` and `dt`."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchvarma._checks import as_tensor
from torchvarma._padding import Lengths, check_lengths
from torchvarma._runtime import require
from torchvarma._systems.timing import REGULAR, Timing

Flags = Tensor | np.ndarray | Sequence[bool] | bool | None
Times = Tensor | np.ndarray | Sequence[float] | float | None


def lengths_of(lengths: Lengths, x: Tensor) -> Tensor:
    """Checked, with one for each sequence of x (..., T, channels)."""
    counts = check_lengths(lengths, x, wait=False)
    assert isinstance(counts, Tensor)
    if counts.dim() > x.dim() - 2:
        raise ValueError(
            f"lengths must have x's leading axes, {tuple(x.shape[:-2])}, got {tuple(counts.shape)}."
        )
    return counts.expand(x.shape[:-2])


def _for_each_row(name: str, given: Flags | Times, x: Tensor) -> Tensor:
    values = as_tensor(name, given, x.device)
    shape = x.shape[:-1]
    trailing = shape[len(shape) - values.dim() :]
    fits = values.dim() <= len(shape) and values.shape[-1:] == trailing[-1:]
    if not (
        fits and all(own in (1, size) for own, size in zip(values.shape, trailing, strict=True))
    ):
        raise ValueError(
            f"{name} must have an entry for each row of x, in the shape {tuple(shape)}; got "
            f"{tuple(values.shape)}."
        )
    return values.to(x.device).expand(shape)


def timing_of(resets: Flags, dt: Times, x: Tensor, count: Tensor | None = None) -> Timing:
    """Checked, and shaped as x without its channels. In the padding, `dt` may hold anything."""
    if resets is None and dt is None:
        return REGULAR
    flags = None if resets is None else _for_each_row("resets", resets, x)
    if flags is not None and flags.dtype != torch.bool:
        raise ValueError(
            f"resets must be boolean, got {flags.dtype}. Pass True where a new sequence begins; "
            "from the ids of packed documents, that is where they change."
        )
    if dt is None:
        return Timing(flags)
    steps = _for_each_row("dt", dt, x)
    if steps.dtype == torch.bool:
        raise ValueError("dt must hold the time since the row before, got booleans.")
    if count is not None:
        steps = torch.where(torch.arange(x.shape[-2], device=x.device) < count[..., None], steps, 1)
    is_valid = (steps > 0) & (steps < torch.inf)
    require(
        is_valid,
        "dt must be positive and finite. Give a sequence's first row a typical step, such as 1, "
        "and merge rows that have the same time.",
        lambda: f"It holds {steps[~is_valid][0].item()}.",
        wait=False,
    )
    return Timing(flags, steps)


def as_arguments(timing: Timing, count: Tensor | None) -> dict[str, Tensor]:
    """Those that were given, to pass on. A layer of the user's may lack the others."""
    named = {"lengths": count, "resets": timing.resets, "dt": timing.dt}
    return {name: value for name, value in named.items() if value is not None}
