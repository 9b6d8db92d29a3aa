"""Records a program of `algebra` as a list of instructions for the CPU kernel.

A symbol is an array of addresses into one flat memory. Transposing, slicing, joining and
broadcasting rearrange addresses, so they cost nothing when the tape is replayed.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from torchvarma._systems.algebra import Program

MATMUL, CHOLESKY, SOLVE, INVERSE = range(4)
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MAXIMUM, MINIMUM, EXP, NARROW = range(4, 13)


class Recording(NamedTuple):
    instructions: np.ndarray
    """Rows of (operation, result address, start of a, start of b, rows, depth, columns)."""
    operands: np.ndarray
    """The addresses of the instructions' operands, back to back."""
    memory: np.ndarray
    """The initial memory: the inputs' places, then constants and results."""
    output: np.ndarray
    input_size: int


class Symbol:
    """The part of the tensor interface that programs use."""

    def __init__(self, tape: "Tape", addresses: np.ndarray) -> None:
        self.tape = tape
        self.addresses = addresses
        self.shape = addresses.shape

    @property
    def mT(self) -> "Symbol":
        return self.transpose(-2, -1)

    def transpose(self, first: int, second: int) -> "Symbol":
        return Symbol(self.tape, self.addresses.swapaxes(first, second))

    def squeeze(self, axis: int) -> "Symbol":
        return Symbol(self.tape, self.addresses.squeeze(axis))

    def __getitem__(self, index: Any) -> "Symbol":
        return Symbol(self.tape, self.addresses[index])

    def flip(self, *axes: int) -> "Symbol":
        return Symbol(self.tape, np.flip(self.addresses, axes))

    def unbind(self, axis: int) -> list["Symbol"]:
        return [Symbol(self.tape, part) for part in np.moveaxis(self.addresses, axis, 0)]

    def tril(self, diagonal: int) -> "Symbol":
        keep = np.tri(self.shape[-2], self.shape[-1], diagonal, dtype=bool)
        return Symbol(self.tape, np.where(keep, self.addresses, self.tape.constant(0.0).addresses))

    def clamp(self, min: float, max: float | None = None) -> "Symbol":
        raised = self.tape.entrywise(MAXIMUM, self, min)
        return raised if max is None else self.tape.entrywise(MINIMUM, raised, max)

    def exp(self) -> "Symbol":
        return self.tape.entrywise(EXP, self, 0.0)

    def reshape(self, *shape: int) -> "Symbol":
        return Symbol(self.tape, self.addresses.reshape(shape))

    def diagonal(self, offset: int, first: int, second: int) -> "Symbol":
        return Symbol(self.tape, self.addresses.diagonal(offset, first, second))

    def sum(self, axis: int) -> "Symbol":
        zero = self.tape.zeros(*np.delete(self.shape, axis))
        return sum(self.unbind(axis), zero)

    def __neg__(self) -> "Symbol":
        return self * -1.0

    def __truediv__(self, other: "Symbol") -> "Symbol":
        return self.tape.entrywise(DIVIDE, self, other)

    def __add__(self, other: "Symbol | float") -> "Symbol":
        return self.tape.entrywise(ADD, self, other)

    def __sub__(self, other: "Symbol | float") -> "Symbol":
        return self.tape.entrywise(SUBTRACT, self, other)

    def __rsub__(self, other: float) -> "Symbol":
        return self.tape.constant(other) - self

    def __mul__(self, other: "Symbol | float") -> "Symbol":
        return self.tape.entrywise(MULTIPLY, self, other)

    def __pow__(self, constant: "Symbol | float") -> "Symbol":
        return self.tape.entrywise(POWER, self, constant)

    def __matmul__(self, other: "Symbol") -> "Symbol":
        return self.tape.matrixwise(MATMUL, self, other)


