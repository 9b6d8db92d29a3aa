"""`_systems.cascade` and its adjoint, in float32 or float64, with channels as vector lanes.

An item of work is a span of one sequence's channels. Time is cut into blocks that stay in cache.
Within a block the sections run one after another, each with its weights and its state in
registers. The forward pass keeps the state at the start of each block. The backward pass runs the
block again from there, leaving a trail, and then goes back over it.

The adjoint. A stage maps (b, f) to (c b - s f, c f + s b), so gradients go back by the transposed
rotation. With c = r sech(angle) and s = r tanh(angle), the angle turns the rotation at the rate
c / r. So its gradient is (c / r) (d_f b - d_b f), for the gradients d_b and d_f of the two inputs.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from torchvarma._kernels.cpu.jit import helper, inlined, kernel
from torchvarma._kernels.cpu.lanes import (
    WIDTH,
    Lanes,
    bounded_exp,
    converted,
    filled,
    flushed,
    load,
    prefetch,
    read,
    store,
    write,
)
from torchvarma._kernels.cpu.native import pointer_like
from torchvarma._systems.cascade import DAMPING, INNER_GAIN, LARGEST_ANGLE, OUTER_GAIN

Array = np.ndarray

BLOCK = 64
"""Steps between the states that the forward pass keeps."""
SPAN = 8
"""Groups of `WIDTH` channels in an item. Being neighbours in memory, they run together."""

# Rows of the weights, and of their gradients: four for each stage, and then the drive and the skip.
_ANGLE, _READOUT, _COSINE, _SINE, PER_STAGE = range(5)
# Rows of a block's scratch, for each step.
_X, _CONTROL, _SIGNAL, _OUTPUT, _D_CONTROL, _PER_STEP = range(6)
# Rows of the trail, for each section and step: the states before it, its input, and its rotations.
_INNER, _OUTER, _INPUT, _C0, _S0, _C1, _S1, _TRAILED = range(8)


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


@inlined
def _view(address: int, like: Any) -> Array:
    return numba.carray(pointer_like(address, like), 1)


@inlined
def _slot(stage: int, order: int) -> int:
    """An odd order's last stage is the outer one of a section whose inner stage only reflects."""
    return stage + (order % 2 and stage == order - 1)


