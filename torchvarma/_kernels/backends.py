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

Array = np.ndarray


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


def pack(ar: Array, ma: Array, cov: Array, linear: Array) -> Array:
    """Each model's coefficients as the rows of one block, which is how the kernel takes them.

    `linear` has a row for the mean, and one for each regressor.
    """
    count, dim, _ = cov.shape
    ar = ar.reshape(count, ar.shape[1] * dim, dim)
    ma = ma.reshape(count, ma.shape[1] * dim, dim)
    return np.concatenate([ar, ma, cov, linear], 1)


def unpack(blocks: Array, p: int, linear: int) -> tuple[Array, Array, Array, Array]:
    """The inverse of `pack`, for any leading axes."""
    *batch, height, dim = blocks.shape
    squares = blocks[..., : height - linear, :].reshape(*batch, (height - linear) // dim, dim, dim)
    return (
        squares[..., :p, :, :],
        squares[..., p:-1, :, :],
        squares[..., -1, :, :],
        blocks[..., height - linear :, :],
    )


def likelihood_of_blocks(
    y: Tensor,
    blocks: Array,
    orders: tuple[int, int],
    exact: bool,
    count: int | Tensor,
    batch: Sequence[int],
    needs: Sequence[bool],
    tolerant: bool = False,
) -> tuple[Tensor, list[Tensor]]:
    """The values; and, as far as they are needed, the gradients for the blocks and for y."""
    from torchvarma._kernels.cpu import likelihood

    series = y.shape[:-2]  # a series that many models share is not copied
    source = np.arange(math.prod(series))
    if series != batch:
        source = np.broadcast_to(source.reshape(series), batch).ravel()
    data = likelihood.Series(flatten(y, series, 2), source, _counts(count, batch))
    evaluate = likelihood.Likelihood(data, *orders, exact=exact, tolerant=tolerant)
    found = evaluate(blocks, any(needs), needs[0])
    wanted = [found.gradient] * any(needs) + [found.data_gradient] * needs[0]
    return unflatten(found.value, batch), [unflatten(each, batch) for each in wanted]


def _pull_back_blocks(
    p: int, grad: Tensor, inputs: Sequence[Tensor], kept: Sequence[Tensor]
) -> list[Tensor | None]:
    weights = grad.numpy(force=True)[..., None, None]
    by_data = torch.from_numpy(kept[1].numpy() * weights) if len(kept) > 1 else None
    ar, ma, cov, mean = unpack(kept[0].numpy() * weights, p, 1)
    return [by_data, *map(torch.from_numpy, (ar, ma, cov, mean[..., 0, :]))]


def complete_likelihood(
    exact: bool,
    count: int | Tensor,
    batch: Sequence[int],
    needs: Sequence[bool],
    *inputs: Tensor,
    tolerant: bool = False,
) -> Evaluated:
    """A `dispatch.Kernel` of (y, ar, ma, cov, mean)."""
    y, ar, ma, cov, mean = inputs
    blocks = pack(
        flatten(ar, batch, 3),
        flatten(ma, batch, 3),
        flatten(cov, batch, 2),
        flatten(mean, batch, 1)[:, None],
    )
    orders = (ar.shape[-3], ma.shape[-3])
    value, kept = likelihood_of_blocks(y, blocks, orders, exact, count, batch, needs, tolerant)
    return Evaluated(value, partial(_pull_back_blocks, orders[0]), kept)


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
