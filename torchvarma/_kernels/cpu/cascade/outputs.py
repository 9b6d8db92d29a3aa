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
    INNER,
    INPUT,
    OUTER,
    OUTPUT,
    PER_STAGE,
    PER_STEP,
    READOUT,
    S0,
    S1,
    SIGNAL,
    SINE,
    TRAILED,
    Addresses,
    Array,
    Sizes,
    X,
    channels_in,
    fetch_block,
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
    flushed,
    load,
    read,
    store,
    write,
)
from torchvarma._systems.cascade import INNER_GAIN, OUTER_GAIN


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
    for row in range(0, steps * PER_STEP, PER_STEP):
        signal = load(rows, row + SIGNAL)
        if selective:
            control = load(rows, row + CONTROL)
            c0, s0 = rotation_of(load(weights, row0 + ANGLE) + INNER_GAIN * control)
            c1, s1 = rotation_of(load(weights, row1 + ANGLE) + OUTER_GAIN * control)
        if trailing:
            store(trail, place + INNER, inner)
            store(trail, place + OUTER, outer)
            store(trail, place + INPUT, signal)
            if selective:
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
        _run_section(section, steps, at.control != 0, weights, state, rows, trail)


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
