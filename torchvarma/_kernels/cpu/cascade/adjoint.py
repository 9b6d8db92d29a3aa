"""The backward pass.

A stage maps (b, f) to (c b - s f, c f + s b), so gradients go back by the transposed
rotation. With c = r sech(angle) and s = r tanh(angle), the angle turns the rotation at the rate
c / r. So its gradient is (c / r) (d_f b - d_b f), for the gradients d_b and d_f of the two inputs.
With a time step the outer rotation turns 1 / n times as fast, and its angle also moves the factors
on the input and on the states.
"""

import numpy as np

from torchvarma._kernels.cpu.cascade.layout import (
    ANGLE,
    BLOCK,
    C0,
    C1,
    COSINE,
    D_CONTROL,
    GAIN_SLOPE,
    INNER,
    INPUT,
    KEPT,
    KEPT_SLOPE,
    OUTER,
    OUTPUT,
    PER_STAGE,
    PER_STEP,
    READOUT,
    ROOT_DT,
    S0,
    S1,
    SHRINK,
    SIGNAL,
    SINE,
    TRAILED,
    Addresses,
    Array,
    Sizes,
    X,
    channels_in,
    clock_of,
    fetch_block,
    is_reset,
    length_of,
    pack_weights,
    read_state,
    slot_of,
    split_item,
    view_like,
    write_state,
    zero_padding,
)
from torchvarma._kernels.cpu.cascade.outputs import run_block
from torchvarma._kernels.cpu.jit import helper, kernel
from torchvarma._kernels.cpu.lanes import (
    WIDTH,
    Lanes,
    filled,
    flushed,
    load,
    read,
    store,
    write,
)
from torchvarma._systems.cascade import DAMPING, INNER_GAIN, OUTER_GAIN


@helper
def _reverse_section(
    section: int,
    steps: int,
    at: Addresses,
    first_row: int,
    weights: Array,
    after: Array,
    d_state: Array,
    rows: Array,
    trail: Array,
    sums: Array,
) -> None:
    """The adjoint of `_run_section`. The signals and outputs in `rows` are now gradients."""
    row0 = 2 * section * PER_STAGE
    row1 = (2 * section + 1) * PER_STAGE
    c0 = load(weights, row0 + COSINE)
    s0 = load(weights, row0 + SINE)
    c1 = load(weights, row1 + COSINE)
    s1 = load(weights, row1 + SINE)
    inner = load(after, 2 * section)
    outer = load(after, 2 * section + 1)
    d_inner = load(d_state, 2 * section)
    d_outer = load(d_state, 2 * section + 1)
    selective = at.control != 0
    timed = at.clock != 0
    zero = filled(weights, 0)
    d_readout0 = d_readout1 = d_angle0 = d_angle1 = zero
    for t in range(steps - 1, -1, -1):
        row = t * PER_STEP
        place = (section * BLOCK + t) * TRAILED
        d_output = load(rows, row + OUTPUT)
        d_passed = load(rows, row + SIGNAL)
        d_readout0 = d_readout0 + d_output * inner
        d_readout1 = d_readout1 + d_output * outer
        d_inner = d_inner + d_output * load(weights, row0 + READOUT)
        d_outer = d_outer + d_output * load(weights, row1 + READOUT)
        if selective or timed:
            c0 = load(trail, place + C0)
            s0 = load(trail, place + S0)
            c1 = load(trail, place + C1)
            s1 = load(trail, place + S1)
        inner = load(trail, place + INNER)
        outer = load(trail, place + OUTER)
        signal = load(trail, place + INPUT)

        # These are the states that the step began from.
        was_reset = is_reset(at, first_row + t)
        used_inner = zero if was_reset else inner
        used_outer = zero if was_reset else outer
        if timed:
            used_inner = used_inner * load(trail, place + KEPT)
            used_outer = used_outer * load(trail, place + KEPT)

        d_middle = c0 * d_inner - s0 * d_outer
        d_inner = c0 * d_outer + s0 * d_inner
        turn0 = c0 * (d_middle * used_inner - d_inner * (c1 * signal + s1 * used_outer))
        d_signal = c1 * d_middle - s1 * d_passed
        d_outer = c1 * d_passed + s1 * d_middle
        turn1 = c1 * (d_signal * used_outer - d_outer * signal)
        if timed:
            shrink = load(trail, place + SHRINK)
            by_kept = d_inner * used_inner + d_outer * used_outer
            turn1 = turn1 * shrink + by_kept * load(trail, place + KEPT_SLOPE)
            if section == 0:
                turn1 = turn1 + d_signal * signal * load(trail, place + GAIN_SLOPE)
                d_signal = d_signal * shrink * clock_of(at, first_row + t, ROOT_DT, weights)
            d_inner = d_inner * load(trail, place + KEPT)
            d_outer = d_outer * load(trail, place + KEPT)
        if was_reset:
            d_inner = d_outer = zero

        store(rows, row + SIGNAL, d_signal)
        d_angle0 = d_angle0 + turn0
        d_angle1 = d_angle1 + turn1
        if selective:
            both = turn0 * INNER_GAIN + turn1 * OUTER_GAIN
            store(rows, row + D_CONTROL, load(rows, row + D_CONTROL) + both * (1 / DAMPING))
    store(d_state, 2 * section, flushed(d_inner))
    store(d_state, 2 * section + 1, flushed(d_outer))
    _add(sums, row0 + READOUT, d_readout0)
    _add(sums, row1 + READOUT, d_readout1)
    _add(sums, row0 + ANGLE, d_angle0 * (1 / DAMPING))
    _add(sums, row1 + ANGLE, d_angle1 * (1 / DAMPING))


