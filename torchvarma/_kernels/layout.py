"""A transposition that would otherwise cost a layer as much as its arithmetic."""

from typing import Any

import torch
from torch import Tensor

from torchvarma._runtime import is_on_host

_WIDE = {8: torch.int64, 16: torch.complex128}


class _SwapBlocks(torch.autograd.Function):
    """torch copies a short last axis slowly, so each block is moved as one wide number."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        wide = _WIDE[x.shape[-1] * x.element_size()]
        out = x.new_empty(x.shape[1], x.shape[0], x.shape[2])
        # In pieces that stay in cache while each of their columns is read.
        rows = max(2**16 // x.shape[1], 64)
        for source, target in zip(
            x.view(wide).split(rows), out.view(wide).split(rows, 1), strict=True
        ):
            target.copy_(source.transpose(0, 1))
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return swap_blocks(grad)


def swap_blocks(x: Tensor) -> Tensor:
    """(a, b, d) as a contiguous (b, a, d)."""
    if is_on_host(x) and x.shape[-1] * x.element_size() in _WIDE and x.numel() > 4096:
        aligned = x.data_ptr() % 16 == 0 and all(s % x.shape[-1] == 0 for s in x.stride()[:2])
        if aligned and x.stride(-1) == 1 and x.storage_offset() % x.shape[-1] == 0:
            return _SwapBlocks.apply(x)
    return x.transpose(0, 1).contiguous()
