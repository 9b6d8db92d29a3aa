"""The one pass over a series that cannot be a matrix product."""

import numpy as np

from torchvarma._kernels.cpu.dense import Matrix, item
from torchvarma._kernels.cpu.jit import helper, kernel
from torchvarma._kernels.cpu.native import out_of_line, pointer
from torchvarma._kernels.threads import spread

_TINY = 1e-200


@helper
def recurse(series: Matrix, lags: Matrix, sign: float, adjoint: bool) -> None:
    """x[t] += sign sum_j lags[j] x[t-1-j] in place; or the adjoint, which runs backward.

    `lags` is a column of blocks. Decayed values become zero before they become denormal and slow.
    """
    out_of_line()
    x, taps, steps, m = pointer(series.address), pointer(lags.address), series.rows, series.columns
    order = lags.rows // m
    down, right, earlier = (1, m, m) if adjoint else (m, 1, -m)
    for done in range(1, steps if order else 0):
        now = (steps - 1 - done if adjoint else done) * m
        for j in range(min(done, order)):
            block, then = j * m * m, now + (j + 1) * earlier
            for i in range(0, m, 2):  # two rows at a time share their loads
                other = min(i + 1, m - 1)
                upper, lower = 0.0, 0.0
                for k in range(m):
                    upper += taps[block + i * down + k * right] * x[then + k]
                    lower += taps[block + other * down + k * right] * x[then + k]
                upper, lower = x[now + i] + sign * upper, x[now + other] + sign * lower
                x[now + i] = 0.0 if abs(upper) < _TINY else upper
                x[now + other] = 0.0 if abs(lower) < _TINY else lower


@kernel
def _recurse_batch(start: int, stop: int, x: np.ndarray, lags: np.ndarray, adjoint: bool) -> None:
    _, count, steps, m = x.shape
    for index in range(start * count, stop * count):
        column = item(np.int64(lags.ctypes.data), index // count, lags.shape[1] * m, m)
        recurse(item(np.int64(x.ctypes.data), index, steps, m), column, 1.0, adjoint)


def autoregress(x: np.ndarray, lags: np.ndarray, *, adjoint: bool = False) -> None:
    """`recurse` in place on a contiguous x (models, series, T, m), with lags (models, p, m, m)."""
    work = x[:1].size * lags.shape[1] * (x.shape[-1] + 8)
    spread(_recurse_batch, len(x), work, x, np.ascontiguousarray(lags), adjoint)
