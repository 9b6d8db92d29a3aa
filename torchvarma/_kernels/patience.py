"""Puts off compiling the CPU kernels until a process has enough work to repay it.

Compiling takes seconds, and a short script's whole work takes less than that in torch operations.
So while the cache is empty, the first work runs in the kernels' twins, and is counted. The count
depends on sizes alone, not on time, so a script does the same at every run. Once a kernel has been
cached, or the allowance has been spent, kernels are used from then on.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torchvarma._runtime import has_saved_tensor_hooks

_ALLOWANCE = 200.0
"""In small calls of a twin, each of which takes some milliseconds more than its kernel would."""
_NUMBERS_IN_A_CALL = 20_000
_SHARE_WITHIN_A_FIT = 0.08
"""A search makes hundreds of calls, and it is the dearest of all to compile for."""
_FIT = 67.0

_share: ContextVar[float] = ContextVar("torchvarma_share_of_a_call", default=1.0)
_left: float | None = None
"""What remains of the allowance, once the cache has been looked at."""


def stop_waiting() -> None:
    global _left
    _left = 0.0


def _first_allowance() -> float:
    if os.environ.get("TORCHVARMA_COMPILE_AT_ONCE"):
        return 0.0
    from torchvarma._kernels.cpu.jit import has_cached_kernels

    return 0.0 if has_cached_kernels() else _ALLOWANCE


def is_waiting() -> bool:
    return _left is None or _left > 0


def pays_to_compile(numbers: int, calls: float = 1.0) -> bool:
    """Counts this work, on data of this size."""
    global _left
    _left = _first_allowance() if _left is None else _left
    _left -= _share.get() * calls * (1 + numbers / _NUMBERS_IN_A_CALL)
    # Activation checkpointing runs a function twice, and both runs must save the same tensors.
    if _left > 0 and has_saved_tensor_hooks():
        _left = 0.0
    return _left <= 0


@contextmanager
def counted_as_a_fit(numbers: int) -> Iterator[None]:
    """A process's first two small fits run in torch operations, unless their searches are long."""
    if is_waiting():
        pays_to_compile(5 * numbers, _FIT)
    token = _share.set(_SHARE_WITHIN_A_FIT)
    try:
        yield
    finally:
        _share.reset(token)
