"""Gradients from running a function again, in place of keeping what it made.

`torch.utils.checkpoint` does the same, but its first call imports the compiler, and it needs more
of a device than a plain `autograd.Function` does.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchvarma._runtime import allows_own_gradient, no_autocast, records_gradient


def gradients_by_rerun(
    function: Callable[..., Any],
    inputs: Sequence[Tensor],
    needs: Sequence[bool],
    grads: Sequence[Tensor | None],
) -> list[Tensor | None]:
    """For use in a backward pass. `grads` has one entry for each of the function's outputs."""
    again = torch.is_grad_enabled()
    with torch.enable_grad(), no_autocast(inputs[0].device):
        inputs = [x.view_as(x) for x in inputs]  # keeps two uses of one tensor apart
        outputs = function(*inputs)
    outputs = outputs if len(grads) > 1 else [outputs]
    used = [
        (output, grad.to(output.dtype))
        for output, grad in zip(outputs, grads, strict=True)
        if grad is not None and output.requires_grad
    ]
    if not used:
        return [None] * len(needs)
    outputs, seeds = zip(*used, strict=True)
    wanted = [x for x, need in zip(inputs, needs, strict=True) if need]
    found = iter(torch.autograd.grad(outputs, wanted, seeds, create_graph=again, allow_unused=True))
    return [next(found) if need else None for need in needs]


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Any], *inputs: Tensor) -> Any:
        ctx.function = function
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return function(*inputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        needs = ctx.needs_input_grad[1:]
        return None, *gradients_by_rerun(ctx.function, ctx.saved_tensors, needs, grads)


def recomputed(function: Callable[..., Any], *inputs: Tensor) -> Any:
    """`function(*inputs)`, which must draw no random numbers. Just the inputs are kept."""
    if records_gradient(*inputs) and allows_own_gradient():
        return _Recomputed.apply(function, *inputs)
    return function(*inputs)
