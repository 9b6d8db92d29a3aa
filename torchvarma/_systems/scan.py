"""Parallel prefix scans: O(log T) operations and O(T) work."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._runtime import allows_own_gradient, is_exported, is_fixed_size

Elements = Sequence[Tensor]
"""Stacks of matrices, (..., T, rows, columns), with equal leading axes."""


def _select(elements: Elements, steps: slice) -> list[Tensor]:
    return [x[..., steps, :, :] for x in elements]


def associative_scan(
    combine: Callable[[Elements, Elements], Elements], elements: Elements
) -> Elements:
    """Every prefix of the elements, reduced by `combine(earlier, later)`."""
    steps = elements[0].shape[-3]
    if steps == 1:
        return elements
    pairs = combine(_select(elements, slice(0, -1, 2)), _select(elements, slice(1, None, 2)))
    odd = associative_scan(combine, pairs)
    even = _select(elements, slice(0, 1))
    if steps > 2:
        later = combine(_select(odd, slice((steps - 1) // 2)), _select(elements, slice(2, None, 2)))
        even = [torch.cat(parts, -3) for parts in zip(even, later, strict=True)]
    return [_interleave(a, b) for a, b in zip(even, odd, strict=True)]


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    count = odd.shape[-3]
    merged = torch.stack([even[..., :count, :, :], odd], -3).flatten(-4, -3)
    return merged if even.shape[-3] == count else torch.cat([merged, even[..., count:, :, :]], -3)


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Tiny matrices are multiplied entry by entry, which is quicker, and is never done in TF32."""
    if left.shape[-1] > 4:
        return left @ right
    return (left.unsqueeze(-1) * right.unsqueeze(-3)).sum(-2)


def _compose(earlier: Elements, later: Elements) -> Elements:
    """Of two affine maps, each a matrix and a shift."""
    return _product(later[0], earlier[0]), _product(later[0], earlier[1]) + later[1]


class _AffineScan(torch.autograd.Function):
    """Its adjoint is the same recurrence, transposed and run backward. So it keeps the matrices and
    the states alone, where autograd would keep every level of the scan."""

    @staticmethod
    def forward(ctx: Any, moves: Tensor, shifts: Tensor) -> Tensor:
        states = associative_scan(_compose, (moves, shifts))[1].clone()
        ctx.save_for_backward(moves, states)
        return states

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        moves, states = ctx.saved_tensors
        dual = _affine_scan(moves.mT.roll(-1, -3).flip(-3), grad.flip(-3)).flip(-3)
        return dual * pad(states[..., :-1, :, :], (0, 0, 0, 0, 1, 0)).mT, dual


def _affine_scan_exported(moves: Tensor, shifts: Tensor) -> Tensor:
    """Each map as one matrix [[moves, shift], [0, 1]], so that composing is one operation."""
    size = int(moves.shape[3])
    eye = torch.eye(size + 1, dtype=moves.dtype, device=moves.device)
    maps = pad(torch.cat([moves, shifts], 4), (0, 0, 0, 1)) + eye * eye[size]
    identity = torch.zeros_like(maps[:, :, :1]) + eye
    found = scan_any_length(lambda earlier, later, _: later @ earlier, maps, identity)
    return found[:, :, :, :size, size:]


def _affine_scan(moves: Tensor, shifts: Tensor) -> Tensor:
    if is_exported():
        return _affine_scan_exported(moves, shifts)
    if allows_own_gradient():
        return _AffineScan.apply(moves, shifts)
    return associative_scan(_compose, (moves, shifts))[1]


def run_varying(moves: Tensor, shifts: Tensor, start: Tensor) -> Tensor:
    """s[t] = moves[t] s[t-1] + shifts[t] for every t, from s[-1] = start.

    With (batch, heads) before each, the shapes are (T, n, n), (T, n, 1) and (n, 1).
    """
    first = torch.arange(shifts.shape[-3], device=shifts.device)[:, None, None] == 0
    carried = _product(moves[..., :1, :, :], start.unsqueeze(-3))
    return _affine_scan(moves, shifts + torch.where(first, carried, 0))


_CHUNK_LEVELS = 4
LEVELS = 24
"""`scan_any_length` takes sequences of up to 2 ** LEVELS steps."""


def scan_any_length(
    combine: Callable[[Tensor, Tensor, int], Tensor], elements: Tensor, identity: Tensor
) -> Tensor:
    """A prefix scan along axis 2, by operations that do not depend on its length: for export.

    In round k of Hillis and Steele's (1986) scan, each element absorbs the one 2^k before it;
    `combine` is told k. A fixed number of rounds over all steps would be wasteful. So a few rounds
    scan within chunks, the others scan the chunks' ends, and the first few then run again.
    `identity`, of length 1, is put in front, and is absorbed by whatever has nothing to absorb.
    """
    steps = elements.shape[2]
    chunk = 1 << _CHUNK_LEVELS
    device = elements.device
    levels = (steps - 1).bit_length() if is_fixed_size(steps) else LEVELS
    distances = torch.tensor([[2**level] for level in range(LEVELS)], device=device)
    elements = torch.cat([identity, elements], 2)
    row = torch.arange(steps + 1, device=device)
    time = (row - 1).clamp(min=0)
    near = distances[:_CHUNK_LEVELS]
    sources = torch.where(time % chunk >= near, row - near, 0).unbind(0)

    def within_chunks(found: Tensor) -> Tensor:
        for level, source in enumerate(sources[:levels]):
            found = combine(found.index_select(2, source), found, level)
        return found

    if levels <= _CHUNK_LEVELS:
        return within_chunks(elements)[:, :, 1:]
    # With one to spare, the tracer never has to ask whether there is a single chunk.
    number = torch.arange(steps // chunk + 2, device=device)
    ends = within_chunks(elements).index_select(2, torch.minimum(number * chunk, row[-1:]))
    far = (number - distances[: levels - _CHUNK_LEVELS]).clamp(min=0).unbind(0)
    for level, source in enumerate(far, _CHUNK_LEVELS):
        ends = combine(ends.index_select(2, source), ends, level)
    carried = ends.index_select(2, torch.where(time % chunk == 0, time // chunk, 0))
    return within_chunks(combine(carried, elements, 0))[:, :, 1:]


def last_row(states: Tensor, count: Tensor | None) -> Tensor:
    """Of each sequence in (batch, T, k): the last that counts."""
    if count is None:
        return states[:, -1]
    return states.gather(1, (count - 1)[:, None, None].expand(-1, 1, states.shape[-1]))[:, 0]
