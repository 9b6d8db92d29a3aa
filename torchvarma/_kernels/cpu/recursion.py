"""The one pass over a series that cannot be a matrix product."""

import numpy as np

from torchvarma._kernels.cpu.dense import Matrix, matrix, stacked
from torchvarma._kernels.cpu.jit import helper, kernel
from torchvarma._kernels.cpu.lanes import load_at, store_at
from torchvarma._kernels.cpu.native import address_of, out_of_line, pointer
from torchvarma._kernels.threads import spread

_TINY = 1e-200
_FLUSH_ROWS = 64
"""The state is cleared of tiny values once in so many rows. A value that falls from `_TINY` to the
denormal numbers within them is through those in ten more."""


@helper
def recurse(series: Matrix, lags: Matrix, sign: float, adjoint: bool, given: int) -> None:
    """x[t] += sign sum_j lags[j] x[t-1-j] in place; or the adjoint, which runs backward.

    `lags` is a column of blocks. The first `given` rows that the pass meets stay as they are.
    Decayed values become zero before they become denormal and slow.
    """
    out_of_line()
    m = series.columns
    order = lags.rows // m
    lanes = series.lanes
    by_row = lags.right if adjoint else lags.down
    by_column = lags.down if adjoint else lags.right
    earlier = series.down if adjoint else -series.down
    x = pointer(series.address)
    taps = pointer(lags.address)
    for done in range(max(given, 1), series.rows if order else 0):
        now = (series.rows - 1 - done if adjoint else done) * series.down
        # Each row waits for the one before it. So that lag comes last, and the sign goes with the
        # taps, which wait for nothing.
        reached = min(done, order)
        for i in range(0, m, 2):  # two rows at a time share their loads
            upper_at = now + i * lanes
            lower_at = upper_at + (lanes if i + 1 < m else 0)
            below = by_row if i + 1 < m else 0
            if lanes > 1:
                uppers = load_at(series.address, upper_at)
                lowers = load_at(series.address, lower_at)
                for j in range(reached - 1, -1, -1):
                    for k in range(m):
                        tap = j * m * lags.down + i * by_row + k * by_column
                        past = load_at(series.address, now + (j + 1) * earlier + k * lanes)
                        uppers = uppers + sign * load_at(lags.address, tap) * past
                        lowers = lowers + sign * load_at(lags.address, tap + below) * past
                store_at(series.address, upper_at, uppers)
                store_at(series.address, lower_at, lowers)
            else:
                upper = x[upper_at]
                lower = x[lower_at]
                for j in range(reached - 1, -1, -1):
                    for k in range(m):
                        tap = j * m * lags.down + i * by_row + k * by_column
                        upper += sign * taps[tap] * x[now + (j + 1) * earlier + k]
                        lower += sign * taps[tap + below] * x[now + (j + 1) * earlier + k]
                x[upper_at] = upper
                x[lower_at] = lower
        if done & (_FLUSH_ROWS - 1) < order:
            for i in range(now, now + m * lanes):
                x[i] = 0.0 if abs(x[i]) < _TINY else x[i]


@kernel
def _recurse_batch(start: int, stop: int, x: np.ndarray, lags: np.ndarray, adjoint: bool) -> None:
    _, count, steps, m = x.shape
    first_series = matrix(address_of(x), steps, m, 1)
    first_lags = matrix(address_of(lags), lags.shape[1] * m, m, 1)
    for index in range(start * count, stop * count):
        recurse(stacked(first_series, index), stacked(first_lags, index // count), 1.0, adjoint, 0)


def autoregress(x: np.ndarray, lags: np.ndarray, *, adjoint: bool = False) -> None:
    """`recurse` in place on a contiguous x (models, series, T, m), with lags (models, p, m, m)."""
    work = x[:1].size * lags.shape[1] * (x.shape[-1] + 8)
    spread(_recurse_batch, len(x), work, x, np.ascontiguousarray(lags), adjoint)
