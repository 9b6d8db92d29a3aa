"""Runs a program of matrix instructions for each item of a batch.

Numba takes a third of a second to compile each few lines of matrix algebra. So just the matrix
operations are compiled, once, and an algorithm is a list of them that Python writes down.
"""

import numpy as np

from torchvarma._kernels.cpu import instructions as op
from torchvarma._kernels.cpu.dense import (
    Matrix,
    add,
    add_product,
    clear,
    invert,
    lane,
    squared_norm,
    squared_norms,
    stacked,
    whole_number,
)
from torchvarma._kernels.cpu.instructions import OPERAND_SIZE
from torchvarma._kernels.cpu.jit import borrowing, helper, inlined, kernel
from torchvarma._kernels.cpu.native import address_of, integer_pointer, out_of_line, pointer
from torchvarma._kernels.cpu.recursion import recurse
from torchvarma._kernels.cpu.transfers import gather, mask, scatter
from torchvarma._systems.likelihood import ASYMMETRY
from torchvarma._systems.noise import SINGULAR

Array = np.ndarray

_NEGLIGIBLE = 1e-64
"""As a squared norm."""


@inlined
def _square(powers: Matrix, sizes: int) -> int:
    """Returns the last level. A negligible power is set to zero. So a lane is stable if its last
    power is zero, and its sums do not depend on how long the other lanes go on.

    `sizes` is the address of room for a number in each lane.
    """
    level = 0
    while level < op.LEVELS:
        power = stacked(powers, level)
        squared_norms(power, sizes)
        running = False
        for k in range(power.lanes):
            size = pointer(sizes)[k]
            running |= _NEGLIGIBLE <= size < np.inf
            if 0 < size < _NEGLIGIBLE:
                clear(lane(power, k))
        if not running:
            break
        level += 1
        add_product(1.0, power, power, stacked(powers, level), True)
    return level


@inlined
def _summarise(powers: Matrix, last: int, counts: Matrix, growth: float, out: Matrix) -> None:
    summary = pointer(out.address)
    longest = 0
    for k in range(out.lanes):
        longest = max(longest, min(whole_number(counts, 0, k), 1 << last))
    for k in range(out.lanes):
        count = min(max(whole_number(counts, 0, k), 0), longest)
        own_digits = digits = 0
        while longest >> digits:
            summary[(op.FIRST_DIGIT + digits) * out.down + k] = count >> digits & 1
            own_digits += count >> digits > 0
            digits += 1
        vanishes = squared_norm(lane(stacked(powers, last), k)) == 0
        is_bounded = squared_norm(lane(stacked(powers, min(own_digits, last)), k)) < growth
        summary[op.FAULT * out.down + k] = 0.0 if vanishes or is_bounded else np.nan
        summary[op.LAST_LEVEL * out.down + k] = last
        summary[op.REACH * out.down + k] = longest
        summary[op.DIGIT_COUNT * out.down + k] = digits


@inlined
def _check_covariance(cov: Matrix, inverse: Matrix, out: Matrix) -> None:
    """It must be symmetric, and positive definite by more than rounding."""
    step = cov.down + cov.right
    for k in range(cov.lanes):
        c = pointer(cov.address + 8 * k)
        for i in range(cov.rows):
            for j in range(i + 1):
                skew = c[i * cov.down + j * cov.right] - c[j * cov.down + i * cov.right]
                inflation = c[i * step] * pointer(inverse.address)[i * step + k]
                if skew * skew > ASYMMETRY**2 * c[i * step] * c[j * step] or inflation >= SINGULAR:
                    pointer(out.address)[k] = np.nan


@helper
def _locate(address: int, bases: int, count: int, tile: int, limit: int) -> Matrix:
    """The `Operand` that is written at this address."""
    x = integer_pointer(address)
    a = op.Operand(x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7], x[8], x[9])
    start = integer_pointer(bases)[a.buffer] + 8 * (a.offset + count * a.by_loop + tile * a.by_tile)
    height = min(a.rows, limit) if a.limited else a.rows
    return Matrix(start, height, a.columns, a.down, a.right, a.lanes)


@inlined
def _execute(code: Array, scales: Array, start: int, stop: int, bases: int, tile: int) -> None:
    count = left = direction = limit = 0
    place = start
    while place < stop:
        operands = address_of(code) + 8 * (place * code.shape[1] + 2)
        a = _locate(operands, bases, count, tile, limit)
        b = _locate(operands + 8 * OPERAND_SIZE, bases, count, tile, limit)
        out = _locate(operands + 16 * OPERAND_SIZE, bases, count, tile, limit)
        operation = code[place, 0]
        jump = code[place, 1]
        scale = scales[place]
        place += 1
        if operation == op.MULTIPLY or operation == op.SET_PRODUCT:
            add_product(scale, a, b, out, operation == op.SET_PRODUCT)
        elif operation == op.CLEAR:
            clear(out)
        elif operation == op.ADD or operation == op.SET:
            add(scale, a, out, operation == op.SET)
        elif operation == op.NEXT:
            count += direction
            left -= 1
            place = jump if left else place
        elif operation == op.LOOP:
            left = whole_number(a, 0, 0)
            direction = int(scale)
            count = 0 if direction > 0 else left - 1
            place = place if left else jump
        elif operation == op.WHEN:
            holds = False
            for k in range(max(a.lanes, b.lanes)):
                holds |= whole_number(a, 0, k) < whole_number(b, 0, k)
            place = place if holds else jump
        elif operation == op.LIMIT:
            limit = max(whole_number(a, 0, 0), int(scale))
        elif operation == op.RECURSE or operation == op.RECURSE_BACKWARD:
            recurse(out, a, scale, operation == op.RECURSE_BACKWARD, b.rows)
        elif operation == op.INVERT:
            clear(out)
            for k in range(out.lanes):
                pointer(b.address)[k] += invert(lane(a, k), lane(out, k), scale != 0)
        elif operation == op.SQUARE:
            _summarise(a, _square(a, out.address), b, scale, out)
        elif operation == op.CHECK_COVARIANCE:
            _check_covariance(a, b, out)
        elif operation == op.MASK:
            mask(b, out)
        elif operation == op.GATHER:
            gather(a, b, out)
        else:
            scatter(a, b, out)


@borrowing
@kernel
def run(
    start: int,
    stop: int,
    code: Array,
    scales: Array,
    stages: Array,
    space: Array,
    scratch: Array,
    constants: Array,
    inputs: tuple[Array, ...],
) -> None:
    """Run the stages for the items from `start` to `stop`.

    A row of `stages` has the start and stop of its instructions, and of its tiles. Buffers 0 to 2
    are the three arrays, and the others are `inputs`. Each of those has a row for each item, or one
    row for all. The first two begin at a cache line, so they need 8 numbers to spare.
    """
    out_of_line()
    bases = (address_of(scratch) + 63) // 64 * 64
    integer_pointer(bases)[0] = (address_of(space) + 63) // 64 * 64
    integer_pointer(bases)[1] = bases + 8 * op.MOST_BUFFERS
    integer_pointer(bases)[2] = address_of(constants)
    for item in range(start, stop):
        for number in range(len(inputs)):
            array = inputs[number]
            row = item if len(array) > 1 else 0
            integer_pointer(bases)[3 + number] = address_of(array) + 8 * row * array.shape[1]
        for stage in range(len(stages)):
            for tile in range(stages[stage, 2], stages[stage, 3]):
                _execute(code, scales, stages[stage, 0], stages[stage, 1], bases, tile)
