"""Runs the lattice whose angles change at every step, through the CPU kernel where it applies."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchvarma._kernels.dispatch import Evaluated, fused, kernels_apply
from torchvarma._systems.lattice import scan as _scan_in_torch


def _flags(resets: Tensor | None, drive: Tensor) -> np.ndarray:
    return np.zeros(drive.shape[:2], bool) if resets is None else resets.contiguous().numpy()


def _pull_back(
    resets: Tensor | None, grad: Tensor, inputs: Sequence[Tensor], kept: Sequence[Tensor]
) -> list[Tensor]:
    from torchvarma._kernels.cpu import lattice

    *arrays, states, seeds = (x.detach().contiguous().numpy() for x in (*inputs, *kept, grad))
    gradients = lattice.adjoint(arrays, _flags(resets, inputs[1]), states, seeds)
    return [torch.from_numpy(x) for x in gradients]


def _scan_in_kernel(resets: Tensor | None, needs: Sequence[bool], *inputs: Tensor) -> Evaluated:
    from torchvarma._kernels.cpu import lattice

    arrays = [x.detach().contiguous().numpy() for x in inputs]
    states = torch.from_numpy(lattice.run(arrays, _flags(resets, inputs[1])))
    return Evaluated(states, partial(_pull_back, resets), [states])


def scan(
    state: Tensor, drive: Tensor, a: Tensor, q: Tensor, u: Tensor, resets: Tensor | None = None
) -> Tensor:
    """The state after each step, for `drive`, `a` and `resets` with leading axes (batch, T)."""
    inputs = (state, drive, a, q, u)
    twin = partial(_scan_in_torch, resets=resets)
    if kernels_apply(*inputs):
        return fused(partial(_scan_in_kernel, resets), twin, *inputs)
    return twin(*inputs)
