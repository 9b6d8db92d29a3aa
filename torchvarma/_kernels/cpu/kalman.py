"""The Kalman filter of `_systems.kalman` and its adjoint, one observed cell at a time.

An observed cell is known exactly, so its row and column of the covariance become zero, and only
missing cells cost anything in the time step. The gradient for a predicted mean is the smoother's
r, and for a predicted covariance (r r' - N) / 2 (Koopman and Shephard 1992).
"""

from typing import NamedTuple

import numpy as np

from torchvarma._kernels.cpu.jit import borrowing, inlined, kernel
from torchvarma._kernels.threads import spread
from torchvarma._systems.noise import LOG_2PI

Array = np.ndarray


class Filtered(NamedTuple):
    value: Array
    row_means: Array
    row_covs: Array
    final_mean: Array
    final_cov: Array
    gradients: list[Array]
    """For x, column, noise, mean and cov."""


_VARIANCE = -2
_ERROR = -1
_LEVEL = -1
"""The *trail* keeps a vector for each cell, and two numbers after it. For an observed cell these
are its gain, its variance and its error. For a missing one they are its column of F P, and its
filtered mean."""


@inlined
def _observe(row: Array, mean: Array, cov: Array, trail: Array) -> float:
    """Condition the state on each observed cell in turn. Returns -2 times their log-density."""
    size = len(mean)
    deviance = 0.0
    for i in range(len(row)):
        if np.isnan(row[i]):
            continue
        variance = cov[i, i]
        error = row[i] - mean[i]
        deviance += LOG_2PI + np.log(variance) + error * error / variance
        trail[i, _VARIANCE] = variance
        trail[i, _ERROR] = error
        for u in range(size):
            trail[i, u] = cov[i, u] / variance
            mean[u] += trail[i, u] * error
        for u in range(size):
            weight = trail[i, u] * variance
            for v in range(size):
                cov[u, v] -= weight * trail[i, v]
    return deviance


@inlined
def _predict(
    row: Array, column: Array, noise: Array, mean: Array, cov: Array, trail: Array, shifted: Array
) -> None:
    """mean <- F mean and cov <- F cov F' + noise, for F = [column | shifted identity].

    Of the first m columns of cov, just the missing cells' are not zero.
    """
    size, m = column.shape
    for j in range(m):
        if np.isnan(row[j]):
            trail[j, _LEVEL] = mean[j]
            for u in range(size):
                shifted[j, u] = cov[j, u + m] if u + m < size else 0.0
                trail[j, u] = shifted[j, u]
                for i in range(m):
                    trail[j, u] += column[u, i] * cov[i, j]
    for u in range(size):
        mean[u] = mean[u + m] if u + m < size else 0.0
        for v in range(size):
            cov[u, v] = noise[u, v] + (cov[u + m, v + m] if max(u, v) + m < size else 0.0)
    for j in range(m):
        missing = np.isnan(row[j])
        for u in range(size):
            mean[u] += column[u, j] * (trail[j, _LEVEL] if missing else row[j])
            for v in range(size if missing else 0):
                cov[u, v] += trail[j, u] * column[v, j] + column[u, j] * shifted[j, v]


@borrowing
@kernel
def _forward(
    x: Array,
    column: Array,
    noise: Array,
    mean: Array,
    cov: Array,
    trail: Array,
    shifted: Array,
    row_means: Array,
    row_covs: Array,
) -> float:
    """Filter one series, in place on the state. A trail of one row is reused at every step."""
    m = x.shape[1]
    deviance = 0.0
    for t in range(len(x)):
        for i in range(m if len(row_means) else 0):
            row_means[t, i] = mean[i]
            for j in range(m):
                row_covs[t, i, j] = cov[i, j]
        kept = trail[min(t, len(trail) - 1)]
        deviance += _observe(x[t], mean, cov, kept)
        _predict(x[t], column, noise, mean, cov, kept, shifted)
    return -0.5 * deviance


