"""Joins the cascade's Triton kernels to autograd, and tries them at their first use on a device.

The inputs are those of the CPU's kernel: x, the state, a `Cascade`'s weights, and any control.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from torchvarma._kernels.cascade import checked_sizes
from torchvarma._kernels.dispatch import Evaluated, fused
from torchvarma._runtime import is_eager
from torchvarma._systems import cascade
from torchvarma._systems.timing import REGULAR, Timing
from torchvarma._warnings import warn

_TRIAL_SHAPE = (2, 37, 45)
"""More than one chunk of rows and one block of channels, and the last of each partly empty."""
_TRIAL_ORDER = 4


def _as_arguments(count: Tensor | None, timing: Timing, inputs: Sequence[Tensor]) -> list[Any]:
    """The operations' weights, control, lengths, resets and dt. A single row gets a time axis."""
    control = inputs[7] if len(inputs) > 7 else None
    return [list(inputs[2:7]), _as_rows(control), count, *timing]


def _as_rows(x: Any) -> Any:
    return x if x is None or x.dim() == 3 else x.unsqueeze(1)


def _pull_back(
    count: Tensor | None,
    timing: Timing,
    grads: Sequence[Tensor | None],
    inputs: Sequence[Tensor],
    kept: Sequence[Tensor],
) -> list[Tensor]:
    from torchvarma._kernels.gpu.cascade import adjoint

    x, _, *weights = inputs[:7]
    arguments = _as_arguments(count, timing, inputs)
    d_x, d_start, d_weights, d_control = adjoint(
        _as_rows(x), *arguments, kept[0], _as_rows(grads[0]), grads[1]
    )
    parts = d_weights.sum(0).split([each.numel() // x.shape[-1] for each in weights], -1)
    by_weight = [part.reshape(each.shape) for part, each in zip(parts, weights, strict=True)]
    return [d_x.view(x.shape), d_start, *by_weight, *[d_control.view(x.shape) for _ in inputs[7:]]]


def evaluate(
    count: Tensor | None, timing: Timing, needs: Sequence[bool], *inputs: Tensor
) -> Evaluated:
    """A `dispatch.Kernel` whose outputs are y and the final state. x may lack its time axis."""
    from torchvarma._kernels.gpu.cascade import forward

    checked_sizes(inputs)
    x, state = inputs[:2]
    arguments = _as_arguments(count, timing, inputs)
    y, final, checkpoints = forward(_as_rows(x), state, *arguments, any(needs))
    y = y if x.dim() == 3 else y.squeeze(1).clone()  # an autograd node may not return a view
    return Evaluated((y, final), partial(_pull_back, count, timing), [checkpoints])


def _by_definition(timing: Timing, x: Tensor, state: Tensor, *others: Tensor) -> list[Tensor]:
    weights = cascade.Cascade(*others[:5])
    control = others[5] if len(others) > 5 else torch.zeros_like(x)
    start = state.unflatten(-1, (x.shape[-1], -1))
    y, states = cascade.scan(weights, x, start, control, cascade.scan_section, timing)
    return [y, states[:, -1].flatten(1)]


def _outputs_and_gradients(function: Callable[..., Any], inputs: list[Tensor]) -> list[Tensor]:
    leaves = [each.detach().requires_grad_() for each in inputs]
    y, final = function(*leaves)
    return [y, final, *torch.autograd.grad(y.sin().sum() + final.sin().sum(), leaves)]


def _disagreement(device: torch.device, dtype: torch.dtype) -> float:
    """The largest relative difference from torch on the CPU, in outputs and gradients."""
    from torchvarma._kernels.gpu.product import exact_product

    batch, steps, channels = _TRIAL_SHAPE
    half = (channels, _TRIAL_ORDER // 2)
    weights = [half, half, (channels,), (channels, _TRIAL_ORDER), (channels,)]
    shapes = [
        _TRIAL_SHAPE,
        (batch, channels * _TRIAL_ORDER),
        *weights,
        _TRIAL_SHAPE,
        (batch, steps),
    ]
    generator = torch.Generator().manual_seed(0)
    *drawn, times = (torch.randn(x, generator=generator, device="cpu", dtype=dtype) for x in shapes)
    pairs: list[tuple[Tensor, Tensor]] = []
    for inputs, timing in ((drawn[:7], REGULAR), (drawn, Timing(times > 1.5, times.exp()))):
        moved = Timing(*(each if each is None else each.to(device) for each in timing))
        kernel = partial(fused, partial(evaluate, None, moved), partial(_by_definition, moved))
        found = _outputs_and_gradients(kernel, [each.to(device) for each in inputs])
        pairs += zip(
            found, _outputs_and_gradients(partial(_by_definition, timing), inputs), strict=True
        )
    if dtype is torch.float32:
        rows = drawn[0][0]
        pairs.append((exact_product(rows.to(device), rows.to(device).mT), rows @ rows.mT))
    return torch.stack([(a.cpu() - b).abs().max() / b.abs().max() for a, b in pairs]).max().item()


@cache
def triton_works(device: torch.device, dtype: torch.dtype) -> bool:
    """Tried once for each device. An absent Triton is no fault, and gives no warning."""
    if find_spec("triton") is None:
        return False
    try:
        # Hooks of the caller's, as for activation checkpointing, must not see the trial's tensors.
        unhooked = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach)
        with torch.inference_mode(False), torch.enable_grad(), unhooked:
            error = _disagreement(device, dtype)
        if error < torch.finfo(dtype).eps ** 0.5:
            return True
        cause = f"its results differ from torch's by {error:.1e}"
    except Exception as failure:  # a compiler, a driver or a launch can raise anything
        cause = f"{type(failure).__name__}: {failure}"
    warn(
        f"The Triton kernel of StateSpace does not work on {device}, so slower torch operations "
        f"take its place. Check that Triton's version suits torch's. The cause: {cause}",
        RuntimeWarning,
    )
    return False


def suits_triton(x: Tensor) -> bool:
    """For x in the dtype of the recurrence."""
    return x.device.type == "cuda" and is_eager(x) and triton_works(x.device, x.dtype)


def exact_linear(x: Tensor, weight: Tensor) -> Tensor:
    from torchvarma._kernels.gpu.product import exact_product

    return exact_product(x.flatten(0, -2), weight.mT).unflatten(0, x.shape[:-1])
