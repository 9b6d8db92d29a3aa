"""The normalised lattice: a recurrence that is a contraction whatever its weights.

Stage s mixes its state b_s by an orthogonal Q_s, rotates each coordinate of it against the
forward signal f, and mixes f by an orthogonal U_s. With r = (1 + a^2)^(-1/2), from the last stage
to the first,

    g = Q_s b_s,    b_{s+1} <- r (g - a f),    f <- U_s r (f + a g),    and finally b_0 <- f.

A step maps (state, input) orthogonally to (state, one discarded vector). That holds for each step
alone, so the state stays bounded even if `a` changes at every step.

Heads are the last axis: states and `a` are (..., order, d, heads), mixers (order, d, d, heads).
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import matmul

import torch
from torch import Tensor

from torchvarma._recompute import recomputed
from torchvarma._runtime import allows_own_gradient
from torchvarma._systems.algebra import Algebra, Value, cayley
from torchvarma._systems.scan import run_varying
from torchvarma._systems.timing import unless_reset

DAMPING = 1 - 1e-6
"""Keeps the mixers contractions after rounding to float32. Part of the file format."""


LARGEST_ANGLE = 12.0
"""Past this a stage is lossless to rounding. Part of the file format."""


_SHORTEST_PIECE = 16


def weights(ops: Algebra, angle: Value, rotation: Value) -> tuple[Value, Value, Value, Value]:
    """a = sinh(angle), its slope, and Q and U from below and above `rotation`'s diagonals."""
    grown = angle.clamp(min=-LARGEST_ANGLE, max=LARGEST_ANGLE).exp() * 0.5
    shrunk = grown**-1.0 * 0.25
    rotation = rotation.clamp(min=-1e6, max=1e6)
    q, u = (cayley(ops, x - x.mT) * DAMPING for x in (rotation.tril(-1), rotation.mT.tril(-1)))
    return grown - shrunk, grown + shrunk, q, u


def _advance(
    states: Sequence[Value], f: Value, a: Value, q: Value, u: Value, mix: Callable[..., Value]
) -> list[Value]:
    cosine = (a * a + 1.0) ** -0.5
    stages = zip(states, cosine.unbind(-3), (a * cosine).unbind(-3), q, u, strict=True)
    outputs = []
    for b, c, s, state_mixer, forward_mixer in reversed(list(stages)):
        g = mix(state_mixer, b)
        outputs.append(c * g - s * f)
        f = mix(forward_mixer, c * f + s * g)
    return [f, *outputs[:0:-1]]


def step(state: Tensor, f: Tensor, a: Tensor, q: Tensor, u: Tensor) -> Tensor:
    mix = partial(torch.einsum, "ijh,...jh->...ih")
    return torch.stack(_advance(state.unbind(-3), f, a, q, u, mix), -3)


def head_matrix(
    ops: Algebra, angle: Value, rotation: Value, drive: Value, readout: Value, skip: Value
) -> Value:
    """A program for one head's [[A, B], [C, D]], whose output reads the state after the step.

    The inputs are (order, d, 1), (order, d, d), (1, d, d), (1, d, order d) and (1, d, d).
    """
    order = rotation.shape[-3]
    d = rotation.shape[-1]
    a, _, q, u = weights(ops, angle, rotation)
    *states, x = (ops.eye((order + 1) * d)[k * d : (k + 1) * d] for k in range(order + 1))
    rows = _advance(states, drive[..., 0, :, :] @ x, a, q.unbind(-3), u.unbind(-3), matmul)
    moved = ops.join([row.mT for row in rows])
    output = readout[..., 0, :, :] @ moved.mT + skip[..., 0, :, :] @ x
    return ops.stack([ops.join([moved, output.mT]).mT])


def _transition(a: Tensor, q: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """A step's matrices for the state and the input: (..., heads, n, n) and (..., heads, n, d)."""
    order, d = a.shape[-3:-1]
    basis = torch.eye((order + 1) * d, dtype=a.dtype, device=a.device).reshape(-1, order + 1, d, 1)
    basis = basis.expand(-1, -1, -1, a.shape[-1])
    images = step(basis[:, :order], basis[:, order], a.unsqueeze(-4), q, u)
    matrix = images.flatten(-3, -2).transpose(-3, -1)
    return matrix[..., : order * d], matrix[..., order * d :]


def _scan_piece(
    resets: Tensor | None, state: Tensor, drive: Tensor, a: Tensor, q: Tensor, u: Tensor
) -> Tensor:
    moves, gain = _transition(a, q, u)
    moves = unless_reset(moves, resets).transpose(1, 2)
    gain = gain.transpose(1, 2)
    shifts = gain @ drive.permute(0, 3, 1, 2).unsqueeze(-1)
    states = run_varying(moves, shifts, state.flatten(1, 2).transpose(1, 2).unsqueeze(-1))
    return states[..., 0].permute(0, 2, 3, 1).unflatten(2, a.shape[2:4])


def scan(
    state: Tensor, drive: Tensor, a: Tensor, q: Tensor, u: Tensor, resets: Tensor | None = None
) -> Tensor:
    """The state after each step, for `drive` and `a` with leading axes (batch, T).

    Each step has a dense transition matrix, so time is taken in pieces, which the backward pass
    runs again. With as many pieces as a head has states, memory is linear in the states.
    """
    if not allows_own_gradient():
        return _scan_piece(resets, state, drive, a, q, u)
    rows = max(-(-drive.shape[1] // state.shape[1:3].numel()), _SHORTEST_PIECE)
    pieces: list[Tensor] = []
    for drive_rows, a_rows in zip(drive.split(rows, 1), a.split(rows, 1), strict=True):
        first = len(pieces) * rows
        own_resets = None if resets is None else resets[:, first : first + rows]
        pieces.append(recomputed(partial(_scan_piece, own_resets), state, drive_rows, a_rows, q, u))
        state = pieces[-1][:, -1]
    return torch.cat(pieces, 1)
