"""Spreads a batch over the threads that torch is allowed.

Numba's own `parallel=True` would change torch's thread count and hang forked workers.
"""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise

import torch

_THREAD_WORK = 3e5
"""Multiply-adds that repay handing a task to another thread."""
_PIECE_WORK = 3e7
"""Multiply-adds in one piece. An interrupt takes effect when the running pieces end."""


@lru_cache(maxsize=1)
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool a process: a forked child inherits the parent's pool without its threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchvarma")


def _work_through(
    pieces: deque[tuple[int, int]], function: Callable[..., None], arguments: tuple[object, ...]
) -> None:
    while True:
        try:
            start, stop = pieces.popleft()
        except IndexError:
            return
        function(start, stop, *arguments)


def _help(
    outcome: Future[None],
    pieces: deque[tuple[int, int]],
    function: Callable[..., None],
    arguments: tuple[object, ...],
) -> None:
    """Report to a future of the caller's, since a `submit` that raises may still queue its task."""
    if outcome.set_running_or_notify_cancel():
        try:
            _work_through(pieces, function, arguments)
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)


def threads_for(count: int, work: float) -> int:
    """How many threads `count` items of `work` each can keep busy."""
    return max(1, min(torch.get_num_threads(), count, int(count * work / _THREAD_WORK)))


def spread(function: Callable[..., None], count: int, work: float, *arguments: object) -> None:
    """Call `function(start, stop, *arguments)` on slices that cover `count` items of `work` each.

    An exception, such as the KeyboardInterrupt of Ctrl-C, can end this call at any line while
    another thread is still in a kernel. So each task owns its memory: every array that a kernel
    touches must be in `arguments`, and none may be known by its address alone.
    """
    if count * work < 2 * _THREAD_WORK:
        function(0, count, *arguments)
        return
    threads = threads_for(count, work)
    parts = min(count, threads * (1 + int(count * work / (threads * _PIECE_WORK))))
    if parts <= 1:
        function(0, count, *arguments)
        return
    pieces = deque(pairwise(count * index // parts for index in range(parts + 1)))
    helpers = [Future[None]() for _ in range(threads - 1)]
    try:
        # Python starts no work in threads once it is shutting down, as in an `atexit` hook, or when
        # the system has no more of them. The calling thread then does every piece.
        with suppress(RuntimeError):
            for outcome in helpers:
                _pool(os.getpid()).submit(_help, outcome, pieces, function, arguments)
        _work_through(pieces, function, arguments)
        for outcome in helpers:
            if not outcome.cancel():  # one that never began has nothing left to do
                outcome.result()
    finally:
        pieces.clear()
