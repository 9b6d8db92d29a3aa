"""The CPU kernel of the Kalman filter behind tensor signatures. Numba is imported on first use."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch
from torchvarma._kernels.dispatch import Evaluated, flatten, unflatten
from torchvarma._systems.kalman import StateModel

if TYPE_CHECKING:
    from torchvarma._kernels.cpu.kalman import Filtered


def flat_counts(count: int | Tensor, batch: Sequence[int]) -> np.ndarray:
    counts = np.empty(batch, np.int64)
    counts[...] = count if isinstance(count, int) else count.numpy()
    return counts.ravel()


def _scale_known(
    needs: Sequence[bool], grad: Tensor, inputs: Sequence[Tensor], known: Sequence[Tensor]
) -> list[Tensor | None]:
    weights = grad.numpy(force=True).ravel()
    arrays = (each.numpy() for each in known)
    scaled = (
        unflatten(array * weights.reshape(-1, *(1,) * (array.ndim - 1)), grad.shape)
        for array in arrays
    )
    return [next(scaled) if need else None for need in needs]


def _with_gradients(
    value: np.ndarray, gradients: Sequence[np.ndarray], needs: Sequence[bool], batch: Sequence[int]
) -> Evaluated:
    """One number for each model, whose gradients the kernel has already found."""
    known = [torch.from_numpy(gradients[i]) for i, need in enumerate(needs) if need]
    return Evaluated(unflatten(value, batch), partial(_scale_known, needs), known)


def kalman_filter(
    x: Tensor, model: StateModel, count: int | Tensor, *, gradient: bool = False, rows: bool = False
) -> tuple["Filtered", tuple[int, ...]]:
    """The kernel's flat results, and their batch shape."""
    from torchvarma._kernels.cpu.kalman import run

    shapes = [part.shape[:-2] for part in (x, *model)]
    batch = broadcast_batch(*shapes, () if isinstance(count, int) else count.shape)
    arrays = [flatten(part, batch, 2) for part in (x, *model)]
    return run(arrays, flat_counts(count, batch), gradient=gradient, rows=rows), batch


def kalman_likelihood(
    count: int | Tensor, needs: Sequence[bool], x: Tensor, *model: Tensor
) -> Evaluated:
    """A `dispatch.Kernel` of (x, *StateModel)."""
    out, batch = kalman_filter(x, StateModel(*model), count, gradient=any(needs))
    return _with_gradients(out.value, out.gradients, needs, batch)
