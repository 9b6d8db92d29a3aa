"""The causal convolution of two sequences of matrices, by FFT."""

from typing import Any

import torch
from torch import Tensor


def transform_size(steps: int) -> int:
    """Twice the length, so that nothing wraps around."""
    return 2 << (steps - 1).bit_length()


def _product(first: Tensor, second: Tensor, size: int, steps: int) -> Tensor:
    """The first rows of the sequence whose transform is the product of these two."""
    terms = first.unsqueeze(-1) * second.unsqueeze(-3)
    total = terms.squeeze(-2) if terms.shape[-2] == 1 else terms.sum(-2)
    return torch.fft.irfft(total, size, -3)[..., :steps, :, :]


class _Convolution(torch.autograd.Function):
    """Its adjoint is a correlation, which reuses both transforms."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        size = transform_size(right.shape[-3])
        first, second = (torch.fft.rfft(each, size, -3) for each in (left, right))
        ctx.save_for_backward(left, right, first, second)
        return _product(first, second, size, right.shape[-3])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        left, right, first, second = ctx.saved_tensors
        needs = ctx.needs_input_grad
        if torch.is_grad_enabled():  # as convolutions in reversed time, for further derivatives
            backward = grad.flip(-3)
            extra = (0, 0, 0, 0, 0, left.shape[-3] - right.shape[-3])
            by_left = torch.nn.functional.pad(convolve(backward, right.mT).flip(-3), extra)
            return by_left, convolve(left.mT, backward).flip(-3)
        size = transform_size(right.shape[-3])
        seed = torch.fft.rfft(grad, size, -3)
        return (
            _product(seed, second.conj_physical().mT, size, left.shape[-3]) if needs[0] else None,
            _product(first.conj_physical().mT, seed, size, right.shape[-3]) if needs[1] else None,
        )


def convolve(left: Tensor, right: Tensor) -> Tensor:
    """The sum over s <= t of left[s] right[t - s], for `right` (..., T, b, c).

    `left` is (..., T, a, b), or has one row more.
    """
    return _Convolution.apply(left, right)
