"""`_systems.lattice.scan` and its adjoint, in float32 or float64, with heads as vector lanes."""

from collections.abc import Sequence

import numpy as np

from torchvarma._kernels.cpu.jit import helper, kernel
from torchvarma._kernels.threads import spread

Array = np.ndarray

_TINY = 1e-25
"""Decayed values become zero before they become denormal and slow."""


@helper
def _stage(b: Array, a: Array, q: Array, u: Array, f: Array, work: Array) -> None:
    """Advance f in place. Leaves in `work` r, g, f before its mixer, and the backward output."""
    d, heads = b.shape
    one = b.dtype.type(1)
    for i in range(d):
        for h in range(heads):
            work[1, i, h] = 0
        for j in range(d):
            for h in range(heads):
                work[1, i, h] += q[i, j, h] * b[j, h]
    for i in range(d):
        for h in range(heads):
            r = one / np.sqrt(one + a[i, h] * a[i, h])
            g = work[1, i, h]
            s = a[i, h] * r
            work[0, i, h], work[2, i, h], work[3, i, h] = (
                r,
                r * f[i, h] + s * g,
                r * g - s * f[i, h],
            )
            f[i, h] = 0
    for i in range(d):
        for j in range(d):
            for h in range(heads):
                f[i, h] += u[i, j, h] * work[2, j, h]


@helper
def _copy(source: Array, target: Array) -> None:
    tiny = source.dtype.type(_TINY)
    zero = source.dtype.type(0)
    for i in range(source.shape[0]):
        for h in range(source.shape[1]):
            target[i, h] = zero if abs(source[i, h]) < tiny else source[i, h]


@helper
def _unmix(matrix: Array, x: Array, d_y: Array, d_matrix: Array, d_x: Array) -> None:
    """The adjoint of y = matrix x: adds to d_matrix and sets d_x."""
    d, heads = x.shape
    for j in range(d):
        for h in range(heads):
            d_x[j, h] = 0
        for i in range(d):
            for h in range(heads):
                d_x[j, h] += matrix[i, j, h] * d_y[i, h]
            for h in range(heads):
                d_matrix[i, j, h] += d_y[i, h] * x[j, h]


@kernel
def _forward(
    start: int, stop: int, inputs: tuple[Array, ...], resets: Array, states: Array
) -> None:
    state, drive, a, q, u = inputs
    _, steps, order, d, heads = a.shape
    f = np.empty((d, heads), a.dtype)
    work = np.empty((4, d, heads), a.dtype)
    at_rest = np.zeros((order, d, heads), a.dtype)
    for n in range(start, stop):
        for t in range(steps):
            before = at_rest if resets[n, t] else states[n, t - 1] if t else state[n]
            _copy(drive[n, t], f)
            for s in range(order - 1, -1, -1):
                _stage(before[s], a[n, t, s], q[s], u[s], f, work)
                if s + 1 < order:
                    _copy(work[3], states[n, t, s + 1])
            _copy(f, states[n, t, 0])


@kernel
def _backward(
    start: int,
    stop: int,
    inputs: tuple[Array, ...],
    resets: Array,
    states: Array,
    grad: Array,
    grads: tuple[Array, ...],
) -> None:
    state, drive, a, q, u = inputs
    d_state, d_drive, d_a, d_q, d_u = grads
    _, steps, order, d, heads = a.shape
    spare = np.empty((3, d, heads), a.dtype)
    f = spare[0]
    d_f = spare[1]
    d_g = spare[2]
    work = np.empty((order, 4, d, heads), a.dtype)
    after = np.zeros((order + 1, d, heads), a.dtype)
    at_rest = np.zeros((order, d, heads), a.dtype)
    for n in range(start, stop):
        for t in range(steps - 1, -1, -1):
            before = at_rest if resets[n, t] else states[n, t - 1] if t else state[n]
            _copy(drive[n, t], f)
            for s in range(order - 1, -1, -1):
                _stage(before[s], a[n, t, s], q[s], u[s], f, work[s])
                _copy(d_state[n, s], after[s])
                for i in range(d):
                    for h in range(heads):
                        after[s, i, h] += grad[n, t, s, i, h]
            _copy(after[0], d_f)
            for s in range(order):
                _unmix(u[s], work[s, 2], d_f, d_u[n, s], f)
                for i in range(d):
                    for h in range(heads):
                        r = work[s, 0, i, h]
                        back = after[s + 1, i, h]
                        sine = a[n, t, s, i, h] * r
                        turn = f[i, h] * work[s, 3, i, h] - back * work[s, 2, i, h]
                        d_a[n, t, s, i, h] = turn * r * r
                        d_f[i, h], d_g[i, h] = r * f[i, h] - sine * back, sine * f[i, h] + r * back
                _unmix(q[s], before[s], d_g, d_q[n, s], d_state[n, s])
            _copy(d_f, d_drive[n, t])
            for s in range(order if resets[n, t] else 0):
                _copy(at_rest[s], d_state[n, s])


def run(inputs: Sequence[Array], resets: Array) -> Array:
    a = inputs[2]
    states = np.empty_like(a)
    spread(_forward, len(a), 4 * a[:1].size * a.shape[3], tuple(inputs), resets, states)
    return states


def adjoint(
    inputs: Sequence[Array], resets: Array, states: Array, grad: Array
) -> tuple[Array, ...]:
    """The mixers' gradients keep the batch axis, so that threads share nothing."""
    state, drive, a, q, _ = inputs
    d_q, d_u = np.zeros((2, len(a), *q.shape), a.dtype)
    grads = (np.zeros_like(state), np.empty_like(drive), np.empty_like(a), d_q, d_u)
    spread(
        _backward, len(a), 12 * a[:1].size * a.shape[3], tuple(inputs), resets, states, grad, grads
    )
    return grads
