"""Makes a function of tensors one operation that `torch.compile` does not look into.

The operations of a scan or a likelihood depend on the sequence's length. A compiler would build a
graph for each length, take seconds or minutes over each, and lose the CPU kernels. An opaque
function is one node in the graph, and its gradient is another. Both run the usual eager code.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchvarma._runtime import no_autocast

Function = Callable[[str, Tensor | None, list[Tensor]], list[Tensor]]
"""From settings as text, any lengths, and the tensors that have gradients, to the outputs."""


def opaque(name: str, function: Function, empty_outputs: Function) -> Function:
    """Register `function`. `empty_outputs` gives its outputs' shapes and dtypes, without values."""

    def run(settings: str, lengths: Tensor | None, inputs: list[Tensor]) -> list[Tensor]:
        with torch.no_grad(), no_autocast(inputs[0].device):
            return [each.contiguous() for each in function(settings, lengths, inputs)]

    def pull_back(
        settings: str, lengths: Tensor | None, inputs: list[Tensor], grads: list[Tensor]
    ) -> list[Tensor]:
        # Autograd is off within a custom operation. Leaving inference mode turns it on again.
        with torch.inference_mode(False), torch.enable_grad(), no_autocast(inputs[0].device):
            leaves = [each.detach().requires_grad_() for each in inputs]
            outputs = function(settings, lengths, leaves)
            gradients = torch.autograd.grad(outputs, leaves, grads, materialize_grads=True)
        return [each.clone(memory_format=torch.contiguous_format) for each in gradients]

    def empty_gradients(
        settings: str, lengths: Tensor | None, inputs: list[Tensor], grads: list[Tensor]
    ) -> list[Tensor]:
        return [each.new_empty(each.shape) for each in inputs]

    def remember(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
        ctx.settings, lengths, tensors = inputs
        ctx.save_for_backward(lengths, *tensors)

    def backward(ctx: Any, grads: list[Tensor]) -> tuple[None, None, list[Tensor]]:
        lengths, *inputs = ctx.saved_tensors
        return None, None, adjoint(ctx.settings, lengths, inputs, list(grads))

    operation = torch.library.custom_op(f"torchvarma::{name}", run, mutates_args=())
    adjoint = torch.library.custom_op(f"torchvarma::{name}_adjoint", pull_back, mutates_args=())
    operation.register_fake(empty_outputs)
    adjoint.register_fake(empty_gradients)
    operation.register_autograd(backward, setup_context=remember)
    return operation
