"""A module's way from its raw weights to its `System`, as one program for the CPU kernel."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchvarma._engines import RecordedSystem, System, kernels_apply, suits_kernel
from torchvarma._systems.algebra import Algebra, Value
from torchvarma._terms import Spec, assemble
from torchvarma.parametrizations._chain import steps_of

_DTYPES = (torch.float32, torch.float64)

_Call = tuple[Callable[..., Any], int, tuple[Hashable, ...]]
"""A `Step` without its tensors: its function, how many tensors it takes, and its settings."""


@dataclass(unsafe_hash=True)
class _ModuleProgram:
    """Its inputs are, for each reading in turn, a tensor and then those of its steps."""

    spec: Spec
    readings: tuple[tuple[str, tuple[_Call, ...]], ...]

    def __call__(self, ops: Algebra, *inputs: Value) -> System:
        remaining = iter(inputs)
        named = {}
        for name, calls in self.readings:
            value = next(remaining)
            for function, count, settings in calls:
                value = function(ops, value, *[next(remaining) for _ in range(count)], *settings)
            named[name] = value
        return assemble(self.spec, named)


def record(
    module: nn.Module, spec: Spec, batch: tuple[int, ...], in_torch: Callable[[], System]
) -> RecordedSystem | None:
    """The module's system, not yet evaluated; or None where the kernel could not replay it.

    A weight whose chain has no steps, such as one that the user has changed, is read in torch, and
    enters the program as it is.
    """
    chains = getattr(module._modules.get("parametrizations"), "_modules", {})
    if not (suits_kernel(1, spec.dim) and kernels_apply()):
        return None
    readings = []
    tensors: list[Tensor] = []
    for term, declared in spec.free:
        chain = chains.get(declared.name)
        raw = None if chain is None else chain._parameters.get("original")
        is_usual = raw is not None and raw.dtype in _DTYPES
        steps = steps_of(chain, raw) if is_usual else None  # type: ignore[arg-type]
        value = term.read(module, declared.name) if steps is None else raw
        if not isinstance(value, Tensor) or value.shape != (*batch, *declared.shape(spec.dim)):
            return None
        tensors.append(value if steps else value.double())
        calls = []
        for function, own, settings in steps or ():
            tensors += own
            calls.append((function, len(own), settings))
        readings.append((declared.name, tuple(calls)))
    for name in spec.buffers:
        readings.append((name, ()))
        tensors.append(getattr(module, name).double())
    form = spec.form._replace(batch=batch) if batch else spec.form
    return RecordedSystem(form, _ModuleProgram(spec, tuple(readings)), tensors, in_torch)
