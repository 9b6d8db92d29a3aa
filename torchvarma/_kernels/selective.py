"""Runs the lattice whose angles change at every step, through the CPU kernel where it applies."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchvarma._kernels.dispatch import Pullback, fused, kernels_apply
from torchvarma._systems.lattice import scan as _scan_in_torch


def _scan_in_kernel(needs: Sequence[bool], *inputs: Tensor) -> tuple[Tensor, Pullback]:
    from torchvarma._kernels.cpu import lattice

    arrays = [x.detach().contiguous().numpy() for x in inputs]
    states = lattice.run(*arrays)

    def pullback(grad: Tensor) -> list[Tensor]:
        grads = lattice.adjoint(arrays, states, grad.detach().contiguous().numpy())
        return [torch.from_numpy(x) for x in grads]

    return torch.from_numpy(states), pullback


def scan(state: Tensor, drive: Tensor, a: Tensor, q: Tensor, u: Tensor) -> Tensor:
    """The state after each step, for `drive` and `a` with leading axes (batch, T)."""
    inputs = (state, drive, a, q, u)
    return (
        fused(_scan_in_kernel, _scan_in_torch, *inputs)
        if kernels_apply(*inputs)
        else _scan_in_torch(*inputs)
    )
