"""Scans one selective section off the CPU: by Triton where that works, and else by torch."""

from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor

from torchvarma._kernels.dispatch import Evaluated, fused
from torchvarma._recompute import recomputed
from torchvarma._runtime import is_eager
from torchvarma._systems import cascade
from torchvarma._warnings import warn

_TRIAL_SHAPE = (3, 37, 45)
"""More than one block of channels, and the last one partly empty."""


def _pull_back(
    grads: Sequence[Tensor | None], inputs: Sequence[Tensor], kept: Sequence[Tensor]
) -> list[Tensor]:
    from torchvarma._kernels.gpu.section import section_adjoint

    (states,) = kept
    d_states = torch.zeros_like(states) if grads[0] is None else grads[0]
    d_passed = torch.zeros_like(inputs[0]) if grads[1] is None else grads[1]
    return section_adjoint(list(inputs), states, d_states, d_passed)


def _evaluate(needs: Sequence[bool], *inputs: Tensor) -> Evaluated:
    from torchvarma._kernels.gpu.section import section

    states, passed = section(*inputs)
    return Evaluated((states, passed), _pull_back, [states])


def by_triton(
    signal: Tensor, control: Tensor, start: Tensor, outer: Tensor, inner: Tensor | None
) -> tuple[Tensor, Tensor]:
    if inner is None:  # at its limit the inner rotation is the reflection that stands for none
        inner = torch.full_like(outer, -torch.inf)
    return fused(_evaluate, cascade.scan_section, signal, control, start, outer, inner)


def _disagreement(device: torch.device, dtype: torch.dtype) -> float:
    """The largest relative difference from the torch path, in outputs and gradients."""
    batch, _, channels = _TRIAL_SHAPE
    shapes = [_TRIAL_SHAPE, _TRIAL_SHAPE, (batch, channels, 2), (channels,), (channels,)]
    generator = torch.Generator().manual_seed(0)
    drawn = [torch.randn(shape, generator=generator, device="cpu") for shape in shapes]
    inputs = [each.to(device, dtype).requires_grad_() for each in drawn]
    results = []
    for function in (by_triton, cascade.scan_section):
        states, passed = function(*inputs)
        loss = states.sin().sum() + passed.sin().sum()
        results.append([states, passed, *torch.autograd.grad(loss, inputs)])
    errors = [(a - b).abs().max() / b.abs().max() for a, b in zip(*results, strict=True)]
    return torch.stack(errors).max().item()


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
        f"The Triton kernel of the selective layer does not work on {device}, so slower torch "
        f"operations take its place. Check that Triton's version suits torch's. The cause: {cause}",
        RuntimeWarning,
    )
    return False


def _suits_triton(signal: Tensor) -> bool:
    on_cuda = signal.device.type == "cuda"
    return on_cuda and is_eager(signal) and triton_works(signal.device, signal.dtype)


def scan_section(
    signal: Tensor, control: Tensor, start: Tensor, outer: Tensor, inner: Tensor | None
) -> tuple[Tensor, Tensor]:
    """A `cascade.SectionScan`."""
    if _suits_triton(signal):
        return by_triton(signal, control, start, outer, inner)
    angles = [outer] if inner is None else [outer, inner]
    return recomputed(cascade.scan_section, signal, control, start, *angles)
