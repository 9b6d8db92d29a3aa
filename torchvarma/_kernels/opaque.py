"""A layer's recurrence as one operation for `torch.compile`."""

from torch import Tensor

from torchvarma._kernels.recurrences import RECURRENCES
from torchvarma._opaque import opaque


def _scan(kind: str, count: Tensor | None, inputs: list[Tensor]) -> list[Tensor]:
    """`inputs` are x, the state and the weights."""
    return list(RECURRENCES[kind].scan(*inputs[:2], count, *inputs[2:]))


def _empty_outputs(kind: str, count: Tensor | None, inputs: list[Tensor]) -> list[Tensor]:
    x, state, *weights = inputs
    channels = x.shape[-1]
    if kind == "linear":  # each head's step matrix has a column for each state and each output
        heads, _, columns = weights[0].shape
        channels = heads * columns - state.shape[-1]
    return [x.new_empty(*x.shape[:2], channels), state.new_empty(state.shape)]


opaque_scan = opaque("scan", _scan, _empty_outputs)
