"""Sums over the powers of a matrix A, and their adjoints, as programs for `machine`."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchvarma._kernels.cpu import instructions as op
from torchvarma._kernels.cpu.assembler import Assembler, Count, Program, View


class Powers(NamedTuple):
    """The stack A, A^2, A^4, ..., and what `SQUARE` says of it."""

    first: View
    summary: View

    @classmethod
    def reserve(cls, code: Assembler, size: int, lanes: int, *, lasting: bool = False) -> "Powers":
        return cls(
            code.empty(size, size, lanes, count=op.LEVELS + 1, lasting=lasting),
            code.empty(op.FIRST_DIGIT + op.LEVELS + 1, 1, lanes, lasting=lasting),
        )

    def fill(self, counts: View, growth: float = 0.0) -> None:
        """A matrix that is not stable passes if |A^counts|^2 is about `growth` or less."""
        self.first.code.emit(op.SQUARE, self.first, counts, self.summary, growth)

    def __getitem__(self, level: int | Count) -> View:  # type: ignore[override]
        return self.first.stacked(level)

    def fact(self, row: int) -> View:
        return self.summary[row : row + 1]

    def digit(self, level: Count) -> View:
        return self.fact(op.FIRST_DIGIT).stacked(level)

    def spare(self, count: int = 1) -> View:
        """Room for a matrix like A, or a stack of them."""
        size = len(self.first)
        return self.first.code.empty(size, size, self.first.operand.lanes, count=count)


def lyapunov(powers: Powers, total: View, *, adjoint: bool = False) -> None:
    """Replace `total` by the solution of X = A X A' + total, or of X = A' X A + total."""
    half = powers.spare()
    with total.code.loop(powers.fact(op.LAST_LEVEL)) as level:
        power = powers[level].T if adjoint else powers[level]
        half[:] = power @ total
        total += half @ power.T


def raise_to(powers: Powers, exponent: int, out: View) -> None:
    """out = A^exponent."""
    code = out.code
    product = powers.spare()
    out[:] = 0
    out.diagonal()[:] += 1
    for level in range(exponent.bit_length()):
        if exponent >> level & 1:
            product[:] = 0
            with code.when_less(code.constant([level]), powers.fact(op.LAST_LEVEL)):
                product += out @ powers[level]
            out[:] = product


class Gramian(NamedTuple):
    total: View
    blocks: View
    """For the adjoint: the stack of each level's `block`,"""
    moved: View
    """and of its `total`, in the lanes whose digit is 1."""


def gramian(powers: Powers, source: View, most_digits: int) -> Gramian:
    """The sum of (A^t)' source A^t, for t under the count that `powers` was filled for.

    With B = A^(2^k), `block` sums 2^k terms, and `total` the terms of the count's lower digits:

        total <- block + B' total B  if digit k is 1,      block <- block + B' block B.
    """
    code = source.code
    found = Gramian(powers.spare(), powers.spare(most_digits + 1), powers.spare(most_digits))
    total = found.total
    half = powers.spare()
    total[:] = 0
    found.blocks[:] = 0
    found.blocks[: len(source), : len(source)] += source
    with code.loop(powers.fact(op.DIGIT_COUNT)) as level:
        power = powers[level]
        digit = powers.digit(level)
        block = found.blocks.stacked(level)
        with code.when_less(code.constant([0]), digit):
            moved = found.moved.stacked(level)
            moved.flat[:] = digit @ total.flat
            total -= moved
            total.flat[:] += digit @ block.flat
            half[:] = moved @ power
            total += power.T @ half
        doubled = found.blocks.stacked(Count(1))
        doubled[:] = block
        half[:] = block @ power
        doubled += power.T @ half
    return found


def gramian_adjoint(powers: Powers, found: Gramian, d_total: View) -> tuple[View, View]:
    """The gradients for A and the source, from that for the total, which is destroyed.

    For symmetric X and D, the term B' X B with gradient D gives 2 X B D for B, and B D B' for X.
    """
    code = d_total.code
    d_block, d_power, d_square, d_moved, half = (powers.spare() for _ in range(5))
    d_block[:] = 0
    d_power[:] = 0
    with code.loop(powers.fact(op.DIGIT_COUNT), backward=True) as level:
        power = powers[level]
        digit = powers.digit(level)
        d_square[:] = d_power
        d_power[:] = d_square @ power.T
        d_power += power.T @ d_square
        half[:] = power @ d_block
        d_power += 2 * found.blocks.stacked(level) @ half
        d_block += half @ power.T
        with code.when_less(code.constant([0]), digit):
            d_moved.flat[:] = digit @ d_total.flat
            d_total -= d_moved
            d_block += d_moved
            half[:] = power @ d_moved
            d_power += 2 * found.moved.stacked(level) @ half
            d_total += half @ power.T
    return d_power, d_block


@lru_cache(maxsize=64)
def _lyapunov_program(size: int) -> Program:
    code = Assembler()
    with code.stage():
        total = code.input(1, size, size, 1)
        powers = Powers.reserve(code, size, 1)
        powers.first[:] = code.input(0, size, size, 1)
        powers.fill(code.constant([1]))
        lyapunov(powers, total)
        total[:1, :1] += powers.fact(op.FAULT)
    return code.finish(30 * size**3 + 1e3)


def solve_lyapunov(matrices: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """X = A X A' + source for each of a contiguous batch. X[0, 0] is NaN if A is not stable."""
    totals = sources.copy()
    count, size, _ = matrices.shape
    _lyapunov_program(size).run(count, [matrices.reshape(count, -1), totals.reshape(count, -1)])
    return totals
