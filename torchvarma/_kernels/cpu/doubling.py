"""Sums over the powers of a matrix A, and their adjoints.

Each function takes the first matrix of a stack that holds A, A^2, A^4, ...
"""

import numpy as np

from torchvarma._kernels.cpu.dense import (
    Matrix,
    add,
    add_product,
    clear,
    inner,
    item,
    transposed,
    zeros,
)
from torchvarma._kernels.cpu.jit import helper, kernel
from torchvarma._kernels.cpu.native import out_of_line
from torchvarma._kernels.threads import spread

LEVELS = 54
_NEGLIGIBLE = 1e-64  # as a squared norm


@helper
def square(arena: int, first: Matrix) -> int:
    """Stack the squares behind `first`, the arena's newest matrix, until one is negligible.

    Returns its level, or -1 if A is not stable.
    """
    out_of_line()
    power = first
    for level in range(LEVELS):
        if inner(power, power) < _NEGLIGIBLE:
            return level
        power, root = zeros(arena, first.rows, first.rows), power
        add_product(1.0, root, root, power)
    return -1


@helper
def lyapunov(first: Matrix, levels: int, adjoint: bool, scratch: Matrix, total: Matrix) -> None:
    """Replace `total` by the solution of X = A X A' + total, or of X = A' X A + total."""
    out_of_line()
    for level in range(levels):
        power = item(first.address, level, first.rows, first.rows)
        power = transposed(power) if adjoint else power
        clear(scratch)
        add_product(1.0, power, total, scratch)
        add_product(1.0, scratch, transposed(power), total)


@helper
def gramian(arena: int, first: Matrix, source: Matrix, count: int, scratch: Matrix) -> Matrix:
    """The sum over t < count of (A^t)' source A^t, from the binary digits of `count`.

    It leaves on the arena, for each digit, the sum of 2^k terms and the total so far.
    """
    out_of_line()
    n, level = first.rows, np.int64(0)
    block, total = zeros(arena, n, n), zeros(arena, n, n)
    add(1.0, source, Matrix(block.address, source.rows, source.rows, n, block.right))
    while count >> level:
        power, digit = item(first.address, level, n, n), count >> level & 1
        next_block, next_total = zeros(arena, n, n), zeros(arena, n, n)
        for old, new, moves in ((block, next_block, np.int64(1)), (total, next_total, digit)):
            add(1.0, block if moves else old, new)
            if moves:
                clear(scratch)
                add_product(1.0, old, power, scratch)
                add_product(1.0, transposed(power), scratch, new)
        block, total, level = next_block, next_total, level + 1
    return total


@helper
def gramian_adjoint(
    arena: int, first: Matrix, result: Matrix, count: int, d_total: Matrix, scratch: Matrix
) -> tuple[Matrix, Matrix]:
    """The gradients for A and the source, from `d_total` (destroyed) for `gramian`'s result."""
    out_of_line()
    n, digits = first.rows, 0
    while count >> digits:
        digits += 1
    d_block, d_power, d_square = zeros(arena, n, n), zeros(arena, n, n), zeros(arena, n, n)
    for level in range(digits - 1, -1, -1):
        power = item(first.address, level, n, n)
        flipped, behind = transposed(power), 2 * (level - digits)
        d_square, d_power = d_power, d_square
        clear(d_power)
        add_product(1.0, d_square, flipped, d_power)
        add_product(1.0, flipped, d_square, d_power)
        clear(scratch)
        add_product(1.0, power, d_block, scratch)
        add_product(2.0, item(result.address, behind - 1, n, n), scratch, d_power)
        add_product(1.0, scratch, flipped, d_block)
        if count >> level & 1:
            add(1.0, d_total, d_block)
            clear(scratch)
            add_product(1.0, power, d_total, scratch)
            add_product(2.0, item(result.address, behind, n, n), scratch, d_power)
            clear(d_total)
            add_product(1.0, scratch, flipped, d_total)
    return d_power, d_block


@kernel
def _solve_batch(
    start: int, stop: int, matrices: np.ndarray, totals: np.ndarray, arena: np.ndarray
) -> None:
    out_of_line()
    n, space = matrices.shape[1], np.int64(arena.ctypes.data)
    for index in range(start, stop):
        arena[0] = 0.0
        scratch = zeros(space, n, n)
        first = zeros(space, n, n)
        add(1.0, item(np.int64(matrices.ctypes.data), index, n, n), first)
        levels = square(space, first)
        lyapunov(first, levels, n < 0, scratch, item(np.int64(totals.ctypes.data), index, n, n))
        if levels < 0:
            totals[index, 0, 0] = np.nan


def _solve_slice(start: int, stop: int, matrices: np.ndarray, totals: np.ndarray) -> None:
    _solve_batch(start, stop, matrices, totals, np.empty(1 + (LEVELS + 2) * matrices[0].size))


def solve_lyapunov(matrices: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """X = A X A' + source for each of a contiguous batch. X[0, 0] is NaN if A is not stable."""
    totals = sources.copy()
    spread(_solve_slice, len(matrices), 30 * matrices.shape[1] ** 3 + 1e3, matrices, totals)
    return totals
