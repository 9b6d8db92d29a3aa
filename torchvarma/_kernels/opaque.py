"""A recurrence as one operation that `torch.compile` does not look into.

A scan's operations depend on the sequence's length, so a compiler would build a graph for each
length, take minutes over it, and lose the CPU kernels. Here the graph has one node for the scan
and one for its gradient, and both run the usual eager code.
"""

from typing import Any

import torch
from torch import Tensor

from torchvarma._kernels.recurrences import RECURRENCES
from torchvarma._runtime import no_autocast


def _scan(kind: str, outputs: int, count: Tensor | None, inputs: list[Tensor]) -> list[Tensor]:
    """`inputs` are x, the state and the weights; `outputs` is the number of channels in y."""
    with torch.no_grad(), no_autocast(inputs[0].device):
        found = RECURRENCES[kind].scan(*inputs[:2], count, *inputs[2:])
    return [each.contiguous() for each in found]


def _scan_shapes(
    kind: str, outputs: int, count: Tensor | None, inputs: list[Tensor]
) -> list[Tensor]:
    x, state = inputs[:2]
    return [x.new_empty(*x.shape[:2], outputs), state.new_empty(state.shape)]


def _adjoint(
    kind: str, count: Tensor | None, inputs: list[Tensor], grads: list[Tensor]
) -> list[Tensor]:
    # Autograd is off within a custom operation. Leaving inference mode turns it on again.
    with torch.inference_mode(False), torch.enable_grad(), no_autocast(inputs[0].device):
        leaves = [each.detach().requires_grad_() for each in inputs]
        outputs = RECURRENCES[kind].scan(*leaves[:2], count, *leaves[2:])
        found = torch.autograd.grad(outputs, leaves, grads, materialize_grads=True)
    return [each.clone(memory_format=torch.contiguous_format) for each in found]


def _adjoint_shapes(
    kind: str, count: Tensor | None, inputs: list[Tensor], grads: list[Tensor]
) -> list[Tensor]:
    return [each.new_empty(each.shape) for each in inputs]


def _remember(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.kind, _, count, tensors = inputs
    ctx.save_for_backward(count, *tensors)


def _backward(ctx: Any, grads: list[Tensor]) -> tuple[None, None, None, list[Tensor]]:
    count, *inputs = ctx.saved_tensors
    return None, None, None, _opaque_adjoint(ctx.kind, count, inputs, list(grads))


opaque_scan = torch.library.custom_op("torchvarma::scan", _scan, mutates_args=())
_opaque_adjoint = torch.library.custom_op("torchvarma::scan_adjoint", _adjoint, mutates_args=())
opaque_scan.register_fake(_scan_shapes)
_opaque_adjoint.register_fake(_adjoint_shapes)
opaque_scan.register_autograd(_backward, setup_context=_remember)
