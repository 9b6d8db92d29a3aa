"""A layer's recurrence as one operation for `torch.compile`."""

from torch import Tensor

from torchvarma._kernels.recurrences import RECURRENCES
from torchvarma._opaque import opaque
from torchvarma._systems.timing import Timing


def _scan(settings: str, count: Tensor | None, inputs: list[Tensor]) -> list[Tensor]:
    """`inputs` are x, the state, the weights, and then any parts of the timing that are named."""
    kind, *names = settings.split()
    x, state, *weights = inputs[: len(inputs) - len(names)]
    given = dict(zip(names, inputs[len(inputs) - len(names) :], strict=True))
    resets = given["resets"] > 0.5 if "resets" in given else None
    dt = given.get("dt", given["fixed_dt"].detach() if "fixed_dt" in given else None)
    return list(RECURRENCES[kind].scan(x, state, count, Timing(resets, dt), *weights))


def _empty_outputs(settings: str, count: Tensor | None, inputs: list[Tensor]) -> list[Tensor]:
    kind = settings.split()[0]
    x, state, *weights = inputs
    channels = x.shape[-1]
    if kind == "linear":  # each head's step matrix has a column for each state and each output
        heads, _, columns = weights[0].shape
        channels = heads * columns - state.shape[-1]
    return [x.new_empty(*x.shape[:2], channels), state.new_empty(state.shape)]


_operation = opaque("scan", _scan, _empty_outputs)


def opaque_scan(
    kind: str, x: Tensor, state: Tensor, count: Tensor | None, timing: Timing, *weights: Tensor
) -> list[Tensor]:
    """The `scan` of `RECURRENCES[kind]`. Its operation takes floating point tensors alone."""
    inputs = [x, state, *weights]
    if timing.resets is not None:
        kind += " resets"
        inputs.append(timing.resets.to(x.dtype))
    if timing.dt is not None:
        kind += " dt" if timing.dt.requires_grad else " fixed_dt"
        inputs.append(timing.dt)
    return _operation(kind, count, inputs)
