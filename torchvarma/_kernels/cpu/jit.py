"""Compiles kernels, and spreads a batch over the threads that torch is allowed."""

import hashlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path
from typing import Any

import numba
import torch

# Numba's cache sees edits to a kernel's own file alone, so each name carries all files' digest.
_FOLDERS = [Path(__file__).parents[2] / name for name in ("_kernels", "_systems")]
_SOURCES = b"".join(path.read_bytes() for each in _FOLDERS for path in sorted(each.rglob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:8]

# Full fastmath would assume that there is no NaN, and vectorise sums too short to gain from it.
_OPTIONS = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}

_THREAD_WORK = 3e5
"""Multiply-adds that repay handing a task to another thread."""


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, for calls from Python; cached on disk where a folder is writable."""
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile for calls from kernels alone, which is quicker."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


@lru_cache(maxsize=1)
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool a process: a forked child inherits the parent's pool without its threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchvarma")


def spread(function: Callable[..., None], count: int, work: float, *arguments: Any) -> None:
    """Call `function(start, stop, *arguments)` on slices that cover `count` items of `work` each.

    Numba's own `parallel=True` would change torch's thread count and hang forked workers.
    """
    threads = max(1, min(torch.get_num_threads(), count, int(count * work / _THREAD_WORK)))
    if threads == 1:
        function(0, count, *arguments)
        return
    edges = [count * index // threads for index in range(threads + 1)]
    others = [
        _pool(os.getpid()).submit(function, edges[index], edges[index + 1], *arguments)
        for index in range(1, threads)
    ]
    function(0, edges[1], *arguments)
    for other in others:
        other.result()
