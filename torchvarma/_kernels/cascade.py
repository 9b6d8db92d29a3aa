"""The cascade's CPU kernel behind a tensor signature. Numba is imported on first use.

The inputs are x, the state, the five weights of a `Cascade`, and for a selective layer the control.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._kernels.dispatch import Evaluated
from torchvarma._kernels.threads import spread
from torchvarma._systems.timing import Timing

_WORK = 8
"""The time of one state's step, in the multiply-adds that `spread` counts, over a few: torch's own
threads spin for a while after each operation, so a short kernel gains nothing from a second one."""
_ZERO: dict[torch.dtype, np.floating] = {torch.float32: np.float32(0), torch.float64: np.float64(0)}


@cache
def _kernels() -> ModuleType:
    from torchvarma._kernels.cpu import cascade

    return cascade


class _Rows(NamedTuple):
    """What the kernel knows of the rows besides their values, as contiguous tensors."""

    lengths: Tensor | None = None
    resets: Tensor | None = None
    clock: Tensor | None = None

    @classmethod
    def of(cls, count: Tensor | None, timing: Timing, x: Tensor) -> "_Rows":
        resets, dt = timing
        if count is None and resets is None and dt is None:
            return _PLAIN_ROWS
        if any(each is not None and each.shape != x.shape[:2] for each in timing):
            raise ValueError(f"resets and dt must have the shape {tuple(x.shape[:2])}.")
        clock = None if dt is None else torch.stack([dt, dt.sqrt(), dt.log()], -1).to(x.dtype)
        return cls(
            *(each if each is None else each.contiguous() for each in (count, resets, clock))
        )


_PLAIN_ROWS = _Rows()


def _addresses(tensors: Sequence[Tensor], rows: _Rows) -> tuple[int, ...]:
    found = [each.data_ptr() for each in tensors]
    of_rows = (0, 0, 0) if rows is _PLAIN_ROWS else map(_address, rows)
    return (*found, *[0] * (8 - len(found)), *of_rows)


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def _launch(
    kernel: Callable[..., None], sizes: tuple[int, ...], owned: object, *arguments: object
) -> None:
    """`owned` has every tensor whose address is among the arguments."""
    cpu = _kernels()
    items = sizes[0] * -(-sizes[2] // (cpu.WIDTH * cpu.SPAN))
    if items:
        spread(
            _run_slice, items, math.prod(sizes) / (_WORK * items), kernel, owned, sizes, *arguments
        )


def _run_slice(
    start: int, stop: int, kernel: Callable[..., None], owned: object, *arguments: object
) -> None:
    kernel(start, stop, *arguments)


def checked_sizes(inputs: Sequence[Tensor]) -> tuple[int, int, int, int]:
    """(batch, steps, channels, order), after checking the sizes that the kernel takes on trust."""
    x, state, outer, inner, drive, readout, skip = inputs[:7]
    batch = x.shape[0]
    channels = x.shape[-1]
    order = readout.shape[-1]
    found = (outer.numel(), inner.numel(), drive.numel(), readout.numel(), skip.numel())
    each = ((order + 1) // 2, order // 2, 1, order, 1)
    whole = state.numel() == batch * channels * order and inputs[-1].numel() in (
        channels,
        x.numel(),
    )
    if not whole or found != tuple([channels * size for size in each]):
        shapes = [tuple(each.shape) for each in inputs]
        raise ValueError(f"The layer's input, state and weights do not fit each other: {shapes}.")
    return batch, x.shape[1] if x.dim() == 3 else 1, channels, order


def _pull_back(
    count: Tensor | None,
    timing: Timing,
    grads: Sequence[Tensor | None],
    inputs: Sequence[Tensor],
    kept: Sequence[Tensor],
) -> list[Tensor]:
    cpu = _kernels()
    inputs = [each.contiguous() for each in inputs]
    d_y, d_final = (None if each is None else each.contiguous() for each in grads)
    found = [torch.empty_like(each) for each in inputs]
    sizes = checked_sizes(inputs)
    known = _Rows.of(count, timing, inputs[0])
    batch, _, groups, stages, width = kept[0].shape
    rows = cpu.PER_STAGE * stages + 2
    sums = np.zeros((max(batch, 1), groups, rows, width), _ZERO[inputs[0].dtype].dtype)
    targets = _addresses(found, _PLAIN_ROWS)
    owned = (inputs, known, d_y, d_final, kept, found)
    seeds = (_address(d_y), _address(d_final), kept[0].data_ptr())
    _launch(cpu.backward, sizes, owned, _addresses(inputs, known), *seeds, targets, sums)
    cpu.gather_weight_gradients(sizes, targets, sums)
    return found


def evaluate(
    count: Tensor | None, timing: Timing, needs: Sequence[bool], *given: Tensor
) -> Evaluated:
    """A `dispatch.Kernel` whose outputs are y and the final state. x may lack its time axis."""
    cpu = _kernels()
    inputs = [each.contiguous() for each in given]
    sizes = batch, steps, channels, order = checked_sizes(inputs)
    known = _Rows.of(count, timing, inputs[0])
    y = torch.empty_like(inputs[0])
    final = torch.empty_like(inputs[1])
    kept = None
    if any(needs):
        blocks = -(-steps // cpu.BLOCK)
        groups = -(-channels // cpu.WIDTH)
        kept = y.new_empty(batch, blocks, groups, order + order % 2, cpu.WIDTH)
    outputs = (y.data_ptr(), final.data_ptr(), _address(kept))
    owned = (inputs, known, y, final, kept)
    _launch(cpu.forward, sizes, owned, _addresses(inputs, known), *outputs, _ZERO[y.dtype])
    return Evaluated((y, final), partial(_pull_back, count, timing), [] if kept is None else [kept])
