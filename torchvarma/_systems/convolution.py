"""The causal convolution of two sequences of matrices, by FFT."""

from typing import Any

import torch
from torch import Tensor


class _Convolution(torch.autograd.Function):
    """Its adjoint is a convolution in reversed time. So it has derivatives of any order."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        ctx.save_for_backward(left, right)
        steps = left.shape[-3]
        size = 2 << (steps - 1).bit_length()  # twice the length, so that nothing wraps around
        first = torch.fft.rfft(left, size, -3).unsqueeze(-1)
        second = torch.fft.rfft(right, size, -3).unsqueeze(-3)
        return torch.fft.irfft((first * second).sum(-2), size, -3)[..., :steps, :, :]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        left, right = ctx.saved_tensors
        backward = grad.flip(-3)
        return (
            convolve(backward, right.mT).flip(-3) if ctx.needs_input_grad[0] else None,
            convolve(left.mT, backward).flip(-3) if ctx.needs_input_grad[1] else None,
        )


def convolve(left: Tensor, right: Tensor) -> Tensor:
    """The sum over s <= t of left[s] right[t - s], for (..., T, a, b) and (..., T, b, c)."""
    return _Convolution.apply(left, right)
