"""A small linear system's response as one convolution, by FFT.

On an accelerator, a small problem's time goes to launching operations. This form does more
arithmetic than `lti.respond`, in a third of the operations. With P[t] = A^t,

    y[t] = C P[t] state + D x[t] + sum_{s < t} C P[t-1-s] B x[s].
"""

from typing import Any

import torch
from torch import Tensor

from torchvarma._padding import fill_padding, take_rows
from torchvarma._recompute import gradients_by_rerun
from torchvarma._runtime import is_eager, widest_dtype
from torchvarma._systems.convolution import convolve
from torchvarma._systems.doubling import eye_like, observe_powers
from torchvarma._systems.lti import System

_LARGEST = 2**22
"""Numbers in the powers, and in the products of the transforms, up to which launches cost more."""


def suits(system: System, x: Tensor) -> bool:
    """It needs float64, since an FFT's error is relative to the largest output."""
    heads, outputs, size = system.C.shape
    numbers = max(heads * x.shape[1] * size**2, x.numel() * outputs)
    has_double = widest_dtype(x.device) == torch.float64
    return not x.is_cpu and has_double and is_eager(x) and 0 < x.numel() <= numbers <= _LARGEST


def _doublings(powers: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Views (earlier, step, later) with later = earlier @ step, in the order that fills all."""
    last = powers.shape[1] - 1
    known = [1 << level for level in range((last - 1).bit_length())]
    return [
        (
            powers[:, 1 : 1 + min(count, last - count)].flatten(1, 2),
            powers[:, count],
            powers[:, count + 1 : 2 * count + 1].flatten(1, 2),
        )
        for count in known
    ]


class _Powers(torch.autograd.Function):
    """I, A, ..., A^last, as (heads, last + 1, n, n). Each doubling is one product, in place."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, last: int) -> Tensor:
        powers = matrix.new_empty(len(matrix), last + 1, *matrix.shape[1:])
        powers[:, 0] = eye_like(matrix)
        powers[:, 1] = matrix
        for earlier, step, later in _doublings(powers):
            torch.bmm(earlier, step, out=later)
        ctx.save_for_backward(matrix, powers)
        return powers

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None]:
        matrix, powers = ctx.saved_tensors
        if torch.is_grad_enabled() or not is_eager(grad):

            def plainly(matrix: Tensor) -> Tensor:
                return observe_powers(matrix, eye_like(matrix), powers.shape[1])

            return gradients_by_rerun(plainly, [matrix], [True], [grad])[0], None
        grad = grad.clone(memory_format=torch.contiguous_format)
        pairs = list(zip(_doublings(powers), _doublings(grad), strict=True))
        for (earlier, step, _), (by_earlier, by_step, by_later) in reversed(pairs):
            by_earlier.baddbmm_(by_later, step.mT)
            by_step.baddbmm_(earlier.mT, by_later)
        return grad[:, 1], None


def respond(
    system: System, x: Tensor, state: Tensor, count: Tensor | None
) -> tuple[Tensor, Tensor]:
    """As `lti.respond`, for one system to a head, and all in float64.

    Args:
        system: Each part is (heads, rows, columns).
        x: (heads, T, inputs, batch).
        state: (heads, n, batch).
        count: (batch,), or None.
    """
    a, b, c, d = system
    steps = x.shape[1]
    powers = _Powers.apply(a, steps)
    observed = (c.unsqueeze(1) @ powers)[:, :-1].flatten(1, 2)
    delayed = (observed @ b).unflatten(1, (steps, -1))
    y = convolve(torch.cat([d.unsqueeze(1), delayed], 1), x)
    y = torch.baddbmm(y.flatten(1, 2), observed, state).view(y.shape)

    if count is None:
        newest_first = x.flip(1)
        carried = powers[:, -1] @ state
    else:
        rows = (count[:, None] - 1 - torch.arange(steps, device=x.device)).clamp(min=0)
        by_sequence = take_rows(x.movedim(-1, 1), rows.unsqueeze(-1))
        newest_first = fill_padding(by_sequence, count, 0).movedim(1, -1)
        carried = (powers[:, count] @ state.mT.unsqueeze(-1)).squeeze(-1).mT
    controlled = (b.mT.unsqueeze(1) @ powers[:, :-1].mT).flatten(1, 2).mT
    return y, torch.baddbmm(carried, controlled, newest_first.flatten(1, 2))
