"""The Kalman filter of `_systems.kalman` and its adjoint, one observed cell at a time.

An observed cell is known exactly, so its row and column of the covariance become zero, and only
missing cells cost anything in the time step. The gradient for a predicted mean is the smoother's
r, and for a predicted covariance (r r' - N) / 2 (Koopman and Shephard 1992).
"""

from typing import Any, NamedTuple

import numpy as np

from torchvarma._kernels.cpu.jit import helper, kernel
from torchvarma._kernels.cpu.native import pointer
from torchvarma._kernels.threads import spread
from torchvarma._systems.likelihood import LOG_2PI

Array = np.ndarray


class Filtered(NamedTuple):
    value: Array
    row_means: Array
    row_covs: Array
    final_mean: Array
    final_cov: Array
    gradients: list[Array]
    """For x, column, noise, mean and cov."""


@helper
def _at(address: int, offset: int) -> Any:
    return pointer(address + 8 * offset)


@kernel
def _forward(
    sizes: tuple[int, ...], inputs: tuple[int, ...], outputs: tuple[int, ...], trail: int
) -> float:
    """Filter one series in place on the state at outputs[:2].

    For each cell the trail keeps a vector and two numbers: the gain, variance and error if it is
    observed, else its column of F P and its filtered mean. Without `keep` one row is reused.
    """
    steps, m, n, keep = sizes
    x, column, noise = pointer(inputs[0]), pointer(inputs[1]), pointer(inputs[2])
    a, p, shifted = pointer(outputs[0]), pointer(outputs[1]), pointer(trail)
    deviance = 0.0
    for t in range(steps):
        row = m * n + t * keep * m * (n + 2)
        for i in range(m if outputs[2] else 0):
            pointer(outputs[2])[t * m + i] = a[i]
            for j in range(m):
                pointer(outputs[3])[(t * m + i) * m + j] = p[i * n + j]
        for i in range(m):
            if not np.isnan(x[t * m + i]):
                k = _at(trail, row + i * (n + 2))
                k[n], k[n + 1] = p[i * n + i], x[t * m + i] - a[i]
                variance, error = k[n], k[n + 1]
                deviance += LOG_2PI + np.log(variance) + error * error / variance
                for u in range(n):
                    k[u] = p[i * n + u] / variance
                    a[u] += k[u] * error
                for u in range(n):
                    weight = k[u] * variance
                    for v in range(n):
                        p[u * n + v] -= weight * k[v]
        for j in range(m):
            k = _at(trail, row + j * (n + 2))
            if np.isnan(x[t * m + j]):
                k[n] = a[j]
                for u in range(n):
                    k[u] = shifted[j * n + u] = p[j * n + u + m] if u + m < n else 0.0
                    for i in range(m):
                        k[u] += column[u * m + i] * p[i * n + j]
        for u in range(n):
            a[u] = a[u + m] if u + m < n else 0.0
            for v in range(n):
                carried = p[(u + m) * n + v + m] if max(u, v) + m < n else 0.0
                p[u * n + v] = noise[u * n + v] + carried
        for j in range(m):
            k, missing = _at(trail, row + j * (n + 2)), np.isnan(x[t * m + j])
            for u in range(n):
                a[u] += column[u * m + j] * (k[n] if missing else x[t * m + j])
                for v in range(n if missing else 0):
                    p[u * n + v] += (
                        k[u] * column[v * m + j] + column[u * m + j] * shifted[j * n + v]
                    )
    return -0.5 * deviance