@inlined
def _predict_adjoint(
    row: Array, column: Array, trail: Array, r: Array, big_n: Array, d_column: Array, work: Array
) -> None:
    """r <- F' r and N <- F' N F, and F's gradient r mean' + (r r' - N) F cov."""
    size, m = column.shape
    for j in range(m):
        missing = np.isnan(row[j])
        level = trail[j, _LEVEL] if missing else row[j]
        work[j, size] = 0.0
        for u in range(size):
            work[j, size] += column[u, j] * r[u]
            level += r[u] * trail[j, u] if missing else 0.0
        for u in range(size):
            slope = r[u] * level
            work[j, u] = 0.0  # N column, which an observed cell does not need
            for v in range(size if missing else 0):
                slope -= big_n[u, v] * trail[j, v]
                work[j, u] += big_n[u, v] * column[v, j]
            d_column[u, j] += slope
    for u in range(size - 1, -1, -1):
        r[u] = r[u - m] if u >= m else work[u, size]
        for v in range(size if u >= m else 0):
            big_n[u, v] = big_n[u - m, v - m] if v >= m else work[v, u - m]
    for j in range(m):
        for v in range(size):
            total = work[j, v - m] if v >= m else 0.0
            for u in range(size if v < m and np.isnan(row[v]) else 0):
                total += work[j, u] * column[u, v]
            big_n[j, v] = total


@inlined
def _observe_adjoint(
    row: Array, trail: Array, r: Array, big_n: Array, d_row: Array, pulled: Array
) -> None:
    """The smoother's step back over each observed cell i, with L = I - gain e_i':

    r <- L' r + e_i error / variance,      N <- L' N L + e_i e_i' / variance.
    """
    size = len(r)
    for i in range(len(row) - 1, -1, -1):
        if np.isnan(row[i]):
            continue
        surprise = trail[i, _ERROR] / trail[i, _VARIANCE]
        curvature = 1.0 / trail[i, _VARIANCE]
        for u in range(size):
            total = 0.0
            for v in range(size):
                total += big_n[u, v] * trail[i, v]
            pulled[u] = total
            surprise -= trail[i, u] * r[u]
            curvature += trail[i, u] * total
        for u in range(size):
            big_n[i, u] -= pulled[u]
            big_n[u, i] -= pulled[u]
        big_n[i, i] += curvature
        r[i] += surprise
        d_row[i] = -surprise


@inlined
def _add_covariance_gradient(r: Array, big_n: Array, out: Array) -> None:
    for u in range(len(r)):
        for v in range(len(r)):
            out[u, v] += 0.5 * (r[u] * r[v] - big_n[u, v])


@borrowing
@kernel
def _backward(
    x: Array,
    column: Array,
    trail: Array,
    big_n: Array,
    work: Array,
    d_x: Array,
    d_column: Array,
    d_noise: Array,
    r: Array,
    d_cov: Array,
) -> None:
    """N and the gradients start at zero. r ends as that for the first mean."""
    for t in range(len(x) - 1, -1, -1):
        _add_covariance_gradient(r, big_n, d_noise)
        _predict_adjoint(x[t], column, trail[t], r, big_n, d_column, work)
        _observe_adjoint(x[t], trail[t], r, big_n, d_x[t], work[0])
    _add_covariance_gradient(r, big_n, d_cov)


def _run_slice(start: int, stop: int, inputs: list[Array], lengths: Array, out: Filtered) -> None:
    x, column, noise = inputs
    _, steps, m = x.shape
    size = column.shape[1]
    trail = np.empty((steps if out.gradients else 1, m, size + 2))
    work = np.empty((m, size + 1))
    for b in range(start, stop):
        rows = x[b, : lengths[b]]
        state = (out.final_mean[b, :, 0], out.final_cov[b])
        out.value[b] = _forward(
            rows, column[b], noise[b], *state, trail, work, out.row_means[b], out.row_covs[b]
        )
        if out.gradients:
            d_x, d_column, d_noise, d_mean, d_cov = (each[b] for each in out.gradients)
            kept = (trail, np.zeros((size, size)), work)
            _backward(rows, column[b], *kept, d_x, d_column, d_noise, d_mean[:, 0], d_cov)


def run(arrays: list[Array], lengths: Array, *, gradient: bool, rows: bool) -> Filtered:
    """Filter the first lengths[b] rows of each x[b]. The arrays are contiguous, batch first."""
    x, column, noise, mean, cov = arrays
    models, steps, m = x.shape
    out = Filtered(
        np.empty(models),
        np.zeros((models, steps * rows, m)),
        np.zeros((models, steps * rows, m, m)),
        mean.copy(),
        cov.copy(),
        [np.zeros(part.shape) for part in arrays if gradient],
    )
    work = 4 * steps * (m + 2) * column.shape[1] ** 2
    spread(_run_slice, models, work, [x, column, noise], lengths, out)
    return out
