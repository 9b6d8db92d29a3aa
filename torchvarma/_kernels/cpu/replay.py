"""Replays a recorded program, and its adjoint, for each item of a batch."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchvarma._kernels.cpu.dense import invert, matrix, stacked
from torchvarma._kernels.cpu.jit import helper, kernel
from torchvarma._kernels.cpu.native import index_pointer, out_of_line, pointer
from torchvarma._kernels.tape import (
    ADD,
    CHOLESKY,
    EXP,
    INVERSE,
    MATMUL,
    MAXIMUM,
    MULTIPLY,
    POWER,
    SOLVE,
    SUBTRACT,
    Recording,
    record,
)
from torchvarma._kernels.threads import spread
from torchvarma._systems.algebra import Program

Array = np.ndarray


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
        value = 1.0 / x if y == -1.0 else np.sqrt(x) if y == 0.5 else math.pow(x, y)
        return value, y * value / x if x else 0.0, 0.0
    if operation == EXP:
        value = math.exp(x)
        return value, value, 0.0
    clamped = x < y if operation == MAXIMUM else x > y
    return (y, 0.0, 0.0) if clamped else (x, 1.0, 0.0)


@helper
def _forward(instruction: tuple[int, ...], at: Any, x: Any, scratch: int) -> None:
    """Entry i of the first operand is x[at[a + i]], and of the result x[out + i]."""
    out_of_line()
    operation, out, a, b, rows, depth, columns = instruction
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
        copy, size = pointer(scratch), rows * rows
        for i in range(size):
            copy[i], copy[size + i] = x[at[a + i]], 0.0
        source = matrix(scratch, rows, rows, 1)
        invert(source, stacked(source, 1), False)
        for i in range(size):
            x[out + i] = copy[size + i]
    else:
        for i in range(rows):
            x[out + i] = _entry(operation, x[at[a + i]], x[at[b + i]])[0]


@helper
def _backward(instruction: tuple[int, ...], at: Any, x: Any, d: Any) -> None:
    """The loops of `_forward` in reverse; d holds the gradient for each number in x."""
    out_of_line()
    operation, out, a, b, rows, depth, columns = instruction
    if operation == MATMUL:
        for i in range(rows):
            for j in range(columns):
                for k in range(depth):
                    left, right = at[a + i * depth + k], at[b + k * columns + j]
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
    addresses: tuple[int, int],
    size: int,
    inputs: Array,
    cotangents: Array,
    results: Array,
) -> None:
    """Fill `results` with each item's output or, given cotangents, its input gradients."""
    out_of_line()
    x, d, count = pointer(addresses[0]), pointer(addresses[1]), len(code)
    at = index_pointer(operands.ctypes.data)
    for index in range(start, stop):
        for i in range(inputs.shape[1]):
            x[i] = inputs[index, i]
        for n in range(count):
            c = code[n]
            _forward((c[0], c[1], c[2], c[3], c[4], c[5], c[6]), at, x, addresses[1])
        for i in range(0 if cotangents.shape[1] else len(output)):
            results[index, 0, i] = x[output[i]]
        for which in range(cotangents.shape[1]):
            for i in range(size):
                d[i] = 0.0
            for i in range(len(output)):
                d[output[i]] += cotangents[index, which, i]
            for n in range(count - 1, -1, -1):
                c = code[n]
                _backward((c[0], c[1], c[2], c[3], c[4], c[5], c[6]), at, x, d)
            for i in range(inputs.shape[1]):
                results[index, which, i] = d[i]


def _replay_slice(
    start: int, stop: int, recording: Recording, inputs: Array, seeds: Array, results: Array
) -> None:
    memory = recording.memory.copy()
    spare = np.empty(len(memory))  # for gradients, and as scratch before those are needed
    addresses = (memory.ctypes.data, spare.ctypes.data)
    tape = (recording.instructions, recording.operands, recording.output.ravel())
    _replay(start, stop, *tape, addresses, len(memory), inputs, seeds, results)


def replay(program: Program, inputs: Sequence[Array], cotangents: Array | None = None) -> Array:
    """Run `program` on each item of the inputs, whose first axis is the batch.

    Given cotangents (batch, k, output size), returns their pullbacks (batch, k, total input size).
    The adjoint runs the program again, which is cheaper than keeping each item's memory.
    """
    recording = record(program, tuple(part.shape[1:] for part in inputs))
    count, output = len(inputs[0]), recording.output
    flat = np.concatenate([x.reshape(count, math.prod(x.shape[1:])) for x in inputs], 1)
    if cotangents is None:
        seeds, results = np.empty((count, 0, 0)), np.empty((count, 1, output.size))
    else:
        seeds = np.ascontiguousarray(cotangents, np.float64)
        results = np.empty((count, seeds.shape[1], flat.shape[1]))

    work = 10 * len(recording.operands) * (1 + seeds.shape[1])
    spread(_replay_slice, count, work, recording, flat, seeds, results)
    return results.reshape(count, *output.shape) if cotangents is None else results
