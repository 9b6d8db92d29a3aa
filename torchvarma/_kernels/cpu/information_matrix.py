"""The Gauss-Newton matrix of a regression with moving-average errors, in one pass.

A column in equation i moves the residuals by Theta(B)^-1 e_i times that column. So each series is
filtered once for each equation, and its lags reuse the result. With D[t] the whitened derivatives
of row t, the matrix is the sum of D[t]' D[t].
"""

import numpy as np

from torchvarma._kernels.cpu.dense import Matrix, add_product, clear, matrix, stacked
from torchvarma._kernels.cpu.jit import kernel
from torchvarma._kernels.cpu.native import address_of
from torchvarma._kernels.cpu.recursion import recurse
from torchvarma._kernels.threads import spread

Array = np.ndarray

_PRODUCT_WORK = 200_000
"""Past this BLAS starts threads of its own, which then spin, and slow all the work after it."""


@kernel
def _weigh(
    start: int,
    stop: int,
    series: Array,
    counts: Array,
    first: int,
    columns: Array,
    lags: Array,
    whiten: Array,
    out: Array,
) -> None:
    _, sequences, steps, width = series.shape
    m = whiten.shape[1]
    size = m * len(columns)
    depth = max(_PRODUCT_WORK // size**2, 1)
    response = np.empty((steps, m))
    whitened = np.empty((steps, m))
    derivatives = np.empty((size, steps * m))
    filtered = matrix(address_of(response), steps, m, 1)
    for model in range(start, stop):
        taps = stacked(matrix(address_of(lags), lags.shape[1] * m, m, 1), model)
        for sequence in range(sequences):
            count = min(counts[model, sequence], steps)
            for source in range(width):
                for equation in range(m):
                    clear(filtered)
                    for t in range(count):
                        response[t, equation] = series[model, sequence, t, source]
                    recurse(filtered, taps, 1.0, False, 0)
                    for t in range(count):
                        for i in range(m):
                            total = 0.0
                            for j in range(i + 1):
                                total += whiten[model, i, j] * response[t, j]
                            whitened[t, i] = total
                    for column in range(len(columns)):
                        if columns[column, 0] == source:
                            lag = columns[column, 1]
                            row = equation * len(columns) + column
                            for t in range(steps):
                                counted = max(first, lag) <= t < count
                                for i in range(m):
                                    derivatives[row, t * m + i] = (
                                        whitened[t - lag, i] if counted else 0.0
                                    )
            total_of_model = stacked(matrix(address_of(out), size, size, 1), model)
            for begin in range(0, count * m, depth):
                address = address_of(derivatives) + 8 * begin
                terms = min(depth, count * m - begin)
                rows = Matrix(address, size, terms, steps * m, 1, 1)
                add_product(
                    1.0, rows, Matrix(address, terms, size, 1, steps * m, 1), total_of_model
                )


def weigh_derivatives(
    series: Array, counts: Array, first: int, columns: Array, lags: Array, whiten: Array
) -> Array:
    """(models, m c, m c), by equation and then by column, over the rows from `first` to `counts`.

    Args:
        series: (models, sequences, T, width).
        counts: (models, sequences).
        first: The first row that counts.
        columns: (c, 2): each column's series, and its lag.
        lags: (models, q, m, m): those of the recursion, which are -ma.
        whiten: (models, m, m), lower triangular.
    """
    size = whiten.shape[1] * len(columns)
    out = np.zeros((len(series), size, size))
    work = series[0, :, :, 0].size * whiten.shape[1] * size * (size + 10) / 4
    spread(_weigh, len(series), work, series, counts, first, columns, lags, whiten, out)
    return out