@helper
def _pack(at: Addresses, first: int, count: int, order: int, weights: Array) -> None:
    """Lay the weights of `count` channels across the lanes."""
    like, stages = weights[0, 0], order + order % 2
    for row in range(len(weights)):
        store(weights, row, filled(weights, 0))
    outer, inner, readout = _view(at.outer, like), _view(at.inner, like), _view(at.readout, like)
    for lane in range(count):
        channel = first + lane
        for section in range(stages // 2):
            row = 2 * section * PER_STAGE + _ANGLE
            paired = section < order // 2
            weights[row, lane] = inner[channel * (order // 2) + section] if paired else -1e30
            weights[row + PER_STAGE, lane] = outer[channel * (stages // 2) + section]
        for stage in range(order):
            row = PER_STAGE * _slot(stage, order) + _READOUT
            weights[row, lane] = readout[channel * order + stage]
        weights[PER_STAGE * stages, lane] = _view(at.drive, like)[first + lane]
        weights[PER_STAGE * stages + 1, lane] = _view(at.skip, like)[first + lane]
    for row in range(0, 0 if at.control else PER_STAGE * stages, PER_STAGE):
        # In float64, so that each is rounded once. A slow pole feels every bit of its sine.
        cosine, sine = _rotation(converted(load(weights, row + _ANGLE), 0.0))
        store(weights, row + _COSINE, converted(cosine, like))
        store(weights, row + _SINE, converted(sine, like))


@inlined
def _rotation(angle: Lanes) -> tuple[Lanes, Lanes]:
    grown = bounded_exp(angle, LARGEST_ANGLE)
    scale = 2 * DAMPING / (grown * grown + 1)
    return grown * scale, DAMPING - scale


@helper
def _run_section(
    section: int,
    steps: int,
    selective: bool,
    weights: Array,
    state: Array,
    rows: Array,
    trail: Array,
) -> None:
    """Advance its state, add to the outputs, and replace the signals by those that it passes on."""
    row0, row1 = 2 * section * PER_STAGE, (2 * section + 1) * PER_STAGE
    c0, s0 = load(weights, row0 + _COSINE), load(weights, row0 + _SINE)
    c1, s1 = load(weights, row1 + _COSINE), load(weights, row1 + _SINE)
    inner, outer = load(state, 2 * section), load(state, 2 * section + 1)
    place, trailing = section * BLOCK * _TRAILED, len(trail) > 0
    for row in range(0, steps * _PER_STEP, _PER_STEP):
        signal = load(rows, row + _SIGNAL)
        if selective:
            control = load(rows, row + _CONTROL)
            c0, s0 = _rotation(load(weights, row0 + _ANGLE) + INNER_GAIN * control)
            c1, s1 = _rotation(load(weights, row1 + _ANGLE) + OUTER_GAIN * control)
        if trailing:
            store(trail, place + _INNER, inner)
            store(trail, place + _OUTER, outer)
            store(trail, place + _INPUT, signal)
            if selective:
                store(trail, place + _C0, c0)
                store(trail, place + _S0, s0)
                store(trail, place + _C1, c1)
                store(trail, place + _S1, s1)
            place += _TRAILED
        store(rows, row + _SIGNAL, c1 * outer - s1 * signal)
        signal = c1 * signal + s1 * outer
        outer = c0 * inner - s0 * signal
        inner = c0 * signal + s0 * inner
        if not trailing:
            output = load(rows, row + _OUTPUT) + load(weights, row0 + _READOUT) * inner
            store(rows, row + _OUTPUT, output + load(weights, row1 + _READOUT) * outer)
    store(state, 2 * section, flushed(inner))
    store(state, 2 * section + 1, flushed(outer))


@helper
def _reverse_section(
    section: int,
    steps: int,
    selective: bool,
    weights: Array,
    after: Array,
    d_state: Array,
    rows: Array,
    trail: Array,
    sums: Array,
) -> None:
    """The adjoint of `_run_section`. The signals and outputs in `rows` are now gradients."""
    row0, row1 = 2 * section * PER_STAGE, (2 * section + 1) * PER_STAGE
    c0, s0 = load(weights, row0 + _COSINE), load(weights, row0 + _SINE)
    c1, s1 = load(weights, row1 + _COSINE), load(weights, row1 + _SINE)
    inner, outer = load(after, 2 * section), load(after, 2 * section + 1)
    d_inner, d_outer = load(d_state, 2 * section), load(d_state, 2 * section + 1)
    zero = filled(weights, 0)
    d_readout0 = d_readout1 = d_angle0 = d_angle1 = zero
    for t in range(steps - 1, -1, -1):
        row, place = t * _PER_STEP, (section * BLOCK + t) * _TRAILED
        d_output, d_passed = load(rows, row + _OUTPUT), load(rows, row + _SIGNAL)
        d_readout0 = d_readout0 + d_output * inner
        d_readout1 = d_readout1 + d_output * outer
        d_inner = d_inner + d_output * load(weights, row0 + _READOUT)
        d_outer = d_outer + d_output * load(weights, row1 + _READOUT)
        if selective:
            c0, s0 = load(trail, place + _C0), load(trail, place + _S0)
            c1, s1 = load(trail, place + _C1), load(trail, place + _S1)
        inner, outer = load(trail, place + _INNER), load(trail, place + _OUTER)
        signal = load(trail, place + _INPUT)

        d_middle = c0 * d_inner - s0 * d_outer
        d_inner = c0 * d_outer + s0 * d_inner
        turn0 = c0 * (d_middle * inner - d_inner * (c1 * signal + s1 * outer))
        d_signal = c1 * d_middle - s1 * d_passed
        d_outer = c1 * d_passed + s1 * d_middle
        turn1 = c1 * (d_signal * outer - d_outer * signal)

        store(rows, row + _SIGNAL, d_signal)
        d_angle0, d_angle1 = d_angle0 + turn0, d_angle1 + turn1
        if selective:
            both = turn0 * INNER_GAIN + turn1 * OUTER_GAIN
            store(rows, row + _D_CONTROL, load(rows, row + _D_CONTROL) + both * (1 / DAMPING))
    store(d_state, 2 * section, flushed(d_inner))
    store(d_state, 2 * section + 1, flushed(d_outer))
    _add(sums, row0 + _READOUT, d_readout0)
    _add(sums, row1 + _READOUT, d_readout1)
    _add(sums, row0 + _ANGLE, d_angle0 * (1 / DAMPING))
    _add(sums, row1 + _ANGLE, d_angle1 * (1 / DAMPING))


@helper
def _add(sums: Array, row: int, value: Lanes) -> None:
    store(sums, row, load(sums, row) + value)


@helper
def _run_block(
    size: Sizes,
    at: Addresses,
    offset: int,
    steps: int,
    count: int,
    weights: Array,
    state: Array,
    rows: Array,
    trail: Array,
) -> None:
    """Read `steps` rows from `offset` on, and take them through every section."""
    xs, controls = _view(at.x, weights[0, 0]), _view(at.control, weights[0, 0])
    drive, skip = load(weights, len(weights) - 2), load(weights, len(weights) - 1)
    for t in range(steps):
        x = read(xs, offset + t * size.channels, count)
        store(rows, t * _PER_STEP + _X, x)
        store(rows, t * _PER_STEP + _SIGNAL, drive * x)
        store(rows, t * _PER_STEP + _OUTPUT, skip * x)
        if at.control:
            store(rows, t * _PER_STEP + _CONTROL, read(controls, offset + t * size.channels, count))
    for section in range(len(state) // 2):
        _run_section(section, steps, at.control != 0, weights, state, rows, trail)


@helper
def _fetch(values: Array, size: Sizes, sequence: int, block: int, low: int, high: int) -> None:
    """Ask for a block in the order of memory. A group's strided reads would each wait in turn."""
    for t in range(block * BLOCK, min((block + 1) * BLOCK, size.steps) if high > low + 1 else 0):
        for group in range(low, high):
            prefetch(values, (sequence * size.steps + t) * size.channels + group * WIDTH)


@helper
def _read_state(address: int, size: Sizes, sequence: int, group: int, state: Array) -> None:
    """From a tensor (batch, channels, order) into the lanes' (stages, WIDTH)."""
    for stage in range(len(state)):
        store(state, stage, filled(state, 0))
    values, first = _view(address, state[0, 0]), sequence * size.channels + group * WIDTH
    for stage in range(size.order if address else 0):
        for lane in range(_count(size, group)):
            state[_slot(stage, size.order), lane] = values[(first + lane) * size.order + stage]


@helper
def _write_state(address: int, size: Sizes, sequence: int, group: int, state: Array) -> None:
    values, first = _view(address, state[0, 0]), sequence * size.channels + group * WIDTH
    for stage in range(size.order if address else 0):
        for lane in range(_count(size, group)):
            values[(first + lane) * size.order + stage] = state[_slot(stage, size.order), lane]


@inlined
def _length(size: Sizes, at: Addresses, sequence: int) -> int:
    return _view(at.lengths, np.int64(0))[sequence] if at.lengths else size.steps


@helper
def _zero_padding(values: Array, size: Sizes, sequence: int, group: int, length: int) -> None:
    for t in range(length, size.steps):
        here = (sequence * size.steps + t) * size.channels + group * WIDTH
        write(values, here, _count(size, group), filled(values, 0))


@helper
def _pack_all(size: Sizes, at: Addresses, like: Any) -> Array:
    """(groups, rows, WIDTH)."""
    rows = PER_STAGE * (size.order + size.order % 2) + 2
    packed = np.empty((-(-size.channels // WIDTH), rows, WIDTH), type(like))
    for group in range(len(packed)):
        _pack(at, group * WIDTH, _count(size, group), size.order, packed[group])
    return packed


@inlined
def _count(size: Sizes, group: int) -> int:
    return min(WIDTH, size.channels - group * WIDTH)


@inlined
def _item(item: int, groups: int) -> tuple[int, int, int]:
    """Its sequence, and the range of its groups of channels."""
    sequence, span = divmod(item, -(-groups // SPAN))
    return sequence, span * SPAN, min(span * SPAN + SPAN, groups)


@kernel
def forward(
    start: int,
    stop: int,
    sizes: tuple[int, ...],
    inputs: tuple[int, ...],
    y: int,
    final: int,
    kept: int,
    like: Any,
) -> None:
    """`kept` is (batch, blocks, groups, stages, WIDTH), or 0 if no gradient will be asked for."""
    size, at = Sizes(*sizes), Addresses(*inputs)
    packed = _pack_all(size, at, like)
    groups, stages, blocks = len(packed), size.order + size.order % 2, -(-size.steps // BLOCK)
    states = np.empty((groups, stages, WIDTH), type(like))
    rows = np.empty((BLOCK * _PER_STEP, WIDTH), type(like))
    ys, keep, no_trail = _view(y, like), _view(kept, like), rows[:0]
    for item in range(start, stop):
        sequence, low, high = _item(item, groups)
        length = _length(size, at, sequence)
        for group in range(low, high):
            _read_state(at.state, size, sequence, group, states[group])
        for block in range(-(-length // BLOCK)):
            steps = min(BLOCK, length - block * BLOCK)
            for address in (at.x, y, at.control):
                _fetch(_view(address, like), size, sequence, block, low, high if address else low)
            for group in range(low, high):
                state, count = states[group], _count(size, group)
                slot = ((sequence * blocks + block) * groups + group) * stages
                for stage in range(stages if kept else 0):
                    store(keep, slot + stage, load(state, stage))
                here = (sequence * size.steps + block * BLOCK) * size.channels + group * WIDTH
                _run_block(size, at, here, steps, count, packed[group], state, rows, no_trail)
                for t in range(steps):
                    write(ys, here + t * size.channels, count, load(rows, t * _PER_STEP + _OUTPUT))
        for group in range(low, high):
            _zero_padding(ys, size, sequence, group, length)
            _write_state(final, size, sequence, group, states[group])


@helper
def _reverse_block(
    size: Sizes,
    grads: Addresses,
    d_y: int,
    offset: int,
    steps: int,
    count: int,
    weights: Array,
    after: Array,
    d_state: Array,
    rows: Array,
    trail: Array,
    sums: Array,
) -> None:
    """The adjoint of `_run_block`, which has just left its rows, its trail and the state after."""
    like, zero = rows[0, 0], filled(rows, 0)
    d_ys, d_xs, d_controls = _view(d_y, like), _view(grads.x, like), _view(grads.control, like)
    selective = grads.control != 0
    for t in range(steps):
        d_output = read(d_ys, offset + t * size.channels, count) if d_y else zero
        store(rows, t * _PER_STEP + _OUTPUT, d_output)
        store(rows, t * _PER_STEP + _SIGNAL, zero)
        store(rows, t * _PER_STEP + _D_CONTROL, zero)
    for section in range(len(after) // 2 - 1, -1, -1):
        _reverse_section(section, steps, selective, weights, after, d_state, rows, trail, sums)
    drive, skip = load(weights, len(weights) - 2), load(weights, len(weights) - 1)
    d_drive = d_skip = zero
    for t in range(steps):
        row, here = t * _PER_STEP, offset + t * size.channels
        d_signal, d_output = load(rows, row + _SIGNAL), load(rows, row + _OUTPUT)
        d_drive = d_drive + d_signal * load(rows, row + _X)
        d_skip = d_skip + d_output * load(rows, row + _X)
        write(d_xs, here, count, d_signal * drive + d_output * skip)
        if selective:
            write(d_controls, here, count, load(rows, row + _D_CONTROL))
    _add(sums, len(sums) - 2, d_drive)
    _add(sums, len(sums) - 1, d_skip)


@kernel
def backward(
    start: int,
    stop: int,
    sizes: tuple[int, ...],
    inputs: tuple[int, ...],
    d_y: int,
    d_final: int,
    kept: int,
    gradients: tuple[int, ...],
    sums: Array,
) -> None:
    """Adds each sequence's gradients for the weights to `sums`, (batch, groups, rows, WIDTH)."""
    size, at, grads = Sizes(*sizes), Addresses(*inputs), Addresses(*gradients)
    like = sums.dtype.type(0)
    packed = _pack_all(size, at, like)
    groups, stages, blocks = len(packed), size.order + size.order % 2, -(-size.steps // BLOCK)
    state = np.empty((stages, WIDTH), sums.dtype)
    d_states = np.empty((groups, stages, WIDTH), sums.dtype)
    rows = np.empty((BLOCK * _PER_STEP, WIDTH), sums.dtype)
    trail = np.empty((stages // 2 * BLOCK * _TRAILED, WIDTH), sums.dtype)
    for item in range(start, stop):
        sequence, low, high = _item(item, groups)
        length = _length(size, at, sequence)
        for group in range(low, high):
            _read_state(d_final, size, sequence, group, d_states[group])
        for block in range(-(-length // BLOCK) - 1, -1, -1):
            steps = min(BLOCK, length - block * BLOCK)
            for address in (at.x, d_y, grads.x, at.control, grads.control):
                _fetch(_view(address, like), size, sequence, block, low, high if address else low)
            for group in range(low, high):
                weights, count = packed[group], _count(size, group)
                slot = ((sequence * blocks + block) * groups + group) * stages
                for stage in range(stages):
                    store(state, stage, load(_view(kept, like), slot + stage))
                here = (sequence * size.steps + block * BLOCK) * size.channels + group * WIDTH
                _run_block(size, at, here, steps, count, weights, state, rows, trail)
                d_state, total = d_states[group], sums[sequence, group]
                _reverse_block(
                    size,
                    grads,
                    d_y,
                    here,
                    steps,
                    count,
                    weights,
                    state,
                    d_state,
                    rows,
                    trail,
                    total,
                )
        for group in range(low, high):
            _zero_padding(_view(grads.x, like), size, sequence, group, length)
            if grads.control:
                _zero_padding(_view(grads.control, like), size, sequence, group, length)
            _write_state(grads.state, size, sequence, group, d_states[group])


@kernel
def gather_weight_gradients(
    sizes: tuple[int, ...], gradients: tuple[int, ...], sums: Array
) -> None:
    """Sum over the sequences, in one order whatever the threads did, and undo `_pack`."""
    size, grads = Sizes(*sizes), Addresses(*gradients)
    order, like = size.order, sums.dtype.type(0)
    total, rows = sums[0], sums[0].size // WIDTH
    for sequence in range(1, len(sums)):
        for row in range(rows):
            store(sums, row, load(sums, row) + load(sums, sequence * rows + row))
    outer, inner, sections = _view(grads.outer, like), _view(grads.inner, like), (order + 1) // 2
    for channel in range(size.channels):
        group, lane = divmod(channel, WIDTH)
        for section in range(sections):
            row = 2 * section * PER_STAGE + _ANGLE
            outer[channel * sections + section] = total[group, row + PER_STAGE, lane]
            if section < order // 2:
                inner[channel * (order // 2) + section] = total[group, row, lane]
        for stage in range(order):
            row = PER_STAGE * _slot(stage, order) + _READOUT
            _view(grads.readout, like)[channel * order + stage] = total[group, row, lane]
        _view(grads.drive, like)[channel] = total[group, -2, lane]
        _view(grads.skip, like)[channel] = total[group, -1, lane]
