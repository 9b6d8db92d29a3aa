"""Where the cascade's tensors lie, and how they are brought into vector lanes."""

from typing import Any, NamedTuple

import numba
import numpy as np

from torchvarma._kernels.cpu.jit import helper, inlined
from torchvarma._kernels.cpu.lanes import (
    WIDTH,
    Lanes,
    bounded_exp,
    converted,
    filled,
    load,
    prefetch,
    store,
    write,
)
from torchvarma._kernels.cpu.native import pointer_like
from torchvarma._systems.cascade import DAMPING, LARGEST_ANGLE

Array = np.ndarray

_ANY_LENGTH = 2**56

BLOCK = 64
"""Steps between the states that the forward pass keeps."""
SPAN = 8
"""Groups of `WIDTH` channels in an item. Being neighbours in memory, they run together."""

# Rows of the weights, and of their gradients: four for each stage, and then the drive and the skip.
ANGLE, READOUT, COSINE, SINE, PER_STAGE = range(5)
# Rows of a block's scratch, for each step.
X, CONTROL, SIGNAL, OUTPUT, D_CONTROL, PER_STEP = range(6)
# Rows of the trail, for each section and step: the states before it, its input, and its rotations.
# With time steps also 1 / n and the states' factor, as in `_systems.cascade`, and two slopes in the
# outer angle: those of the logarithms of the input's factor and of the states'.
INNER, OUTER, INPUT, C0, S0, C1, S1, SHRINK, KEPT, GAIN_SLOPE, KEPT_SLOPE, TRAILED = range(12)
# The numbers of each row in `Addresses.clock`.
DT, ROOT_DT, LOG_DT, PER_ROW = range(4)


class Sizes(NamedTuple):
    batch: int
    steps: int
    channels: int
    order: int


class Addresses(NamedTuple):
    """Of contiguous tensors, or 0 for an absent one. Making NumPy arrays of them would double the
    time of a single step. The caller owns the tensors for as long as a kernel runs."""

    x: int
    state: int
    outer: int
    inner: int
    drive: int
    readout: int
    skip: int
    control: int
    lengths: int
    resets: int
    """Bytes, (batch, T)."""
    clock: int
    """(batch, T, PER_ROW)."""


@inlined
def view_like(address: int, like: Any) -> Array:
    """A flat array at this address. Its length is not known, so it passes any check of bounds."""
    return numba.carray(pointer_like(address, like), _ANY_LENGTH)


@inlined
def slot_of(stage: int, order: int) -> int:
    """An odd order's last stage is the outer one of a section whose inner stage only reflects."""
    return stage + (order % 2 and stage == order - 1)


@inlined
def rotation_of(angle: Lanes) -> tuple[Lanes, Lanes]:
    grown = bounded_exp(angle, LARGEST_ANGLE)
    scale = 2 * DAMPING / (grown * grown + 1)
    return grown * scale, DAMPING - scale


@helper
def _pack(at: Addresses, first: int, count: int, order: int, weights: Array) -> None:
    """Lay the weights of `count` channels across the lanes."""
    like = weights[0, 0]
    stages = order + order % 2
    for row in range(len(weights)):
        store(weights, row, filled(weights, 0))
    outer = view_like(at.outer, like)
    inner = view_like(at.inner, like)
    readout = view_like(at.readout, like)
    for lane in range(count):
        channel = first + lane
        for section in range(stages // 2):
            row = 2 * section * PER_STAGE + ANGLE
            paired = section < order // 2
            weights[row, lane] = inner[channel * (order // 2) + section] if paired else -1e30
            weights[row + PER_STAGE, lane] = outer[channel * (stages // 2) + section]
        for stage in range(order):
            row = PER_STAGE * slot_of(stage, order) + READOUT
            weights[row, lane] = readout[channel * order + stage]
        weights[PER_STAGE * stages, lane] = view_like(at.drive, like)[first + lane]
        weights[PER_STAGE * stages + 1, lane] = view_like(at.skip, like)[first + lane]
    for row in range(0, 0 if at.control else PER_STAGE * stages, PER_STAGE):
        # In float64, so that each is rounded once. A slow pole feels every bit of its sine.
        cosine, sine = rotation_of(converted(load(weights, row + ANGLE), 0.0))
        store(weights, row + COSINE, converted(cosine, like))
        store(weights, row + SINE, converted(sine, like))


@helper
def fetch_block(values: Array, size: Sizes, sequence: int, block: int, low: int, high: int) -> None:
    """Ask for a block in the order of memory. A group's strided reads would each wait in turn."""
    for t in range(block * BLOCK, min((block + 1) * BLOCK, size.steps) if high > low + 1 else 0):
        for group in range(low, high):
            prefetch(values, (sequence * size.steps + t) * size.channels + group * WIDTH)


@helper
def read_state(address: int, size: Sizes, sequence: int, group: int, state: Array) -> None:
    """From a tensor (batch, channels, order) into the lanes' (stages, WIDTH)."""
    for stage in range(len(state)):
        store(state, stage, filled(state, 0))
    values = view_like(address, state[0, 0])
    first = sequence * size.channels + group * WIDTH
    for stage in range(size.order if address else 0):
        for lane in range(channels_in(size, group)):
            state[slot_of(stage, size.order), lane] = values[(first + lane) * size.order + stage]


@helper
def write_state(address: int, size: Sizes, sequence: int, group: int, state: Array) -> None:
    values = view_like(address, state[0, 0])
    first = sequence * size.channels + group * WIDTH
    for stage in range(size.order if address else 0):
        for lane in range(channels_in(size, group)):
            values[(first + lane) * size.order + stage] = state[slot_of(stage, size.order), lane]


@inlined
def length_of(size: Sizes, at: Addresses, sequence: int) -> int:
    return view_like(at.lengths, np.int64(0))[sequence] if at.lengths else size.steps


@inlined
def is_reset(at: Addresses, row: int) -> bool:
    """`row` counts through the whole batch, as in the next function."""
    return at.resets != 0 and view_like(at.resets, np.uint8(0))[row] != 0


@inlined
def clock_of(at: Addresses, row: int, number: int, like: Array) -> Any:
    return view_like(at.clock, like[0, 0])[row * PER_ROW + number]


@helper
def zero_padding(values: Array, size: Sizes, sequence: int, group: int, length: int) -> None:
    for t in range(length, size.steps):
        here = (sequence * size.steps + t) * size.channels + group * WIDTH
        write(values, here, channels_in(size, group), filled(values, 0))


@helper
def pack_weights(size: Sizes, at: Addresses, like: Any) -> Array:
    """(groups, rows, WIDTH)."""
    rows = PER_STAGE * (size.order + size.order % 2) + 2
    packed = np.empty((-(-size.channels // WIDTH), rows, WIDTH), type(like))
    for group in range(len(packed)):
        _pack(at, group * WIDTH, channels_in(size, group), size.order, packed[group])
    return packed


@inlined
def channels_in(size: Sizes, group: int) -> int:
    return min(WIDTH, size.channels - group * WIDTH)


@inlined
def split_item(item: int, groups: int) -> tuple[int, int, int]:
    """Its sequence, and the range of its groups of channels."""
    sequence, span = divmod(item, -(-groups // SPAN))
    return sequence, span * SPAN, min(span * SPAN + SPAN, groups)
