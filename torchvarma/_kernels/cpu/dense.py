"""Dense linear algebra on views into memory that the caller owns.

A matrix has one lane, or `WIDTH` of them. With many, each entry is a vector of numbers side by
side, and one call does the work of `WIDTH` independent problems in the vector units.
"""

from typing import NamedTuple

import numpy as np

from torchvarma._kernels.cpu.jit import helper, inlined
from torchvarma._kernels.cpu.lanes import filled, load_at, store_at
from torchvarma._kernels.cpu.native import dgemm, out_of_line, pointer

_PLAIN = ord("N")
_TRANSPOSED = ord("T")
_BLAS_WORK = 100
"""Multiply-adds above which a call to BLAS pays."""
_BLOCK_WORK = 200_000
"""Multiply-adds in one call to BLAS: few enough to stay in cache and on the calling thread."""
_BLOCK_DEPTH = 24
"""Terms of a sum over time that are taken at once, so that their lanes stay in the first cache."""


class Matrix(NamedTuple):
    """Lane k of entry (i, j) is the float64 at offset i * down + j * right + k from the address."""

    address: int
    rows: int
    columns: int
    down: int
    right: int
    lanes: int


@helper
def matrix(address: int, rows: int, columns: int, lanes: int) -> Matrix:
    """A contiguous one."""
    return Matrix(address, rows, columns, columns * lanes, lanes, lanes)


@helper
def stacked(first: Matrix, index: int) -> Matrix:
    """One of a stack of contiguous matrices."""
    address = first.address + 8 * index * first.rows * first.down
    return Matrix(address, first.rows, first.columns, first.down, first.right, first.lanes)


@helper
def rows(a: Matrix, start: int, count: int) -> Matrix:
    return Matrix(a.address + 8 * start * a.down, count, a.columns, a.down, a.right, a.lanes)


@helper
def lane(a: Matrix, index: int) -> Matrix:
    """A matrix with one lane is the same in all."""
    return Matrix(a.address + 8 * min(index, a.lanes - 1), a.rows, a.columns, a.down, a.right, 1)


@helper
def whole_number(column: Matrix, row: int, index: int) -> int:
    """The count that one lane of one row holds, as an integer."""
    return int(pointer(column.address)[row * column.down + min(index, column.lanes - 1)])


@helper
def clear(a: Matrix) -> None:
    out_of_line()
    entries = pointer(a.address)
    if a.right == a.lanes and a.down == a.columns * a.lanes:
        for i in range(a.rows * a.down):
            entries[i] = 0.0
    else:
        for i in range(a.rows):
            for j in range(a.columns):
                for k in range(a.lanes):
                    entries[i * a.down + j * a.right + k] = 0.0


@helper
def add(scale: float, a: Matrix, out: Matrix, afresh: bool) -> None:
    """out += scale a, over the shape of `out`. Many lanes sum into one, and one goes to many.

    With `afresh`, `out` counts as zero, whatever it holds.
    """
    out_of_line()
    if a.lanes > 1 and out.lanes > 1:
        for i in range(out.rows):
            for j in range(out.columns):
                entry = scale * load_at(a.address, i * a.down + j * a.right)
                place = i * out.down + j * out.right
                if not afresh:
                    entry = entry + load_at(out.address, place)
                store_at(out.address, place, entry)
        return
    if afresh:
        clear(out)
    for k in range(max(a.lanes, out.lanes)):
        source = pointer(lane(a, k).address)
        target = pointer(lane(out, k).address)
        for i in range(out.rows):
            for j in range(out.columns):
                target[i * out.down + j * out.right] += scale * source[i * a.down + j * a.right]


@inlined
def _multiply_lanes(scale: float, a: Matrix, b: Matrix, out: Matrix, afresh: bool) -> None:
    """In blocks of two by two, which share their loads. An odd edge is computed twice."""
    zero = filled(load_at(a.address, 0), 0.0)
    for first in range(0, a.columns, _BLOCK_DEPTH):
        for top in range(0, out.rows, 2):
            bottom = min(top + 1, out.rows - 1)
            for left in range(0, out.columns, 2):
                right = min(left + 1, out.columns - 1)
                place = top * out.down + left * out.right
                below = (bottom - top) * out.down
                beside = (right - left) * out.right
                top_left = top_right = bottom_left = bottom_right = zero
                for k in range(first, min(first + _BLOCK_DEPTH, a.columns)):
                    a_top = load_at(a.address, top * a.down + k * a.right)
                    a_bottom = load_at(a.address, bottom * a.down + k * a.right)
                    b_left = load_at(b.address, k * b.down + left * b.right)
                    b_right = load_at(b.address, k * b.down + right * b.right)
                    top_left = top_left + a_top * b_left
                    top_right = top_right + a_top * b_right
                    bottom_left = bottom_left + a_bottom * b_left
                    bottom_right = bottom_right + a_bottom * b_right
                top_left = scale * top_left
                top_right = scale * top_right
                bottom_left = scale * bottom_left
                bottom_right = scale * bottom_right
                if first or not afresh:
                    top_left = top_left + load_at(out.address, place)
                    top_right = top_right + load_at(out.address, place + beside)
                    bottom_left = bottom_left + load_at(out.address, place + below)
                    bottom_right = bottom_right + load_at(out.address, place + below + beside)
                store_at(out.address, place, top_left)
                store_at(out.address, place + beside, top_right)
                store_at(out.address, place + below, bottom_left)
                store_at(out.address, place + below + beside, bottom_right)


