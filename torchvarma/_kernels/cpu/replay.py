"""Replays a recorded program, and its adjoint, for each item of a batch."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchvarma._kernels.cpu.dense import invert, matrix, stacked
from torchvarma._kernels.cpu.jit import helper, kernel
from torchvarma._kernels.cpu.native import (
    address_of,
    index_pointer,
    integer_pointer,
    out_of_line,
    pointer,
)
from torchvarma._kernels.tape import (
    ADD,
    CHOLESKY,
    DIVIDE,
    EXP,
    INVERSE,
    MATMUL,
    MAXIMUM,
    MULTIPLY,
    NARROW,
    POWER,
    SOLVE,
    SUBTRACT,
    record,
)
from torchvarma._kernels.threads import spread
from torchvarma._systems.algebra import Program

Array = np.ndarray

_KEPT_NUMBERS = 2**14
"""Up to this many, the memories of a whole batch stay in cache, and so are worth keeping."""


@helper
def _entry(operation: int, x: float, y: float) -> tuple[float, float, float]:
    """An entrywise operation and its two partial derivatives."""
    if operation == MULTIPLY:
        return x * y, y, x
    if operation == ADD:
        return x + y, 1.0, 1.0
    if operation == SUBTRACT:
        return x - y, 1.0, -1.0
    if operation == POWER:
        if y == -1.0 or y == 1.0:
            value = 1.0 / x if y < 0 else x
        elif y == 0.5 or y == 0.25:
            value = np.sqrt(x if y == 0.5 else np.sqrt(x))
        else:
            value = math.pow(x, y)
        return value, y * value / x if x else 0.0, 0.0
    if operation == DIVIDE:
        return x / y, 1.0 / y, -x / (y * y)
    if operation == NARROW:
        return np.float64(np.float32(x)), 1.0, 0.0
    if operation == EXP:
        value = math.exp(x)
        return value, value, 0.0
    clamped = x < y if operation == MAXIMUM else x > y
    return (y, 0.0, 0.0) if clamped else (x, 1.0, 0.0)


@helper
def _fields(row: Any) -> tuple[int, int, int, int, int, int, int]:
    return row[0], row[1], row[2], row[3], row[4], row[5], row[6]


@helper
def _forward(instruction: Any, at: Any, x: Any, scratch: int) -> None:
    """Entry i of the first operand is x[at[a + i]], and of the result x[out + i]."""
    out_of_line()
    operation, out, a, b, rows, depth, columns = _fields(instruction)
    if operation == MATMUL:
        for i in range(rows):
            for j in range(columns):
                total = 0.0
                for k in range(depth):
                    total += x[at[a + i * depth + k]] * x[at[b + k * columns + j]]
                x[out + i * columns + j] = total
    elif operation == SOLVE:
        for i in range(rows):
            for j in range(columns):
                total = x[at[b + i * columns + j]]
                for k in range(i):
                    total -= x[at[a + i * rows + k]] * x[out + k * columns + j]
                x[out + i * columns + j] = total / x[at[a + i * rows + i]]
    elif operation == CHOLESKY:
        for i in range(rows):
            for j in range(i + 1):
                total = x[at[a + i * rows + j]]
                for k in range(j):
                    total -= x[out + i * rows + k] * x[out + j * rows + k]
                x[out + i * rows + j] = np.sqrt(total) if i == j else total / x[out + j * rows + j]
    elif operation == INVERSE:
        copy = pointer(scratch)
        size = rows * rows
        for i in range(size):
            copy[i] = x[at[a + i]]
            copy[size + i] = 0.0
        source = matrix(scratch, rows, rows, 1)
        invert(source, stacked(source, 1), False)
        for i in range(size):
            x[out + i] = copy[size + i]
    else:
        for i in range(rows):
            x[out + i] = _entry(operation, x[at[a + i]], x[at[b + i]])[0]


@helper
def _backward(instruction: Any, at: Any, x: Any, d: Any) -> None:
    """The loops of `_forward` in reverse; d holds the gradient for each number in x."""
    out_of_line()
    operation, out, a, b, rows, depth, columns = _fields(instruction)
    if operation == MATMUL:
        for i in range(rows):
            for j in range(columns):
                for k in range(depth):
                    left = at[a + i * depth + k]
                    right = at[b + k * columns + j]
                    d[left] += d[out + i * columns + j] * x[right]
                    d[right] += d[out + i * columns + j] * x[left]
    elif operation == SOLVE:
        for i in range(rows - 1, -1, -1):
            for j in range(columns):
                grad = d[out + i * columns + j] / x[at[a + i * rows + i]]
                d[at[b + i * columns + j]] += grad
                for k in range(i + 1):
                    d[at[a + i * rows + k]] -= grad * x[out + k * columns + j]
                    d[out + k * columns + j] -= grad * x[at[a + i * rows + k]]
    elif operation == CHOLESKY:
        for i in range(rows - 1, -1, -1):
            for j in range(i, -1, -1):
                grad = d[out + i * rows + j] / x[out + j * rows + j] * (0.5 if i == j else 1.0)
                d[at[a + i * rows + j]] += grad
                for k in range(j + 1):
                    d[out + i * rows + k] -= grad * x[out + j * rows + k]
                    d[out + j * rows + k] -= grad * x[out + i * rows + k]
    elif operation == INVERSE:
        for k in range(rows):
            for j in range(rows):
                total = 0.0
                for i in range(rows):
                    total += d[out + k * rows + i] * x[out + j * rows + i]
                for i in range(rows):
                    d[at[a + i * rows + j]] -= x[out + k * rows + i] * total
    else:
        for i in range(rows):
            _, by_x, by_y = _entry(operation, x[at[a + i]], x[at[b + i]])
            d[at[a + i]] += by_x * d[out + i]
            d[at[b + i]] += by_y * d[out + i]


@kernel
def _replay(
    start: int,
    stop: int,
    code: Array,
    operands: Array,
    output: Array,
    memory: Array,
    inputs: Array,
    results: Array,
    backward: bool,
    again: bool,
) -> None:
    """Fill `results` with each item's output. With `backward` they hold its gradient instead, and
    `inputs` are replaced by theirs. Without `again`, memory still holds the item's forward pass.

    `memory` is (items, 2, size), or has one item's room for all.
    """
    out_of_line()
    size = memory.shape[2]
    at = index_pointer(address_of(operands))
    for index in range(start, stop):
        own = address_of(memory) + 16 * size * (index if len(memory) > 1 else 0)
        spare = own + 8 * size  # for gradients, and before that as scratch
        x = pointer(own)
        d = pointer(spare)
        if again:
            for i in range(inputs.shape[1]):
                x[i] = inputs[index, i]
            for n in range(len(code)):
                _forward(integer_pointer(address_of(code) + 56 * n), at, x, spare)
        if backward:
            for i in range(size):
                d[i] = 0.0
            for i in range(len(output)):
                d[output[i]] += results[index, i]
            for n in range(len(code) - 1, -1, -1):
                _backward(integer_pointer(address_of(code) + 56 * n), at, x, d)
            for i in range(inputs.shape[1]):
                inputs[index, i] = d[i]
        else:
            for i in range(len(output)):
                results[index, i] = x[output[i]]


class Replay:
    """A program for a batch of `count` items. Fill `inputs`, which has their numbers side by side.

    A small batch's memory is kept from `forward` to `backward`. For a large one that runs the
    program again, which is cheaper than keeping each item's.
    """

    def __init__(self, program: Program, shapes: tuple[tuple[int, ...], ...], count: int) -> None:
        self._recording = record(program, shapes)
        self._output = self._recording.output.ravel()
        is_small = count == 1 or count * len(self._recording.memory) <= _KEPT_NUMBERS
        self._memory = self._new_memory(count) if is_small else None
        self._has_run = False
        self.output_size = len(self._output)
        self.inputs = np.empty((count, self._recording.input_size))

    def _new_memory(self, count: int = 1) -> Array:
        memory = np.empty((count, 2, len(self._recording.memory)))
        memory[:, 0] = self._recording.memory
        return memory

    def _run(self, start: int, stop: int, inputs: Array, results: Array, backward: bool) -> None:
        is_kept = self._memory is not None
        _replay(
            start,
            stop,
            self._recording.instructions,
            self._recording.operands,
            self._output,
            self._memory if is_kept else self._new_memory(),
            inputs,
            results,
            backward,
            not (backward and is_kept and self._has_run),
        )

    def _spread(self, inputs: Array, results: Array, backward: bool) -> None:
        work = 10 * len(self._recording.operands) * (1 + backward)
        spread(self._run, len(inputs), work, inputs, results, backward)

    def forward(self) -> Array:
        results = np.empty((len(self.inputs), len(self._output)))
        self._spread(self.inputs, results, False)
        self._has_run = True
        return results.reshape(len(results), *self._recording.output.shape)

    def backward(self, seeds: Array) -> Array:
        """The gradient for `inputs`, from that for the result."""
        gradient = self.inputs.copy()
        seeds = np.ascontiguousarray(seeds).reshape(len(seeds), len(self._output))
        self._spread(gradient, seeds, True)
        return gradient


def prepared(program: Program, inputs: Sequence[Array]) -> Replay:
    """For these inputs, whose first axis is the batch."""
    count = len(inputs[0])
    found = Replay(program, tuple([part.shape[1:] for part in inputs]), count)
    rows = [part.reshape(count, math.prod(part.shape[1:])) for part in inputs]
    np.concatenate(rows, 1, out=found.inputs)
    return found


def replay(program: Program, inputs: Sequence[Array]) -> Array:
    return prepared(program, inputs).forward()
