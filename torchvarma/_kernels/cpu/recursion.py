"""The one pass over a series that cannot be a matrix product."""

import numpy as np

from torchvarma._kernels.cpu.dense import Matrix, matrix, stacked
from torchvarma._kernels.cpu.jit import helper, kernel
from torchvarma._kernels.cpu.lanes import filled, flushed, load_at, store_at
from torchvarma._kernels.cpu.native import address_of, out_of_line, pointer
from torchvarma._kernels.threads import spread

_TINY = 1e-200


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
        for j in range(min(done, order)):
            then = now + (j + 1) * earlier
            for i in range(0, m, 2):  # two rows at a time share their loads
                upper_tap = j * m * lags.down + i * by_row
                lower_tap = upper_tap + (by_row if i + 1 < m else 0)
                upper_at = now + i * lanes
                lower_at = upper_at + (lanes if i + 1 < m else 0)
                if lanes > 1:
                    old = load_at(series.address, upper_at)
                    uppers = lowers = filled(old, 0.0)
                    for k in range(m):
                        past = load_at(series.address, then + k * lanes)
                        uppers = uppers + load_at(lags.address, upper_tap + k * by_column) * past
                        lowers = lowers + load_at(lags.address, lower_tap + k * by_column) * past
                    lowers = load_at(series.address, lower_at) + sign * lowers
                    store_at(series.address, upper_at, flushed(old + sign * uppers))
                    store_at(series.address, lower_at, flushed(lowers))
                else:
                    upper = lower = 0.0
                    for k in range(m):
                        upper += taps[upper_tap + k * by_column] * x[then + k]
                        lower += taps[lower_tap + k * by_column] * x[then + k]
                    upper = x[upper_at] + sign * upper
                    lower = x[lower_at] + sign * lower
                    x[upper_at] = 0.0 if abs(upper) < _TINY else upper
                    x[lower_at] = 0.0 if abs(lower) < _TINY else lower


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