@kernel
def _backward(
    sizes: tuple[int, ...], inputs: tuple[int, ...], grads: tuple[int, ...], trail: int
) -> None:
    """r and N build up in the gradients for the first mean and covariance."""
    steps, m, n, _ = sizes
    x, column = pointer(inputs[0]), pointer(inputs[1])
    d_x, d_column, d_noise = pointer(grads[0]), pointer(grads[1]), pointer(grads[2])
    r, big_n, w = pointer(grads[3]), pointer(grads[4]), pointer(trail)
    head = _at(trail, m * n + steps * m * (n + 2))
    for t in range(steps - 1, -1, -1):
        row = m * n + t * m * (n + 2)
        for u in range(n):
            for v in range(n):
                d_noise[u * n + v] += 0.5 * (r[u] * r[v] - big_n[u * n + v])
        # Back through F: r becomes F' r and N becomes F' N F, where the cell was missing.
        for j in range(m):
            k, missing = _at(trail, row + j * (n + 2)), np.isnan(x[t * m + j])
            level, head[j] = k[n] if missing else x[t * m + j], 0.0
            for u in range(n):
                head[j] += column[u * m + j] * r[u]
                level += r[u] * k[u] if missing else 0.0
            for u in range(n):
                total, w[j * n + u] = r[u] * level, 0.0
                for v in range(n if missing else 0):
                    total -= big_n[u * n + v] * k[v]
                    w[j * n + u] += big_n[u * n + v] * column[v * m + j]
                d_column[u * m + j] += total
        for u in range(n - 1, -1, -1):
            r[u] = r[u - m] if u >= m else head[u]
            for v in range(n if u >= m else 0):
                big_n[u * n + v] = big_n[(u - m) * n + v - m] if v >= m else w[v * n + u - m]
        for j in range(m):
            for v in range(n):
                total = w[j * n + v - m] if v >= m else 0.0
                for u in range(n if v < m and np.isnan(x[t * m + v]) else 0):
                    total += w[j * n + u] * column[u * m + v]
                big_n[j * n + v] = total
        for i in range(m - 1, -1, -1):
            if not np.isnan(x[t * m + i]):
                k = _at(trail, row + i * (n + 2))
                surprise, curvature = k[n + 1] / k[n], 1.0 / k[n]
                for u in range(n):
                    total = 0.0
                    for v in range(n):
                        total += big_n[u * n + v] * k[v]
                    w[u] = total
                    surprise -= k[u] * r[u]
                    curvature += k[u] * total
                for u in range(n):
                    big_n[i * n + u] -= w[u]
                    big_n[u * n + i] -= w[u]
                big_n[i * n + i] += curvature
                r[i] += surprise
                d_x[t * m + i] = -surprise
    for u in range(n):
        for v in range(n):
            big_n[u * n + v] = 0.5 * (r[u] * r[v] - big_n[u * n + v])


def _run_slice(start: int, stop: int, inputs: list[Array], lengths: Array, out: Filtered) -> None:
    """This frame holds every array whose address the kernels are given."""
    _, steps, m = inputs[0].shape
    n = inputs[1].shape[1]
    gradient = bool(out.gradients)
    trail = np.empty(m * n + (steps if gradient else 1) * m * (n + 2) + m)
    written = [out.final_mean, out.final_cov, out.row_means, out.row_covs]
    layout = [(part.ctypes.data, part[:1].nbytes) for part in (*inputs, *written, *out.gradients)]
    for b in range(start, stop):
        at = tuple(first + b * size if size else 0 for first, size in layout)
        sizes = (int(lengths[b]), m, n, int(gradient))
        out.value[b] = _forward(sizes, at[:3], at[3:7], trail.ctypes.data)
        if gradient:
            _backward(sizes, at[:3], at[7:], trail.ctypes.data)


def run(arrays: list[Array], lengths: Array, *, gradient: bool, rows: bool) -> Filtered:
    """Filter the first lengths[b] rows of each x[b]. The arrays are contiguous, batch first."""
    x, column, noise, mean, cov = arrays
    (models, steps, m), n = x.shape, column.shape[1]
    out = Filtered(
        np.empty(models),
        np.zeros((models, steps * rows, m)),
        np.zeros((models, steps * rows, m, m)),
        mean.copy(),
        cov.copy(),
        [np.zeros(part.shape) for part in (x, column, noise, mean, cov) if gradient],
    )
    spread(_run_slice, models, steps * (m + 2) * n * n * 4, [x, column, noise], lengths, out)
    return out
