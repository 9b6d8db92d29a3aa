"""The CPU kernels of the likelihood behind tensor signatures. Numba is imported on first use."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch
from torchvarma._kernels.dispatch import Pullback, flatten, unflatten
from torchvarma._systems.kalman import StateModel

if TYPE_CHECKING:
    from torchvarma._kernels.cpu.kalman import Filtered


def _counts(count: int | Tensor, batch: Sequence[int]) -> np.ndarray:
    counts = np.empty(batch, np.int64)
    counts[...] = count if isinstance(count, int) else count.numpy()
    return counts.ravel()


def _scaled(arrays: Sequence[np.ndarray], needs: Sequence[bool], batch: Sequence[int]) -> Pullback:
    """The pullback of one number for each model, whose gradients are already known."""

    def pullback(grad: Tensor) -> list[Tensor | None]:
        weights = grad.numpy(force=True).ravel()
        return [
            unflatten(array * weights.reshape(-1, *(1,) * (array.ndim - 1)), batch)
            if need
            else None
            for array, need in zip(arrays, needs, strict=True)
        ]

    return pullback


def complete_likelihood(
    exact: bool, count: int | Tensor, batch: Sequence[int], needs: Sequence[bool], *inputs: Tensor
) -> tuple[Tensor, Pullback]:
    """A `dispatch.Kernel` of (y, ar, ma, cov, mean)."""
    from torchvarma._kernels.cpu.likelihood import evaluate

    y, ar, ma, cov, mean = inputs
    series = y.shape[:-2]  # a series that many models share is not copied
    source = np.empty(batch, np.int64)
    source[...] = np.arange(math.prod(series)).reshape(series)
    parts = [flatten(x, batch, dims) for x, dims in ((ar, 3), (ma, 3), (cov, 2), (mean, 1))]
    out = evaluate(
        flatten(y, series, 2),
        source.ravel(),
        _counts(count, batch),
        *parts,
        exact=exact,
        gradient=any(needs),
        data_gradient=needs[0],
    )
    return unflatten(out.value, batch), _scaled(out[1:], needs, batch)


def kalman_filter(
    x: Tensor, model: StateModel, count: int | Tensor, *, gradient: bool = False, rows: bool = False
) -> tuple["Filtered", tuple[int, ...]]:
    """The kernel's flat results, and their batch shape."""
    from torchvarma._kernels.cpu.kalman import run

    shapes = [part.shape[:-2] for part in (x, *model)]
    batch = broadcast_batch(*shapes, torch.as_tensor(count).shape)
    arrays = [flatten(part, batch, 2) for part in (x, *model)]
    return run(arrays, _counts(count, batch), gradient=gradient, rows=rows), batch


def kalman_likelihood(
    count: int | Tensor, needs: Sequence[bool], x: Tensor, *model: Tensor
) -> tuple[Tensor, Pullback]:
    """A `dispatch.Kernel` of (x, *StateModel)."""
    out, batch = kalman_filter(x, StateModel(*model), count, gradient=any(needs))
    return unflatten(out.value, batch), _scaled(out.gradients, needs, batch)
