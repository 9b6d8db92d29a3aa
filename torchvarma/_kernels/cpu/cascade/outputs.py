"""The forward pass."""

from typing import Any

import numpy as np

from torchvarma._kernels.cpu.cascade.layout import (
    ANGLE,
    BLOCK,
    C0,
    C1,
    CONTROL,
    COSINE,
    DT,
    GAIN_SLOPE,
    INNER,
    INPUT,
    KEPT,
    KEPT_SLOPE,
    LOG_DT,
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
    rotation_of,
    split_item,
    view_like,
    write_state,
    zero_padding,
)
from torchvarma._kernels.cpu.jit import helper, kernel
from torchvarma._kernels.cpu.lanes import (
    WIDTH,
    filled,
    flushed,
    load,
    read,
    square_root,
    store,
    write,
)
from torchvarma._systems.cascade import DAMPING, INNER_GAIN, OUTER_GAIN


@helper
def _run_section(
    section: int,
    steps: int,
    at: Addresses,
    first_row: int,
    has_inner: bool,
    weights: Array,
    state: Array,
    rows: Array,
    trail: Array,
) -> None:
    """Advance its state, add to the outputs, and replace the signals by those that it passes on."""
    row0 = 2 * section * PER_STAGE
    row1 = (2 * section + 1) * PER_STAGE
    c0 = load(weights, row0 + COSINE)
    s0 = load(weights, row0 + SINE)
    c1 = load(weights, row1 + COSINE)
    s1 = load(weights, row1 + SINE)
    inner = load(state, 2 * section)
    outer = load(state, 2 * section + 1)
    place = section * BLOCK * TRAILED
    trailing = len(trail) > 0
    selective = at.control != 0
    timed = at.clock != 0
    zero = filled(weights, 0)
    for t in range(steps):
        row = t * PER_STEP
        signal = load(rows, row + SIGNAL)
        if trailing:
            store(trail, place + INNER, inner)
            store(trail, place + OUTER, outer)
        if is_reset(at, first_row + t):
            inner = outer = zero
        control = load(rows, row + CONTROL) if selective else zero
        if selective:
            c1, s1 = rotation_of(load(weights, row1 + ANGLE) + OUTER_GAIN * control)
        elif timed:
            c1 = load(weights, row1 + COSINE)
            s1 = load(weights, row1 + SINE)
        if selective or (timed and has_inner):
            angle = load(weights, row0 + ANGLE) + INNER_GAIN * control
            if timed:
                angle = angle - clock_of(at, first_row + t, LOG_DT, weights)
            c0, s0 = rotation_of(angle)
        if timed:  # as in `cascade.scan_timed_section`
            dt = clock_of(at, first_row + t, DT, weights)
            leak = c1 * c1 * DAMPING**-2
            extra = leak * (dt - 1)
            squared = extra + 1 if dt >= 1 else s1 * s1 * DAMPING**-2 + leak * dt
            shrink = 1 / square_root(squared)
            gain = shrink * clock_of(at, first_row + t, ROOT_DT, weights)
            kept = 1 / (extra * extra * (1 / 16) + 1) if dt > 1 else zero + 1
            if trailing:
                store(trail, place + SHRINK, shrink)
                store(trail, place + KEPT, kept)
                store(trail, place + GAIN_SLOPE, extra * s1 * shrink * shrink)
                store(trail, place + KEPT_SLOPE, (1 - kept) * s1 * 4)
            c1 = c1 * gain
            s1 = s1 * shrink
            signal = signal * gain if section == 0 else signal
            inner = inner * kept
            outer = outer * kept
        if trailing:
            store(trail, place + INPUT, signal)
            if selective or timed:
                store(trail, place + C0, c0)
                store(trail, place + S0, s0)
                store(trail, place + C1, c1)
                store(trail, place + S1, s1)
            place += TRAILED
        store(rows, row + SIGNAL, c1 * outer - s1 * signal)
        signal = c1 * signal + s1 * outer
        outer = c0 * inner - s0 * signal
        inner = c0 * signal + s0 * inner
        if not trailing:
            output = load(rows, row + OUTPUT) + load(weights, row0 + READOUT) * inner
            store(rows, row + OUTPUT, output + load(weights, row1 + READOUT) * outer)
    store(state, 2 * section, flushed(inner))
    store(state, 2 * section + 1, flushed(outer))


@helper
def run_block(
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
    xs = view_like(at.x, weights[0, 0])
    controls = view_like(at.control, weights[0, 0])
    drive = load(weights, len(weights) - 2)
    skip = load(weights, len(weights) - 1)
    for t in range(steps):
        x = read(xs, offset + t * size.channels, count)
        store(rows, t * PER_STEP + X, x)
        store(rows, t * PER_STEP + SIGNAL, drive * x)
        store(rows, t * PER_STEP + OUTPUT, skip * x)
        if at.control:
            store(rows, t * PER_STEP + CONTROL, read(controls, offset + t * size.channels, count))
    for section in range(len(state) // 2):
        has_inner = section < size.order // 2
        _run_section(
            section, steps, at, offset // size.channels, has_inner, weights, state, rows, trail
        )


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
    size = Sizes(*sizes)
    at = Addresses(*inputs)
    packed = pack_weights(size, at, like)
    groups = len(packed)
    stages = size.order + size.order % 2
    blocks = -(-size.steps // BLOCK)
    states = np.empty((groups, stages, WIDTH), type(like))
    rows = np.empty((BLOCK * PER_STEP, WIDTH), type(like))
    ys = view_like(y, like)
    keep = view_like(kept, like)
    no_trail = rows[:0]
    for item in range(start, stop):
        sequence, low, high = split_item(item, groups)
        length = length_of(size, at, sequence)
        for group in range(low, high):
            read_state(at.state, size, sequence, group, states[group])
        for block in range(-(-length // BLOCK)):
            steps = min(BLOCK, length - block * BLOCK)
            for address in (at.x, y, at.control):
                fetch_block(
                    view_like(address, like), size, sequence, block, low, high if address else low
                )
            for group in range(low, high):
                state = states[group]
                count = channels_in(size, group)
                slot = ((sequence * blocks + block) * groups + group) * stages
                for stage in range(stages if kept else 0):
                    store(keep, slot + stage, load(state, stage))
                here = (sequence * size.steps + block * BLOCK) * size.channels + group * WIDTH
                run_block(size, at, here, steps, count, packed[group], state, rows, no_trail)
                for t in range(steps):
                    write(ys, here + t * size.channels, count, load(rows, t * PER_STEP + OUTPUT))
        for group in range(low, high):
            zero_padding(ys, size, sequence, group, length)
            write_state(final, size, sequence, group, states[group])
