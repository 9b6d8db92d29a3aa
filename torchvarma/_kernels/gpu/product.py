"""A matrix product in true float32, whatever torch's setting for TF32.

That setting is global, so it cannot be turned off for one product while other threads run.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

TILE = 32
_SPAN = 4096
"""Terms of a sum that one program adds. A weight's gradient has few entries, and many terms."""


@triton.jit
def product_kernel(
    left: tl.tensor,
    right: tl.tensor,
    out: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    terms: tl.tensor,
    left_down: tl.tensor,
    left_across: tl.tensor,
    right_down: tl.tensor,
    right_across: tl.tensor,
    SPAN: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)[:, None]
    column = tl.program_id(1).to(tl.int64) * TILE + tl.arange(0, TILE)[None, :]
    span = tl.program_id(2).to(tl.int64)
    total = tl.zeros((TILE, TILE), tl.float32)
    start = span * SPAN
    count = tl.minimum(terms - start, SPAN).to(tl.int32)  # 32 bits spare the loop's registers
    across = tl.arange(0, TILE)[None, :]
    down = tl.arange(0, TILE)[:, None]
    left += row * left_down + (start + across) * left_across
    right += (start + down) * right_down + column * right_across
    for first in range(0, count, TILE):
        a = tl.load(left, (row < rows) & (first + across < count), 0)
        b = tl.load(right, (first + down < count) & (column < columns), 0)
        left += tl.cast(left_across, tl.int64) * TILE
        right += tl.cast(right_down, tl.int64) * TILE
        total = tl.dot(a, b, total, input_precision="ieee")
    tl.store(out + (span * rows + row) * columns + column, total, (row < rows) & (column < columns))


@torch.library.custom_op("torchvarma::exact_product", mutates_args=())
def exact_product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right, for two float32 matrices of any strides."""
    rows, terms = left.shape
    columns = right.shape[1]
    out = left.new_empty(triton.cdiv(terms, _SPAN), rows, columns)
    if out.numel():
        with torch.cuda.device_of(left):
            grid = (triton.cdiv(rows, TILE), triton.cdiv(columns, TILE), len(out))
            strides = (*left.stride(), *right.stride())
            product_kernel[grid](left, right, out, rows, columns, terms, *strides, _SPAN, TILE)
    return out[0] if len(out) == 1 else out.sum(0)


def _remember(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


def _pull_back(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
    left, right = ctx.saved_tensors
    return (
        exact_product(grad, right.mT) if ctx.needs_input_grad[0] else None,
        exact_product(left.mT, grad) if ctx.needs_input_grad[1] else None,
    )


exact_product.register_fake(lambda left, right: left.new_empty(left.shape[0], right.shape[1]))
exact_product.register_autograd(_pull_back, setup_context=_remember)
