"""A parallel prefix scan: O(log T) operations and O(T) work."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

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
