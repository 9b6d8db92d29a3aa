"""Chooses between a CPU kernel and its torch twin, and joins the kernel to autograd."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvarma._runtime import is_eager, records_gradient

Pullback = Callable[[Tensor], Sequence[Tensor | None]]
"""Maps the output's gradient to the inputs' gradients, which may have broadcast shapes."""

Kernel = Callable[..., tuple[Tensor, Pullback]]
"""Called with one needs-gradient flag for each input, then the inputs."""


def kernels_apply(*tensors: Tensor) -> bool:
    return is_eager(*tensors) and all(tensor.is_cpu for tensor in tensors)


def flatten(tensor: Tensor, batch: Sequence[int], event_dims: int) -> np.ndarray:
    """A contiguous float64 array with the leading axes broadcast to `batch` and merged."""
    plain = tensor.dtype == torch.float64 and not tensor.is_neg()
    array = tensor.detach().numpy() if plain else tensor.double().numpy(force=True)
    event = array.shape[array.ndim - event_dims :]
    if array.shape != (*batch, *event):
        array = np.broadcast_to(array, (*batch, *event)).copy()
    return np.ascontiguousarray(array).reshape(math.prod(batch), *event)


def unflatten(array: np.ndarray, batch: Sequence[int]) -> Tensor:
    return torch.from_numpy(array.reshape((*batch, *array.shape[1:])))


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Kernel, twin: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        output, ctx.pullback = kernel(ctx.needs_input_grad[2:], *inputs)
        ctx.twin = twin
        ctx.save_for_backward(*inputs)
        return output

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        needs, inputs, again = ctx.needs_input_grad[2:], ctx.saved_tensors, torch.is_grad_enabled()
        if not again and is_eager(grad):
            grads = ctx.pullback(grad)  # autograd sums broadcast axes and restores the dtype
            return None, None, *(g if need else None for g, need in zip(grads, needs, strict=True))
        # A kernel's gradient is a constant to autograd, which would make Hessians silently zero.
        with torch.enable_grad():
            inputs = [x.view_as(x) for x in inputs]  # keeps two uses of one tensor apart
            wanted = [x for x, need in zip(inputs, needs, strict=True) if need]
            output = ctx.twin(*inputs)
        found = iter(
            torch.autograd.grad(
                output, wanted, grad.to(output.dtype), create_graph=again, allow_unused=True
            )
        )
        return None, None, *(next(found) if need else None for need in needs)


def fused(kernel: Kernel, twin: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Run `kernel`; derivatives beyond the first come from `twin`, its equal in torch."""
    if records_gradient(*inputs):
        return _Fused.apply(kernel, twin, *inputs)
    return kernel((False,) * len(inputs), *inputs)[0]
