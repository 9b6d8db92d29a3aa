"""Regression matrices built from a problem's data, for starts and for the information matrix."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchvarma.estimation._problem.structure import Array, Coefficients, Problem
from torchvarma.estimation._search.coordinates import scale_lags

Block = tuple[Array, Sequence[int]]
"""A series (models, sequences, T, k), and the lags at which it enters."""

_CHUNK = 2**18
"""Numbers in one piece of a regression matrix."""


def interpolated(problem: Problem, models: Array) -> Array:
    """The data with straight lines across its gaps."""
    y, time = problem.y[models], np.arange(problem.y.shape[2])
    if problem.gaps[models].any():
        for model, sequence, column in zip(*np.isnan(y).any(2).nonzero(), strict=True):
            series = y[model, sequence, :, column]
            inside = time < problem.lengths[models[model], sequence]
            seen, gaps = inside & ~np.isnan(series), np.isnan(series)
            series[gaps] = np.interp(time[gaps], time[seen], series[seen]) if seen.any() else 0.0
    return y


def lagged(blocks: Sequence[Block], start: int, stop: int) -> Array:
    """Rows start to stop of the regression matrix; what precedes the sample is zero."""
    width = sum(series.shape[-1] * len(lags) for series, lags in blocks)
    out, column = np.zeros((*blocks[0][0].shape[:2], stop - start, width)), 0
    for series, lags in blocks:
        for lag in lags:
            first = min(max(start, lag), stop)
            columns = slice(column, column := column + series.shape[-1])
            out[:, :, first - start :, columns] = series[
                :, :, first - lag : max(stop - lag, first - lag)
            ]
    return out


def counted(lengths: Array, start: int, stop: int) -> Array:
    """Whether each of these rows lies before its sequence's end: (..., rows, 1)."""
    return (np.arange(start, stop) < lengths[..., None])[..., None]


def pieces(count: int, size: int) -> Iterator[slice]:
    """Slices over `count` items of `size` numbers, which keep the temporary arrays small."""
    step = max(1, _CHUNK // max(size, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def gram(blocks: Sequence[Block], lengths: Array, first: int) -> Array:
    """X'X over the rows from `first` on, summed over sequences."""
    models, sequences, steps, _ = blocks[0][0].shape
    width = sum(series.shape[-1] * len(lags) for series, lags in blocks)
    total = np.zeros((models, width, width))
    for some in pieces(models, sequences * steps * width):
        part = [(series[some], lags) for series, lags in blocks]
        for rows in pieces(steps - first, sequences * min(width, 64)):
            start, stop = first + rows.start, first + rows.stop
            x = lagged(part, start, stop)
            if lengths[some].min() < stop:
                x *= counted(lengths[some], start, stop)
            x = x.reshape(len(x), sequences * (stop - start), width)
            total[some] += x.swapaxes(1, 2) @ x
    return total


def subtract_lags(x: Array, ar: Array) -> Array:
    out = x.copy()
    for lag in range(1, min(ar.shape[1], x.shape[2] - 1) + 1):
        out[:, :, lag:] -= x[:, :, :-lag] @ np.ascontiguousarray(
            ar[:, None, lag - 1].swapaxes(2, 3)
        )
    return out


def invert_ma(x: Array, ma: Array) -> Array:
    """Theta(B)^-1 x in place. A root near the circle is damped, since this serves as a guide."""
    if ma.shape[1]:
        from torchvarma._kernels.cpu.recursion import autoregress

        autoregress(x, -scale_lags(ma, 1 - 0.5 / x.shape[2]))
    return x


def innovations(problem: Problem, models: Array, y: Array, at: Coefficients) -> tuple[Array, Array]:
    """The first rows `y` less their trend, and their conditional residuals."""
    split, steps = problem.structure.terms, y.shape[2]
    coefs = at.linear[:, None].swapaxes(2, 3)
    x = y - problem.terms_of(models)[:, :, :steps] @ coefs[:, :, :split]
    e = subtract_lags(x, at.ar)
    if problem.structure.exog_dim:
        e -= problem.exog[models, :, :steps] @ coefs[:, :, split:]
    e[:, :, : problem.structure.p] = 0
    return x, invert_ma(e, at.ma)


def mean_ridge(precision: Array, variance: Array) -> Array:
    """What a prior adds to the diagonal of X'X, averaged over the equations: (models, lags m)."""
    return (precision * variance[:, None, :, None]).mean(2).reshape(len(variance), -1)
