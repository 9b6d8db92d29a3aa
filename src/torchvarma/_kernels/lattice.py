"""The normalised lattice: a recurrence that is a contraction whatever its weights.

Stage s mixes its state b_s by an orthogonal Q_s, rotates each coordinate of it against the
forward signal f, and mixes f by an orthogonal U_s. With r = (1 + a^2)^(-1/2), from the last stage
to the first,

    g = Q_s b_s,    b_{s+1} <- r (g - a f),    f <- U_s r (f + a g),    and finally b_0 <- f.

A step maps (state, input) orthogonally to (state, one discarded vector). That holds for each step
alone, so the state stays bounded even if `a` changes at every step.

Heads are the last axis: states and `a` are (..., order, d, heads), mixers (order, d, d, heads).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchvarma._kernels.algebra import TorchAlgebra, cayley
from torchvarma._kernels.dispatch import Pullback, fused, kernels_apply
from torchvarma._kernels.scan import Elements, associative_scan

_DAMPING = 1 - 1e-6
"""Keeps the mixers contractions after rounding to float32. Part of the file format."""


def mixers(raw: Tensor) -> tuple[Tensor, Tensor]:
    """Q from the entries below the diagonals of raw (heads, order, d, d), and U from those above."""
    lower = torch.stack([raw, raw.mT]).clamp(-1e6, 1e6).tril(-1)
    turned = _DAMPING * cayley(TorchAlgebra(raw), lower - lower.mT).movedim(1, -1)
    return turned[0], turned[1]


def _mix(matrix: Tensor, vector: Tensor) -> Tensor:
    return torch.einsum("ijh,...jh->...ih", matrix, vector)


def step(state: Tensor, f: Tensor, a: Tensor, q: Tensor, u: Tensor) -> Tensor:
    cosine = (1 + a * a).rsqrt()
    stages = zip(state.unbind(-3), cosine.unbind(-3), (a * cosine).unbind(-3), q, u, strict=True)
    outputs = []
    for b, c, s, state_mixer, forward_mixer in reversed(list(stages)):
        g = _mix(state_mixer, b)
        outputs.append(c * g - s * f)
        f = _mix(forward_mixer, c * f + s * g)
    return torch.stack([f, *outputs[:0:-1]], -3)


def transition(a: Tensor, q: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """A step's matrices for the state and for the input: (..., heads, n, n) and (..., heads, n, d)."""
    order, d = a.shape[-3:-1]
    basis = torch.eye((order + 1) * d, dtype=a.dtype, device=a.device).reshape(-1, order + 1, d, 1)
    basis = basis.expand(-1, -1, -1, a.shape[-1])
    images = step(basis[:, :order], basis[:, order], a.unsqueeze(-4), q, u)
    matrix = images.flatten(-3, -2).transpose(-3, -1)
    return matrix[..., : order * d], matrix[..., order * d :]


def _compose(earlier: Elements, later: Elements) -> Elements:
    return later[0] @ earlier[0], later[0] @ earlier[1] + later[1]


def _scan_in_torch(state: Tensor, drive: Tensor, a: Tensor, q: Tensor, u: Tensor) -> Tensor:
    moves, gain = (x.transpose(1, 2) for x in transition(a, q, u))
    shift = gain @ drive.permute(0, 3, 1, 2).unsqueeze(-1)
    start = moves[:, :, :1] @ state.flatten(1, 2).mT[:, :, None, :, None]
    shift = torch.cat([shift[:, :, :1] + start, shift[:, :, 1:]], 2)
    states = associative_scan(_compose, (moves, shift))[1]
    return states[..., 0].permute(0, 2, 3, 1).unflatten(2, a.shape[2:4])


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
