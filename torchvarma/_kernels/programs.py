"""Runs a program of `algebra` on tensors, through the CPU kernel where that is quicker."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch
from torchvarma._kernels.dispatch import Evaluated, flatten, fused, kernels_apply, unflatten
from torchvarma._systems.algebra import Program, TorchAlgebra


def suits_kernel(lags: int, dim: int) -> bool:
    """Above these sizes torch's BLAS wins, and the tape would be long."""
    return dim <= 24 and lags * dim <= 256


def run_in_torch(program: Program, *inputs: Tensor) -> Tensor:
    return program(TorchAlgebra(inputs[0]), *inputs)


def _pull_back(
    program: Program, grad: Tensor, inputs: Sequence[Tensor], kept: Sequence[Tensor]
) -> list[Tensor]:
    from torchvarma._kernels.cpu.replay import prepared

    batch = grad.shape[:-3]
    replay = prepared(program, [flatten(x, batch, 3) for x in inputs])
    gradient = replay.backward(flatten(grad, batch, 3))
    found = []
    first = 0
    for x in inputs:
        size = math.prod(x.shape[-3:])
        part = gradient[:, first : first + size].reshape(*batch, *x.shape[-3:])
        found.append(torch.from_numpy(part))
        first += size
    return found


def _run_in_kernel(program: Program, needs: Sequence[bool], *inputs: Tensor) -> Evaluated:
    from torchvarma._kernels.cpu.replay import replay

    batch = broadcast_batch(*(x.shape[:-3] for x in inputs))
    output = replay(program, [flatten(x, batch, 3) for x in inputs])
    return Evaluated(unflatten(output, batch), partial(_pull_back, program))


def run(program: Program, *inputs: Tensor) -> Tensor:
    """Inputs and output are stacks of matrices, (..., k, rows, columns), in the widest dtype."""
    if kernels_apply(*inputs) and suits_kernel(*inputs[0].shape[-3:-1]):
        return fused(partial(_run_in_kernel, program), partial(run_in_torch, program), *inputs)
    return run_in_torch(program, *inputs)
