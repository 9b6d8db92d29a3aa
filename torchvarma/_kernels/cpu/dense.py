"""Dense linear algebra on views into memory that the caller owns."""

from typing import NamedTuple

import numpy as np

from torchvarma._kernels.cpu.jit import helper
from torchvarma._kernels.cpu.native import dgemm, out_of_line, pointer

_PLAIN, _TRANSPOSED = ord("N"), ord("T")
_BLAS_WORK = 100
"""Multiply-adds above which a call to BLAS pays."""
_BLOCK_WORK = 200_000
"""Multiply-adds in one call to BLAS: few enough to stay in cache and on the calling thread."""


class Matrix(NamedTuple):
    """Entry (i, j) is the float64 at offset i * down + j * right from the address."""

    address: int
    rows: int
    columns: int
    down: int
    right: int


@helper
def item(address: int, index: int, rows: int, columns: int) -> Matrix:
    """One matrix of a contiguous stack."""
    return Matrix(address + 8 * index * rows * columns, rows, columns, columns, 1)


@helper
def transposed(a: Matrix) -> Matrix:
    return Matrix(a.address, a.columns, a.rows, a.right, a.down)


@helper
def rows(a: Matrix, start: int, count: int) -> Matrix:
    return Matrix(a.address + 8 * start * a.down, count, a.columns, a.down, a.right)


@helper
def clear(a: Matrix) -> None:
    """Zero a contiguous matrix."""
    entries = pointer(a.address)
    for i in range(a.rows * a.columns):
        entries[i] = 0.0


@helper
def zeros(arena: int, height: int, width: int) -> Matrix:
    """A new matrix from an arena, whose first number counts the numbers handed out."""
    out_of_line()
    used = pointer(arena)
    out = item(arena + 8 * (1 + int(used[0])), np.int64(0), height, width)
    used[0] += height * width
    clear(out)
    return out


@helper
def add(scale: float, a: Matrix, out: Matrix) -> None:
    """out += scale a, over the shape of `out`."""
    out_of_line()
    source, target = pointer(a.address), pointer(out.address)
    for i in range(out.rows):
        for j in range(out.columns):
            target[i * out.down + j] += scale * source[i * a.down + j * a.right]


@helper
def add_product(scale: float, a: Matrix, b: Matrix, out: Matrix) -> None:
    """out += scale a b, over the rows of `out` and the columns of `a`."""
    out_of_line()
    height, depth, width = out.rows, a.columns, out.columns
    if height * depth * width <= _BLAS_WORK:
        left, right, target = pointer(a.address), pointer(b.address), pointer(out.address)
        for i in range(height):
            for j in range(width):
                total = 0.0
                for k in range(depth):
                    total += left[i * a.down + k * a.right] * right[k * b.down + j * b.right]
                target[i * out.down + j] += scale * total
        return
    # BLAS is column-major, so it is asked for out' += b' a'. Time is cut into blocks.
    flip_a, flip_b = a.right > 1 or a.down < depth, b.right > 1 or b.down < width
    flags = (_TRANSPOSED if flip_b else _PLAIN, _TRANSPOSED if flip_a else _PLAIN)
    lead_a, lead_b = a.right if flip_a else a.down, b.right if flip_b else b.down
    block = max(_BLOCK_WORK // (min(height, depth) * width), 512)
    for i in range(0, height, block):
        for k in range(0, depth, block):
            sizes = (width, min(block, height - i), min(block, depth - k), lead_b, lead_a, out.down)
            from_a, from_b = a.address + 8 * (i * a.down + k * a.right), b.address + 8 * k * b.down
            dgemm(flags, sizes, (from_b, from_a, out.address + 8 * i * out.down), scale)


@helper
def inner(a: Matrix, b: Matrix) -> float:
    """The sum of the entrywise products of two contiguous matrices."""
    left, right, total = pointer(a.address), pointer(b.address), 0.0
    for i in range(a.rows * a.columns):
        total += left[i] * right[i]
    return total


@helper
def add_diagonal(value: float, a: Matrix, offset: int) -> None:
    entries = pointer(a.address)
    for i in range(a.rows - offset):
        entries[i * a.down + i + offset] += value


@helper
def invert(matrix: Matrix, out: Matrix, symmetric: bool) -> float:
    """Gauss-Jordan elimination into a zeroed `out`; destroys `matrix`. Returns log|det|.

    With `symmetric` there is no pivoting, and the result is NaN unless positive definite.
    """
    out_of_line()
    a, inverse, n = pointer(matrix.address), pointer(out.address), matrix.rows
    for i in range(n):
        inverse[i * n + i] = 1.0
    log_det = 0.0
    for k in range(n):
        best = k
        for i in range(k + 1, k if symmetric else n):
            if abs(a[i * n + k]) > abs(a[best * n + k]):
                best = i
        pivot = a[best * n + k]
        if symmetric and not pivot > 0.0:
            return np.nan
        log_det += np.log(abs(pivot))
        for j in range(n):
            a[best * n + j], a[k * n + j] = a[k * n + j], a[best * n + j] / pivot
            value = inverse[best * n + j] / pivot
            inverse[best * n + j], inverse[k * n + j] = inverse[k * n + j], value
        for i in range(n):
            factor = a[i * n + k]
            for j in range(n if i != k else 0):
                a[i * n + j] -= factor * a[k * n + j]
                inverse[i * n + j] -= factor * inverse[k * n + j]
    return log_det
