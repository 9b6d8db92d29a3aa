"""The instruction set of `machine`. `assembler` writes programs in it.

An instruction is a row of integers: the operation, a place to jump to, and three operands a, b and
out. It also has one real number, its scale.
"""

from typing import NamedTuple

CLEAR = 0
ADD = 1
"""out += scale a."""
MULTIPLY = 2
"""out += scale a b."""
RECURSE = 3
"""out[t] += scale sum_j a[j] out[t-1-j]."""
RECURSE_BACKWARD = 4
"""Its adjoint. The last `b.rows` rows of `out` are given."""
INVERT = 5
"""out = a^-1 and b += log|det a|, destroying a. With a scale, a must be positive definite."""
SQUARE = 6
"""Fill the stack that begins with `a` by repeated squaring. `out` gets a summary for b rows."""
CHECK_COVARIANCE = 7
"""Put NaN in `out` unless a, whose inverse is b, is a proper covariance."""
GATHER = 8
"""Copy rows of the series `a` into `out`, which is a stretch with the `Places` b in each lane.

Rows outside the series get any numbers, until `MASK`."""
SCATTER = 9
"""The adjoint of that, from `out` into `a`."""
MASK = 10
"""Zero the rows of such a stretch that are outside its series."""
LOOP = 11
"""Run what lies before the jump `a` times, counting up or, with a negative scale, down."""
NEXT = 12
WHEN = 13
"""Jump, unless a < b in some lane."""
LIMIT = 14
"""Cut the operands that ask for it to `a` rows, and no fewer than the scale."""
SET = 15
"""out = scale a."""
SET_PRODUCT = 16
"""out = scale a b."""

LAST_LEVEL = 0
"""Row of `SQUARE`'s summary: the level at which the stack ends. Later powers count as zero."""
FAULT = 1
"""Zero, or NaN if the powers do not vanish and are not within the scale after b rows."""
REACH = 2
"""The rows after which the powers have vanished, or b has ended, in every lane."""
DIGIT_COUNT = 3
FIRST_DIGIT = 4
"""From this row on, the binary digits of the lesser of b and the reach."""

LEVELS = 54
"""The most squarings."""

ORIGIN = 0
"""Row of `Places`: the row of the buffer at which a lane's series begins."""
LENGTH = 1
"""Its number of rows."""
FIRST_ROW = 2
"""The row of the series at which the stretch begins. It may be negative."""
SPARE = 3
"""Room for `GATHER` to work in."""


class Operand(NamedTuple):
    """A `dense.Matrix` within one of the program's buffers. Strides count float64 numbers."""

    buffer: int = 0
    offset: int = 0
    rows: int = 0
    columns: int = 0
    down: int = 0
    right: int = 0
    lanes: int = 1
    by_loop: int = 0
    """How far it moves for each count of the loop."""
    by_tile: int = 0
    limited: int = 0
    """Whether `LIMIT` applies to its rows."""


OPERAND_SIZE = len(Operand._fields)
MOST_BUFFERS = 16
INPUTS = 7
"""Buffers besides the first three. With a fixed number, the machine is compiled once."""
