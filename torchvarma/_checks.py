"""Checks on arguments that read no tensor values."""

import operator
import os
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvarma._runtime import moved_to

FilePath = str | os.PathLike[str]

_DEFAULT_MEMORY_LIMIT_GIB = 16.0


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """A real tensor from a tensor, array, table or nested list. A tensor is returned as it is."""
    if not isinstance(value, Tensor):
        try:
            array = np.array(value, order="C")
            if array.dtype.kind == "O":
                array = array.astype(np.float64)
            if np.ma.isMaskedArray(value):
                array = np.where(np.ma.getmaskarray(value), np.nan, array)
            if device is not None and array.dtype == np.float64:
                value = moved_to(torch.as_tensor(array, device="cpu"), device)
            else:
                value = torch.as_tensor(array, device=device)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if value.is_complex():
        raise ValueError(f"{name} is complex; pass its real and imaginary parts as real series.")
    return value


def check_rows(name: str, series: Tensor) -> Tensor:
    if series.dim() < 2 or 0 in series.shape[-2:]:
        raise ValueError(
            f"{name} must have shape (..., T, m) with at least one row and one column, got "
            f"{tuple(series.shape)}. For a single series, add an axis: {name}[:, None]."
        )
    return series


def check_count(name: str, value: Any, minimum: int = 0) -> int:
    try:
        count = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = None
    if count is None or count < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    return count


def as_shape(name: str, shape: int | Sequence[int]) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, Sequence) else [shape]
    return tuple(check_count(name, size) for size in sizes)


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")


def check_shape(name: str, tensor: Tensor, **axes: int | None) -> None:
    """Check the trailing axes, given in order by name; None accepts any size."""
    sizes = list(axes.values())
    found = tensor.shape[-len(sizes) :]
    if len(found) < len(sizes) or any(
        size is not None and size != got for size, got in zip(sizes, found, strict=True)
    ):
        wanted = ", ".join(axis if size is None else str(size) for axis, size in axes.items())
        raise ValueError(f"{name} must have shape (..., {wanted}), got {tuple(tensor.shape)}.")


def check_lags(name: str, tensor: Tensor, dim: int | None = None) -> None:
    """Check for a stack of square matrices, (..., lags, m, m)."""
    if dim is None and tensor.dim() >= 3:
        dim = tensor.shape[-1]
    check_shape(name, tensor, lags=None, m=dim, columns=dim)


def broadcast_batch(*unnamed: Sequence[int], **shapes: Sequence[int]) -> tuple[int, ...]:
    """The broadcast of leading axes. `torch.broadcast_shapes` is slower, and imports SymPy."""
    batch: list[int] = []
    for shape in (*unnamed, *shapes.values()):
        if len(shape) == 0:
            continue
        batch = [1] * (len(shape) - len(batch)) + batch
        for axis in range(-len(shape), 0):
            if batch[axis] == 1:
                batch[axis] = shape[axis]
            elif shape[axis] != 1 and shape[axis] != batch[axis]:
                listed = ", ".join(f"{name} {tuple(s)}" for name, s in shapes.items() if len(s))
                raise ValueError(f"The leading (batch) axes do not broadcast: {listed}.")
    return tuple(batch)


def check_memory(request: str, numbers: float, advice: str = "") -> None:
    """Refuse a request that needs about this many float64 numbers, if that passes the limit."""
    needed = numbers * 8 / 2**30
    if needed < 1e-3 or torch.compiler.is_compiling():
        return
    limit = float(os.environ.get("TORCHVARMA_MEMORY_LIMIT_GIB", _DEFAULT_MEMORY_LIMIT_GIB))
    if needed > limit:
        raise ValueError(
            f"{request} needs about {needed:.3g} GiB of memory, over the limit of {limit:g} GiB. "
            f"Ask for less, or raise the limit with TORCHVARMA_MEMORY_LIMIT_GIB. {advice}".strip()
        )


def check_state_size(size: int) -> None:
    """Doubling keeps some fifty matrices as large as the companion matrix."""
    if size > 100:
        check_memory(f"A state of {size} numbers (lags times series)", 50 * size**2)


def check_max_radius(max_radius: float) -> None:
    if not 0 < max_radius <= 1:
        raise ValueError(f"max_radius must lie in (0, 1], got {max_radius!r}.")


def make_generator(seed: int | None) -> torch.Generator:
    """A private generator; with no seed it starts from the system's entropy."""
    generator = torch.Generator()
    if seed is None:
        generator.seed()
        return generator
    return generator.manual_seed(check_count("seed", seed))
