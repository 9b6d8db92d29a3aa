"""The likelihood of complete data with its gradient, fused. `_systems.likelihood` has the formula.

Write D = -2 log L and W = cov^-1. The quadratic part of D is the minimum over u of
(z - H u)' W (z - H u) + u' P^-1 u. At the minimiser u = P g, with g = (I + G P)^-1 b, its
derivative needs the smoothed innovations e = z - H u and one backward pass over W e. What
remains is the derivative of log|I + P G|, carried back through the two doubling sums.
"""

from typing import NamedTuple

import numpy as np

from torchvarma._kernels.cpu.dense import (
    Matrix,
    add,
    add_diagonal,
    add_product,
    clear,
    inner,
    invert,
    item,
    rows,
    transposed,
    zeros,
)
from torchvarma._kernels.cpu.doubling import LEVELS, gramian, gramian_adjoint, lyapunov, square
from torchvarma._kernels.cpu.jit import kernel
from torchvarma._kernels.cpu.native import out_of_line, pointer
from torchvarma._kernels.cpu.recursion import recurse
from torchvarma._kernels.threads import spread
from torchvarma._systems.likelihood import ASYMMETRY, LARGEST_GROWTH, LOG_2PI
from torchvarma._systems.noise import SINGULAR

Array = np.ndarray


class Evaluation(NamedTuple):
    """Log-likelihoods, not finite where a model is outside their domain, and their gradients."""

    value: Array
    y: Array
    ar: Array
    ma: Array
    cov: Array
    mean: Array


@kernel
def _evaluate(
    start: int,
    stop: int,
    arena: int,
    sizes: tuple[int, ...],
    inputs: tuple[int, ...],
    outputs: tuple[int, ...],
    source: Array,
    lengths: Array,
    exact: bool,
    tolerant: bool,
) -> None:
    """One flat function, because Numba compiles a helper anew inside each of its callers."""
    out_of_line()
    capacity, m, p, q, order = sizes
    n = order * m
    # A literal argument would get its own compiled copy of each helper.
    zero, one, no, yes = int(m < 0), int(m > 0), m < 0, m > 0
    for b in range(start, stop):
        steps, first = lengths[b], zero if exact else p
        count = steps - first
        ar, ma = item(inputs[1], b, p * m, m), item(inputs[2], b, q * m, m)
        pointer(arena)[0], pointer(outputs[0])[b] = 0.0, np.nan

        cov, weight, scratch = zeros(arena, m, m), zeros(arena, m, m), zeros(arena, n, n)
        spare, given = item(scratch.address, zero, m, m), item(inputs[3], b, m, m)
        add(0.5, given, cov)
        add(0.5, transposed(given), cov)
        add(1.0, cov, spare)
        deviance = count * (m * LOG_2PI + invert(spare, weight, yes))
        c, w = pointer(given.address), pointer(weight.address)
        for i in range(m):
            for j in range(m):
                skew, ii = c[i * m + j] - c[j * m + i], i * (m + 1)
                if skew * skew > ASYMMETRY**2 * c[ii] * c[j * (m + 1)] or c[ii] * w[ii] >= SINGULAR:
                    deviance = np.nan

        ma_step = zeros(arena, n, n)
        add_diagonal(1.0, ma_step, m)
        add(-1.0, ma, Matrix(ma_step.address, q * m, m, n, one))
        ma_levels = square(arena, ma_step)
        if ma_levels < 0 and tolerant:
            level = zero
            while count >> level:
                level += 1
            power = item(ma_step.address, level, n, n)
            ma_levels = level if inner(power, power) < LARGEST_GROWTH else ma_levels
        ar_step = zeros(arena, n, n)
        add_diagonal(1.0, ar_step, m)
        add(1.0, ar, Matrix(ar_step.address, (p - first) * m, m, n, one))
        ar_levels = square(arena, ar_step)
        if ma_levels < 0 or ar_levels < 0:
            continue

        # x is the centred data behind p rows of zeros; e starts as z.
        x, e, dual = zeros(arena, p + steps, m), zeros(arena, steps, m), zeros(arena, steps + n, m)
        y, mean = pointer(inputs[0] + 8 * source[b] * capacity * m), pointer(inputs[4] + 8 * b * m)
        centred, copy = pointer(x.address + 8 * p * m), pointer(e.address)
        for t in range(steps):
            for i in range(m):
                centred[t * m + i] = copy[t * m + i] = y[t * m + i] - mean[i]
        e = rows(e, first, count)
        for j in range(p):
            add_product(-1.0, rows(x, first + p - 1 - j, count), transposed(rows(ar, j * m, m)), e)
        recurse(e, ma, -1.0, no)

        # The state before the sample, as a row. H is negligible from row `reach` on.
        reach, g = min(count, 1 << ma_levels), zeros(arena, one, n)
        gain, shock = zeros(arena, n, m), zeros(arena, n, m)
        prior, inverse, gram = zeros(arena, n, n), zeros(arena, n, n), scratch
        if exact:
            add(1.0, ar_step, gain)
            add(-1.0, ma_step, gain)
            add_product(1.0, gain, cov, shock)
            add_product(1.0, shock, transposed(gain), prior)
            lyapunov(ar_step, ar_levels, no, scratch, prior)
            gram = gramian(arena, ma_step, weight, reach, scratch)
            clear(scratch)
            add_diagonal(1.0, scratch, zero)
            add_product(1.0, prior, gram, scratch)
            deviance += invert(scratch, inverse, no)
            head, row = rows(dual, zero, max(reach, order)), item(dual.address, zero, one, n)
            add_product(1.0, e, weight, rows(head, zero, reach))
            recurse(head, ma, -1.0, yes)  # `row` is now b
            u = zeros(arena, one, n)
            for _ in range(2):  # refine once, since a large P magnifies any error in g
                rest = zeros(arena, one, n)
                add(1.0, row, rest)
                add(-1.0, g, rest)
                add_product(-1.0, u, gram, rest)
                add_product(1.0, rest, inverse, g)
                clear(u)
                add_product(1.0, g, prior, u)
            deviance += inner(u, g)
            clear(head)
            add(1.0, u, row)
            recurse(head, ma, -1.0, no)
            add(-1.0, head, rows(e, zero, reach))
            clear(head)

        squares = zeros(arena, m, m)
        add_product(1.0, transposed(e), e, squares)
        pointer(outputs[0])[b] = -0.5 * (deviance + inner(weight, squares))
        if outputs[4] == 0:
            continue

        # The gradient through the filter.
        d_ar, d_ma = item(outputs[2], b, p * m, m), item(outputs[3], b, q * m, m)
        d_cov, d_mean = item(outputs[4], b, m, m), item(outputs[5], b, one, m)
        dual, summed = rows(dual, zero, count), zeros(arena, one, m)
        add_product(1.0, e, weight, dual)
        recurse(dual, ma, -1.0, yes)
        for j in range(min(q, count - 1)):
            later = rows(dual, j + 1, count - j - 1)
            add_product(1.0, transposed(later), e, rows(d_ma, j * m, m))
        add(1.0, dual, Matrix(summed.address, count, m, zero, one))
        add(1.0, summed, d_mean)
        d_y = item(outputs[1], b, capacity, m)
        if outputs[1]:
            add(-1.0, dual, rows(d_y, first, count))
        for j in range(min(p, steps - 1)):
            skip, lag = max(j + 1 - first, 0), rows(ar, j * m, m)
            lagged = rows(x, first + p - 1 - j, count)
            add_product(1.0, transposed(dual), lagged, rows(d_ar, j * m, m))
            if skip:
                add(-1.0, rows(dual, j, one), summed)
            add_product(-1.0, summed, lag, d_mean)
            if outputs[1]:
                target = rows(d_y, first + skip - j - 1, count - skip)
                add_product(1.0, rows(dual, skip, count - skip), lag, target)

        # The gradient through G and P; d_gram and d_prior are derivatives of D.
        if exact:
            d_gram, d_prior = zeros(arena, n, n), zeros(arena, n, n)
            for left, right, result in ((inverse, prior, d_gram), (gram, inverse, d_prior)):
                add_product(0.5, left, right, result)
                add_product(0.5, transposed(right), transposed(left), result)
            add_product(-1.0, transposed(g), g, d_prior)
            d_step, d_weight = gramian_adjoint(arena, ma_step, gram, reach, d_gram, scratch)
            add(0.5, d_step, d_ma)
            add(1.0, d_weight, squares)
            lyapunov(ar_step, ar_levels, yes, scratch, d_prior)
            pulled = zeros(arena, n, m)
            add_product(1.0, d_prior, gain, pulled)
            add_product(-0.5, transposed(gain), pulled, d_cov)
            add_product(-1.0, d_prior, shock, d_ma)
            add_product(1.0, ar_step, prior, shock)
            add_product(-1.0, d_prior, shock, d_ar)
        clear(spare)
        add_product(1.0, squares, weight, spare)
        add_product(0.5, weight, spare, d_cov)
        add(-0.5 * count, weight, d_cov)


