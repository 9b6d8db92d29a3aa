"""The CPU kernels of the likelihood behind tensor signatures. Numba is imported on first use."""

import math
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


def _counts(count: int | Tensor, batch: Sequence[int]) -> np.ndarray:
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


def pack(ar: np.ndarray, ma: np.ndarray, cov: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Each model's coefficients as the rows of one block, which is how the kernel takes them."""
    dim = cov.shape[-1]
    lags = [x.reshape(len(x), x.shape[1] * dim, dim) for x in (ar, ma)]
    return np.concatenate([*lags, cov, mean[:, None]], 1)


def unpack(blocks: np.ndarray, p: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The inverse of `pack`, for any leading axes."""
    *batch, height, dim = blocks.shape
    matrices = blocks[..., :-1, :].reshape(*batch, (height - 1) // dim, dim, dim)
    return (
        matrices[..., :p, :, :],
        matrices[..., p:-1, :, :],
        matrices[..., -1, :, :],
        blocks[..., -1, :],
    )


def _pull_back_blocks(
    p: int, grad: Tensor, inputs: Sequence[Tensor], kept: Sequence[Tensor]
) -> list[Tensor | None]:
    weights = grad.numpy(force=True)[..., None, None]
    by_data = torch.from_numpy(kept[1].numpy() * weights) if len(kept) > 1 else None
    return [by_data, *map(torch.from_numpy, unpack(kept[0].numpy() * weights, p))]


def complete_likelihood(
    exact: bool,
    count: int | Tensor,
    batch: Sequence[int],
    needs: Sequence[bool],
    *inputs: Tensor,
    tolerant: bool = False,
) -> Evaluated:
    """A `dispatch.Kernel` of (y, ar, ma, cov, mean)."""
    from torchvarma._kernels.cpu import likelihood

    y, ar, ma, cov, mean = inputs
    series = y.shape[:-2]  # a series that many models share is not copied
    source = np.empty(batch, np.int64)
    source[...] = np.arange(math.prod(series)).reshape(series)
    blocks = pack(
        flatten(ar, batch, 3),
        flatten(ma, batch, 3),
        flatten(cov, batch, 2),
        flatten(mean, batch, 1),
    )
    found = likelihood.evaluate(
        flatten(y, series, 2),
        source.ravel(),
        _counts(count, batch),
        blocks,
        ar.shape[-3],
        exact=exact,
        tolerant=tolerant,
        gradient=any(needs),
        data_gradient=needs[0],
    )
    wanted = [found.gradient] * any(needs) + [found.data_gradient] * needs[0]
    kept = [unflatten(each, batch) for each in wanted]
    return Evaluated(unflatten(found.value, batch), partial(_pull_back_blocks, ar.shape[-3]), kept)


def kalman_filter(
    x: Tensor, model: StateModel, count: int | Tensor, *, gradient: bool = False, rows: bool = False
) -> tuple["Filtered", tuple[int, ...]]:
    """The kernel's flat results, and their batch shape."""
    from torchvarma._kernels.cpu.kalman import run

    shapes = [part.shape[:-2] for part in (x, *model)]
    batch = broadcast_batch(*shapes, () if isinstance(count, int) else count.shape)
    arrays = [flatten(part, batch, 2) for part in (x, *model)]
    return run(arrays, _counts(count, batch), gradient=gradient, rows=rows), batch


def kalman_likelihood(
    count: int | Tensor, needs: Sequence[bool], x: Tensor, *model: Tensor
) -> Evaluated:
    """A `dispatch.Kernel` of (x, *StateModel)."""
    out, batch = kalman_filter(x, StateModel(*model), count, gradient=any(needs))
    return _with_gradients(out.value, out.gradients, needs, batch)