class Tape:
    """An `Algebra` that records."""

    largest = float(np.finfo(np.float64).max)
    epsilon = float(np.finfo(np.float64).eps)

    def __init__(self) -> None:
        self._instructions: list[tuple[int, ...]] = []
        self._operands: list[np.ndarray] = []
        self._memory: list[np.ndarray] = []
        self._used = self._listed = 0

    def constant(self, values: Any) -> Symbol:
        values = np.asarray(values, np.float64)
        self._memory.append(values.ravel())
        self._used += values.size
        return Symbol(self, np.arange(self._used - values.size, self._used).reshape(values.shape))

    def _emit(self, operation: int, a: np.ndarray, b: np.ndarray, sizes: Sequence[int]) -> Symbol:
        rows, _, columns = sizes
        self._instructions.append(
            (operation, self._used, self._listed, self._listed + a.size, *sizes)
        )
        self._operands += [a.ravel(), b.ravel()]
        self._listed += a.size + b.size
        return self.constant(np.zeros((rows, columns)))

    def entrywise(self, operation: int, left: Symbol, right: Symbol | float) -> Symbol:
        right = right if isinstance(right, Symbol) else self.constant(right)
        a, b = np.broadcast_arrays(left.addresses, right.addresses)
        return Symbol(self, self._emit(operation, a, b, (a.size, 1, 1)).addresses.reshape(a.shape))

    def matrixwise(self, operation: int, left: Symbol, right: Symbol) -> Symbol:
        batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        a, b = (np.broadcast_to(x.addresses, batch + x.shape[-2:]) for x in (left, right))
        sizes = (*a.shape[-2:], b.shape[-1])
        parts = [self._emit(operation, a[i], b[i], sizes).addresses for i in np.ndindex(batch)]
        return Symbol(self, np.array(parts, np.int64).reshape(*batch, sizes[0], sizes[2]))

    def eye(self, rows: int) -> Symbol:
        return self.constant(np.eye(rows))

    def zeros(self, *shape: int) -> Symbol:
        return self.constant(np.zeros(shape))

    def arange(self, start: int, stop: int) -> Symbol:
        return self.constant(np.arange(start, stop))

    def diagonal_matrix(self, entries: Symbol) -> Symbol:
        on_diagonal = np.eye(entries.shape[-1], dtype=bool)
        zero = self.constant(0.0).addresses
        return Symbol(self, np.where(on_diagonal, entries.addresses[..., None], zero))

    def join(self, blocks: Sequence[Symbol]) -> Symbol:
        batch = np.broadcast_shapes(*(block.shape[:-2] for block in blocks))
        parts = [np.broadcast_to(block.addresses, batch + block.shape[-2:]) for block in blocks]
        return Symbol(self, np.concatenate(parts, -1))

    def concatenate(self, parts: Sequence[Symbol], axis: int) -> Symbol:
        return Symbol(self, np.concatenate([part.addresses for part in parts], axis))

    def narrowed(self, x: Symbol) -> Symbol:
        return self.entrywise(NARROW, x, 0.0)

    def stack(self, matrices: Sequence[Symbol]) -> Symbol:
        return Symbol(self, np.stack([matrix.addresses for matrix in matrices], -3))

    def sum_of_squares(self, x: Symbol) -> Symbol:
        row = Symbol(self, x.addresses.reshape(*x.shape[:-2], 1, -1))
        return row @ row.mT

    def bounded(self, x: Symbol, largest: float) -> Symbol:
        return x.clamp(-largest, largest)

    def at_least(self, x: Symbol, least: float) -> Symbol:
        return x.clamp(least)

    def cholesky(self, x: Symbol) -> Symbol:
        return self.matrixwise(CHOLESKY, x, x)

    def solve_lower(self, factor: Symbol, x: Symbol) -> Symbol:
        return self.matrixwise(SOLVE, factor, x)

    def divide_by_lower(self, x: Symbol, factor: Symbol) -> Symbol:
        """Reversing the rows and columns of an upper triangle makes it a lower one."""
        return self.solve_lower(factor.mT.flip(-2, -1), x.mT.flip(-2)).flip(-2).mT

    def inverse(self, x: Symbol) -> Symbol:
        return self.matrixwise(INVERSE, x, x)

    def finish(self, output: Symbol, input_size: int) -> Recording:
        return Recording(
            np.array(self._instructions, np.int64).reshape(-1, 7),
            np.concatenate([np.empty(0), *self._operands]).astype(np.uint32),
            np.concatenate(self._memory),
            np.ascontiguousarray(output.addresses, np.uint32),
            input_size,
        )


@lru_cache(maxsize=256)
def record(program: Program, shapes: tuple[tuple[int, ...], ...]) -> Recording:
    """Record a hashable program for inputs of these shapes."""
    tape = Tape()
    inputs = [tape.constant(np.zeros(shape)) for shape in shapes]
    return tape.finish(program(tape, *inputs), sum(each.addresses.size for each in inputs))
