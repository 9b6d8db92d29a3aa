"""Chooses between a CPU kernel and its torch twin, and joins the kernel to autograd."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._kernels.patience import is_waiting, pays_to_compile, stop_waiting
from torchvarma._recompute import gradients_by_rerun
from torchvarma._runtime import NO_CONTEXT, direct_apply, is_eager, is_on_host, records_gradient


class Evaluated(NamedTuple):
    """A kernel's output, and how to differentiate it."""

    output: Any
    """A tensor, or a tuple of them."""
    pullback: Callable[[Any, Sequence[Tensor], Sequence[Tensor]], Sequence[Tensor | None]]
    """From the output's gradient, the inputs and `kept` to the inputs' gradients, which may have
    broadcast shapes. For a tuple of outputs it gets a tuple, with None for any unused one.

    It must hold no array itself: autograd could neither free that after the backward pass, nor
    drop it under activation checkpointing."""
    kept: Sequence[Tensor] = ()


Kernel = Callable[..., Evaluated]
"""Called with one needs-gradient flag for each input, then the inputs."""


_ALLOWED: ContextVar[bool] = ContextVar("torchvarma_kernels_allowed", default=True)


@cache
def why_no_numba() -> str | None:
    """The reason that kernels cannot be compiled in this process, or None if they can."""
    try:
        import numba
    except (ImportError, OSError) as error:
        reason = f"Numba cannot be imported ({error})"
    else:
        if not numba.config.DISABLE_JIT:
            return None
        reason = "NUMBA_DISABLE_JIT is set"
    logging.getLogger("torchvarma").warning(
        "%s, so torchvarma runs torch operations in place of its quicker CPU kernels.", reason
    )
    return reason


@contextmanager
def _disallowed() -> Iterator[None]:
    token = _ALLOWED.set(False)
    try:
        yield
    finally:
        _ALLOWED.reset(token)


def using_backend(backend: str) -> AbstractContextManager[None]:
    """With "torch", no kernel runs within this context, for the maps or for anything else."""
    if backend == "numba" and is_eager():
        stop_waiting()
    return _disallowed() if backend == "torch" and is_eager() else NO_CONTEXT


def kernels_apply(*tensors: Tensor) -> bool:
    """Whether a kernel may run on these tensors, and is worth compiling."""
    if not (is_on_host(*tensors) and _ALLOWED.get() and why_no_numba() is None):
        return False
    return not is_waiting() or pays_to_compile(sum([each.numel() for each in tensors]))


def flatten(tensor: Tensor, batch: Sequence[int], event_dims: int) -> np.ndarray:
    """A contiguous float64 array with the leading axes broadcast to `batch` and merged."""
    array = (tensor if tensor.dtype is torch.float64 else tensor.double()).numpy(force=True)
    if not batch:
        return np.ascontiguousarray(array)[None]
    event = array.shape[array.ndim - event_dims :]
    if array.shape != (*batch, *event):
        array = np.broadcast_to(array, (*batch, *event)).copy()
    return np.ascontiguousarray(array).reshape(math.prod(batch), *event)


def unflatten(array: np.ndarray, batch: Sequence[int]) -> Tensor:
    return torch.from_numpy(array.reshape((*batch, *array.shape[1:])))


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Kernel, twin: Callable[..., Any], *inputs: Tensor) -> Any:
        output, ctx.pullback, kept = kernel(ctx.needs_input_grad[2:], *inputs)
        ctx.twin = twin
        ctx.save_for_backward(*inputs, *kept)
        ctx.set_materialize_grads(False)
        return output

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        needs = ctx.needs_input_grad[2:]
        saved = ctx.saved_tensors
        inputs = saved[: len(needs)]
        given = [grad for grad in grads if grad is not None]
        if not given:
            return (None,) * (len(needs) + 2)
        if not torch.is_grad_enabled() and is_eager(*given):
            # Autograd sums broadcast axes and restores the dtype.
            found = ctx.pullback(grads if len(grads) > 1 else grads[0], inputs, saved[len(needs) :])
        else:  # a kernel's gradient is a constant to autograd, which would make Hessians zero
            found = gradients_by_rerun(ctx.twin, inputs, needs, grads)
        return None, None, *[x if need else None for x, need in zip(found, needs, strict=True)]


_apply_fused = direct_apply(_Fused)


def fused(kernel: Kernel, twin: Callable[..., Any], *inputs: Tensor) -> Any:
    """Run `kernel`; derivatives beyond the first come from `twin`, its equal in torch.

    The caller has seen that the tensors are eager ones.
    """
    if records_gradient(*inputs):
        return _apply_fused(kernel, twin, *inputs)
    return kernel((False,) * len(inputs), *inputs).output
