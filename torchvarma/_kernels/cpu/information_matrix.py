"""The Gauss-Newton matrix of a regression with moving-average errors, in one pass.

A column in equation i moves the residuals by Theta(B)^-1 e_i times that column. So each series is
filtered once for each equation, and its lags reuse the result. With D[t] the whitened derivatives
of row t, the matrix is the sum of D[t]' D[t].
"""

import numpy as np

from torchvarma._kernels.cpu.dense import Matrix, add, add_product, clear, matrix, stacked
from torchvarma._kernels.cpu.jit import helper, kernel
from torchvarma._kernels.cpu.lanes import WIDTH
from torchvarma._kernels.cpu.native import address_of, pointer
from torchvarma._kernels.cpu.recursion import recurse
from torchvarma._kernels.threads import spread

Array = np.ndarray

_PRODUCT_WORK = 200_000
"""Past this BLAS starts threads of its own, which then spin, and slow all the work after it."""


@helper
def _copy_lagged(
    response: Array, lane: int, lag: int, first: int, count: int, derivative: Array
) -> None:
    """One lane of a response (T, m, lanes), `lag` rows later, as a flat row from `first` on."""
    m = response.shape[1]
    source = pointer(address_of(response) + 8 * lane)
    target = pointer(address_of(derivative))
    begin = min(max(first, lag), count) * m
    for i in range(begin):
        target[i] = 0.0
    for i in range(begin, count * m):
        target[i] = source[(i - lag * m) * WIDTH]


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
    """Each pair of a series and an equation has a lane, so `WIDTH` of them are filtered at once."""
    _, sequences, steps, width = series.shape
    m = whiten.shape[1]
    height = lags.shape[1] * m
    size = m * len(columns)
    depth = max(_PRODUCT_WORK // size**2, 1)
    response = np.empty((steps, m, WIDTH))
    whitened = np.empty((steps, m, WIDTH))
    in_lanes = np.empty((height + m, m, WIDTH))
    derivatives = np.empty((size, steps * m))
    taps = matrix(address_of(in_lanes), height, m, WIDTH)
    whiten_rows = Matrix(taps.address + 8 * height * taps.down, m, m, WIDTH, taps.down, WIDTH)
    for model in range(start, stop):
        add(1.0, stacked(matrix(address_of(lags), height, m, 1), model), taps, True)
        own = stacked(matrix(address_of(whiten), m, m, 1), model)
        add(1.0, own, matrix(whiten_rows.address, m, m, WIDTH), True)
        for sequence in range(sequences):
            count = min(counts[model, sequence], steps)
            filtered = matrix(address_of(response), count, m, WIDTH)
            for group in range(0, width * m, WIDTH):
                pairs = range(group, min(group + WIDTH, width * m))
                clear(filtered)
                for pair in pairs:
                    for t in range(count):
                        response[t, pair % m, pair - group] = series[model, sequence, t, pair // m]
                recurse(filtered, taps, 1.0, False, 0)
                result = matrix(address_of(whitened), count, m, WIDTH)
                add_product(1.0, filtered, whiten_rows, result, True)
                for pair in pairs:
                    for column in range(len(columns)):
                        if columns[column, 0] == pair // m:
                            row = derivatives[pair % m * len(columns) + column]
                            lag = columns[column, 1]
                            _copy_lagged(whitened, pair - group, lag, first, count, row)
            total = stacked(matrix(address_of(out), size, size, 1), model)
            for begin in range(0, count * m, depth):
                address = address_of(derivatives) + 8 * begin
                terms = min(depth, count * m - begin)
                rows = Matrix(address, size, terms, steps * m, 1, 1)
                add_product(1.0, rows, Matrix(address, terms, size, 1, steps * m, 1), total, False)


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
