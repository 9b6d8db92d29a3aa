"""Runs the lattice whose angles change at every step, through the CPU kernel where it applies."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchvarma._kernels.dispatch import Evaluated, fused, kernels_apply
from torchvarma._systems.lattice import scan as _scan_in_torch


def _pull_back(grad: Tensor, inputs: Sequence[Tensor], kept: Sequence[Tensor]) -> list[Tensor]:
    from torchvarma._kernels.cpu import lattice

    *arrays, states, seeds = (x.detach().contiguous().numpy() for x in (*inputs, *kept, grad))
    return [torch.from_numpy(x) for x in lattice.adjoint(arrays, states, seeds)]


def _scan_in_kernel(needs: Sequence[bool], *inputs: Tensor) -> Evaluated:
    from torchvarma._kernels.cpu import lattice

    states = torch.from_numpy(lattice.run(*(x.detach().contiguous().numpy() for x in inputs)))
    return Evaluated(states, _pull_back, [states])


def scan(state: Tensor, drive: Tensor, a: Tensor, q: Tensor, u: Tensor) -> Tensor:
    """The state after each step, for `drive` and `a` with leading axes (batch, T)."""
    inputs = (state, drive, a, q, u)
    return (
        fused(_scan_in_kernel, _scan_in_torch, *inputs)
        if kernels_apply(*inputs)
        else _scan_in_torch(*inputs)
    )