def _evaluate_slice(
    start: int,
    stop: int,
    sizes: tuple[int, ...],
    parts: list[Array],
    out: Evaluation,
    source: Array,
    lengths: Array,
    exact: bool,
    tolerant: bool,
) -> None:
    """This frame holds every array whose address the kernel is given."""
    steps, m, p, _, order = sizes
    # Two stacks of powers, two of partial sums, 20 spare matrices and three series.
    matrices = 2 * (LEVELS + 1) + 2 * (steps.bit_length() + 1) + 20
    arena = np.empty(1 + matrices * (order * m) ** 2 + (3 * steps + p + order * m) * m)
    inputs = tuple(part.ctypes.data for part in parts)
    outputs = tuple(part.ctypes.data if len(part) else 0 for part in out)
    _evaluate(
        start, stop, arena.ctypes.data, sizes, inputs, outputs, source, lengths, exact, tolerant
    )


def evaluate(
    y: Array,
    source: Array,
    lengths: Array,
    ar: Array,
    ma: Array,
    cov: Array,
    mean: Array,
    *,
    exact: bool = True,
    tolerant: bool = False,
    gradient: bool = True,
    data_gradient: bool = False,
) -> Evaluation:
    """Model b's log-likelihood of the first lengths[b] rows of y[source[b]].

    With `tolerant`, an MA root may lie just outside the circle, as in `_systems.likelihood.exact`.
    """
    models, (steps, m), p, q = len(source), y.shape[1:], ar.shape[1], ma.shape[1]
    parts = [np.ascontiguousarray(part, np.float64) for part in (y, ar, ma, cov, mean)]
    out = Evaluation(
        np.empty(models),
        np.zeros((models * data_gradient, steps, m)),
        *(np.zeros((models * gradient, *part.shape[1:])) for part in parts[1:]),
    )
    order = max(p if exact else 0, q, 1)
    work = 4 * steps * m * (m + 4) * (p + q + 1) + 100 * (order * m) ** 3 + 1e4
    spread(
        _evaluate_slice,
        models,
        work,
        (steps, m, p, q, order),
        parts,
        out,
        source,
        lengths,
        exact,
        tolerant,
    )
    return out