@inlined
def _multiply_numbers(scale: float, a: Matrix, b: Matrix, out: Matrix) -> None:
    left = pointer(a.address)
    right = pointer(b.address)
    target = pointer(out.address)
    for i in range(out.rows):
        for j in range(out.columns):
            total = 0.0
            for k in range(a.columns):
                total += left[i * a.down + k * a.right] * right[k * b.down + j * b.right]
            target[i * out.down + j * out.right] += scale * total


@inlined
def _multiply_by_blas(scale: float, a: Matrix, b: Matrix, out: Matrix) -> None:
    """BLAS is column-major, so it is asked for out' += b' a'. Time is cut into blocks."""
    depth = a.columns
    flip_a = a.right > 1 or a.down < depth
    flip_b = b.right > 1 or b.down < out.columns
    flags = (_TRANSPOSED if flip_b else _PLAIN, _TRANSPOSED if flip_a else _PLAIN)
    lead_a = a.right if flip_a else a.down
    lead_b = b.right if flip_b else b.down
    block = max(_BLOCK_WORK // (min(out.rows, depth) * out.columns), 512)
    for i in range(0, out.rows, block):
        for k in range(0, depth, block):
            height = min(block, out.rows - i)
            sizes = (out.columns, height, min(block, depth - k), lead_b, lead_a, out.down)
            from_a = a.address + 8 * (i * a.down + k * a.right)
            from_b = b.address + 8 * k * b.down
            dgemm(flags, sizes, (from_b, from_a, out.address + 8 * i * out.down), scale)


@helper
def add_product(scale: float, a: Matrix, b: Matrix, out: Matrix, afresh: bool) -> None:
    """out += scale a b, over the rows of `out` and the columns of `a`. All have the same lanes.

    With `afresh`, `out` counts as zero, whatever it holds.
    """
    out_of_line()
    is_dense = out.right == 1 and min(a.down, a.right) == 1 and min(b.down, b.right) == 1
    if out.lanes > 1:
        _multiply_lanes(scale, a, b, out, afresh)
        return
    if afresh:
        clear(out)
    if is_dense and out.rows * a.columns * out.columns > _BLAS_WORK:
        _multiply_by_blas(scale, a, b, out)
    else:
        _multiply_numbers(scale, a, b, out)


@helper
def squared_norm(a: Matrix) -> float:
    """Of one lane of a contiguous matrix."""
    entries = pointer(a.address)
    total = 0.0
    for i in range(a.rows * a.columns):
        total += entries[i * a.right] * entries[i * a.right]
    return total


@inlined
def squared_norms(a: Matrix, out: int) -> None:
    """Write that of each lane of a contiguous matrix, from this address on."""
    if a.lanes == 1:
        pointer(out)[0] = squared_norm(a)
        return
    total = filled(load_at(a.address, 0), 0.0)
    for i in range(a.rows * a.columns):
        entry = load_at(a.address, i * a.lanes)
        total = total + entry * entry
    store_at(out, 0, total)


@helper
def invert(source: Matrix, out: Matrix, symmetric: bool) -> float:
    """Gauss-Jordan elimination of one lane into a zeroed `out`. Returns log|det|.

    It destroys `source`, whose strides must be those of `out`. With `symmetric` there is no
    pivoting, and the result is NaN unless the matrix is positive definite.
    """
    out_of_line()
    a = pointer(source.address)
    inverse = pointer(out.address)
    down = source.down
    right = source.right
    for i in range(out.rows):
        inverse[i * (down + right)] = 1.0
    log_det = 0.0
    for k in range(source.rows):
        best = k
        for i in range(k + 1, k if symmetric else source.rows):
            if abs(a[i * down + k * right]) > abs(a[best * down + k * right]):
                best = i
        pivot = a[best * down + k * right]
        log_det += np.log(pivot if symmetric else abs(pivot))
        for j in range(source.rows):
            own = k * down + j * right
            other = best * down + j * right
            a[other], a[own] = a[own], a[other] / pivot
            inverse[other], inverse[own] = inverse[own], inverse[other] / pivot
        for i in range(source.rows):
            factor = a[i * down + k * right]
            for j in range(source.rows if i != k else 0):
                a[i * down + j * right] -= factor * a[k * down + j * right]
                inverse[i * down + j * right] -= factor * inverse[k * down + j * right]
    return log_det