@helper
def _add(sums: Array, row: int, value: Lanes) -> None:
    store(sums, row, load(sums, row) + value)


@helper
def _reverse_block(
    size: Sizes,
    at: Addresses,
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
    """The adjoint of `run_block`, which has just left its rows, its trail and the state after."""
    like = rows[0, 0]
    zero = filled(rows, 0)
    d_ys = view_like(d_y, like)
    d_xs = view_like(grads.x, like)
    d_controls = view_like(grads.control, like)
    selective = grads.control != 0
    for t in range(steps):
        d_output = read(d_ys, offset + t * size.channels, count) if d_y else zero
        store(rows, t * PER_STEP + OUTPUT, d_output)
        store(rows, t * PER_STEP + SIGNAL, zero)
        store(rows, t * PER_STEP + D_CONTROL, zero)
    for section in range(len(after) // 2 - 1, -1, -1):
        _reverse_section(
            section, steps, at, offset // size.channels, weights, after, d_state, rows, trail, sums
        )
    drive = load(weights, len(weights) - 2)
    skip = load(weights, len(weights) - 1)
    d_drive = d_skip = zero
    for t in range(steps):
        row = t * PER_STEP
        here = offset + t * size.channels
        d_signal = load(rows, row + SIGNAL)
        d_output = load(rows, row + OUTPUT)
        d_drive = d_drive + d_signal * load(rows, row + X)
        d_skip = d_skip + d_output * load(rows, row + X)
        write(d_xs, here, count, d_signal * drive + d_output * skip)
        if selective:
            write(d_controls, here, count, load(rows, row + D_CONTROL))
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
    size = Sizes(*sizes)
    at = Addresses(*inputs)
    grads = Addresses(*gradients)
    like = sums.dtype.type(0)
    packed = pack_weights(size, at, like)
    groups = len(packed)
    stages = size.order + size.order % 2
    blocks = -(-size.steps // BLOCK)
    state = np.empty((stages, WIDTH), sums.dtype)
    d_states = np.empty((groups, stages, WIDTH), sums.dtype)
    rows = np.empty((BLOCK * PER_STEP, WIDTH), sums.dtype)
    trail = np.empty((stages // 2 * BLOCK * TRAILED, WIDTH), sums.dtype)
    for item in range(start, stop):
        sequence, low, high = split_item(item, groups)
        length = length_of(size, at, sequence)
        for group in range(low, high):
            read_state(d_final, size, sequence, group, d_states[group])
        for block in range(-(-length // BLOCK) - 1, -1, -1):
            steps = min(BLOCK, length - block * BLOCK)
            for address in (at.x, d_y, grads.x, at.control, grads.control):
                fetch_block(
                    view_like(address, like), size, sequence, block, low, high if address else low
                )
            for group in range(low, high):
                weights = packed[group]
                count = channels_in(size, group)
                slot = ((sequence * blocks + block) * groups + group) * stages
                for stage in range(stages):
                    store(state, stage, load(view_like(kept, like), slot + stage))
                here = (sequence * size.steps + block * BLOCK) * size.channels + group * WIDTH
                run_block(size, at, here, steps, count, weights, state, rows, trail)
                d_state = d_states[group]
                total = sums[sequence, group]
                _reverse_block(
                    size,
                    at,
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
            zero_padding(view_like(grads.x, like), size, sequence, group, length)
            if grads.control:
                zero_padding(view_like(grads.control, like), size, sequence, group, length)
            write_state(grads.state, size, sequence, group, d_states[group])


@kernel
def gather_weight_gradients(
    sizes: tuple[int, ...], gradients: tuple[int, ...], sums: Array
) -> None:
    """Sum over the sequences, in one order whatever the threads did, and undo `_pack`."""
    size = Sizes(*sizes)
    grads = Addresses(*gradients)
    order = size.order
    like = sums.dtype.type(0)
    total = sums[0]
    rows = sums[0].size // WIDTH
    for sequence in range(1, len(sums)):
        for row in range(rows):
            store(sums, row, load(sums, row) + load(sums, sequence * rows + row))
    outer = view_like(grads.outer, like)
    inner = view_like(grads.inner, like)
    sections = (order + 1) // 2
    for channel in range(size.channels):
        group, lane = divmod(channel, WIDTH)
        for section in range(sections):
            row = 2 * section * PER_STAGE + ANGLE
            outer[channel * sections + section] = total[group, row + PER_STAGE, lane]
            if section < order // 2:
                inner[channel * (order // 2) + section] = total[group, row, lane]
        for stage in range(order):
            row = PER_STAGE * slot_of(stage, order) + READOUT
            view_like(grads.readout, like)[channel * order + stage] = total[group, row, lane]
        view_like(grads.drive, like)[channel] = total[group, -2, lane]
        view_like(grads.skip, like)[channel] = total[group, -1, lane]
