"""The whole cascade of `_systems.cascade`, and its adjoint, as two Triton kernels.

A program takes one sequence and a block of channels, and walks through time. Its tiles have a row
for each channel and a column for each section, so the states stay in registers. The arithmetic of
a row is in `cascade_step`.

The forward pass keeps the states of one row in `CHUNK`. The adjoint goes through the chunks from
the last, and runs each again into a buffer that is small enough to stay in the cache.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchvarma._kernels.gpu.cascade_step import Tile, step, step_adjoint
from torchvarma._systems.cascade import INNER_GAIN, OUTER_GAIN

CHUNK = 32

_CHUNK = tl.constexpr(CHUNK)
_INNER_GAIN = tl.constexpr(INNER_GAIN)
_OUTER_GAIN = tl.constexpr(OUTER_GAIN)


@triton.jit
def _load_pair(address: Tile, section: Tile, real: Tile, ORDER: tl.constexpr) -> tuple[Tile, Tile]:
    """The inner and outer entries of rows of `ORDER`. An odd last section has no inner one."""
    inner = tl.load(address + 2 * section, real & (2 * section + 1 < ORDER), 0)
    outer = tl.load(
        address + tl.minimum(2 * section + 1, ORDER - 1), real & (2 * section < ORDER), 0
    )
    return inner, outer


@triton.jit
def _store_pair(
    address: Tile, inner: Tile, outer: Tile, section: Tile, real: Tile, ORDER: tl.constexpr
) -> None:
    tl.store(address + 2 * section, inner, real & (2 * section + 1 < ORDER))
    tl.store(address + tl.minimum(2 * section + 1, ORDER - 1), outer, real & (2 * section < ORDER))


@triton.jit
def _load_angles(
    outer: Tile, inner: Tile, channel: Tile, section: Tile, real: Tile, ORDER: tl.constexpr
) -> tuple[Tile, Tile]:
    """The inner angles, and the outer ones."""
    return (
        tl.load(inner + channel * (ORDER // 2) + section, real & (2 * section + 1 < ORDER), 0),
        tl.load(outer + channel * ((ORDER + 1) // 2) + section, real & (2 * section < ORDER), 0),
    )


@triton.jit
def _angles_at(
    angle0: Tile, angle1: Tile, control: Tile, dt: Tile, row: Tile, cell: Tile, real: Tile
) -> tuple[Tile, Tile]:
    if control is not None:
        gate = tl.load(control + cell, real, 0)
        angle0 += gate * _INNER_GAIN
        angle1 += gate * _OUTER_GAIN
    if dt is not None:
        angle0 -= tl.log(tl.load(dt + row))
    return angle0, angle1


@triton.jit
def forward_kernel(
    x: Tile,
    start: Tile,
    outer: Tile,
    inner: Tile,
    drive: Tile,
    readout: Tile,
    skip: Tile,
    control: Tile,
    lengths: Tile,
    resets: Tile,
    dt: Tile,
    y: Tile,
    final: Tile,
    checkpoints: Tile,
    steps: Tile,
    channels: Tile,
    ORDER: tl.constexpr,
    BLOCK: tl.constexpr,
    SECTIONS: tl.constexpr,
) -> None:
    """`control`, `lengths`, `resets`, `dt` and `checkpoints` may each be None."""
    sequence = tl.program_id(0).to(tl.int64)
    channel = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)[:, None]
    section = tl.arange(0, SECTIONS)[None, :]
    real = channel < channels
    own = (sequence * channels + channel) * ORDER
    bias0, bias1 = _load_angles(outer, inner, channel, section, real, ORDER)
    w0, w1 = _load_pair(readout + channel * ORDER, section, real, ORDER)
    w_drive = tl.load(drive + channel, real, 0)
    w_skip = tl.load(skip + channel, real, 0)
    b0, b1 = _load_pair(start + own, section, real, ORDER)
    count = steps
    if lengths is not None:
        count = tl.load(lengths + sequence)
    for t in range(steps):
        if checkpoints is not None:  # noqa: SIM102, since this test is made when it is compiled
            if t == t // _CHUNK * _CHUNK:
                place = (sequence * tl.cdiv(steps, _CHUNK) + t // _CHUNK) * channels + channel
                _store_pair(checkpoints + place * ORDER, b0, b1, section, real, ORDER)
        row = sequence * steps + t
        cell = row * channels + channel
        given = tl.load(x + cell, real, 0)
        angle0, angle1 = _angles_at(bias0, bias1, control, dt, row, cell, real)
        b0, b1 = step(b0, b1, w_drive * given, angle0, angle1, resets, dt, row, section, ORDER)
        tl.store(y + cell, tl.sum(w0 * b0 + w1 * b1, 1, keep_dims=True) + w_skip * given, real)
        if t == count - 1:
            _store_pair(final + own, b0, b1, section, real, ORDER)


@triton.jit
def adjoint_kernel(
    x: Tile,
    outer: Tile,
    inner: Tile,
    drive: Tile,
    readout: Tile,
    skip: Tile,
    control: Tile,
    lengths: Tile,
    resets: Tile,
    dt: Tile,
    checkpoints: Tile,
    d_y: Tile,
    d_final: Tile,
    d_x: Tile,
    d_start: Tile,
    d_weights: Tile,
    d_control: Tile,
    buffer: Tile,
    steps: Tile,
    channels: Tile,
    ORDER: tl.constexpr,
    BLOCK: tl.constexpr,
    SECTIONS: tl.constexpr,
) -> None:
    """`d_weights` has a row for each sequence and channel, so no two programs write one place.

    That row holds the five weights' gradients side by side. `d_y` and `d_final` may be None.
    """
    sequence = tl.program_id(0).to(tl.int64)
    channel = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)[:, None]
    section = tl.arange(0, SECTIONS)[None, :]
    real = channel < channels
    own = (sequence * channels + channel) * ORDER
    buffer += (sequence * _CHUNK * channels + channel) * ORDER
    bias0, bias1 = _load_angles(outer, inner, channel, section, real, ORDER)
    w0, w1 = _load_pair(readout + channel * ORDER, section, real, ORDER)
    w_drive = tl.load(drive + channel, real, 0)
    w_skip = tl.load(skip + channel, real, 0)
    count = steps
    if lengths is not None:
        count = tl.load(lengths + sequence)
    d_b0 = tl.zeros_like(w0)
    d_b1 = tl.zeros_like(w0)
    d_w0 = tl.zeros_like(w0)
    d_w1 = tl.zeros_like(w0)
    d_bias0 = tl.zeros_like(w0)
    d_bias1 = tl.zeros_like(w0)
    d_drive = tl.zeros_like(w_skip)
    d_skip = tl.zeros_like(w_skip)
    chunks = tl.cdiv(steps, _CHUNK)
    for chunks_done in range(chunks):
        chunk = chunks - 1 - chunks_done
        rows = tl.minimum(steps - chunk * _CHUNK, _CHUNK)
        place = (sequence * chunks + chunk) * channels + channel
        b0, b1 = _load_pair(checkpoints + place * ORDER, section, real, ORDER)
        for offset in range(rows):
            _store_pair(buffer + offset * channels * ORDER, b0, b1, section, real, ORDER)
            row = sequence * steps + chunk * _CHUNK + offset
            cell = row * channels + channel
            signal = w_drive * tl.load(x + cell, real, 0)
            angle0, angle1 = _angles_at(bias0, bias1, control, dt, row, cell, real)
            b0, b1 = step(b0, b1, signal, angle0, angle1, resets, dt, row, section, ORDER)
        tl.debug_barrier()  # one thread may read what another has written
        for rows_done in range(rows):
            offset = rows - 1 - rows_done
            t = chunk * _CHUNK + offset
            row = sequence * steps + t
            cell = row * channels + channel
            given = tl.load(x + cell, real, 0)
            seed = tl.zeros_like(given)
            if d_y is not None:
                seed = tl.load(d_y + cell, real, 0)
            if d_final is not None:  # noqa: SIM102
                if t == count - 1:
                    last0, last1 = _load_pair(d_final + own, section, real, ORDER)
                    d_b0 += last0
                    d_b1 += last1
            d_w0 += seed * b0
            d_w1 += seed * b1
            d_b0 += seed * w0
            d_b1 += seed * w1
            b0, b1 = _load_pair(buffer + offset * channels * ORDER, section, real, ORDER)
            angle0, angle1 = _angles_at(bias0, bias1, control, dt, row, cell, real)
            d_b0, d_b1, d_signal, d_angle0, d_angle1 = step_adjoint(
                d_b0, d_b1, b0, b1, w_drive * given, angle0, angle1, resets, dt, row, section, ORDER
            )
            tl.store(d_x + cell, d_signal * w_drive + seed * w_skip, real)
            if control is not None:
                by_section = d_angle0 * _INNER_GAIN + d_angle1 * _OUTER_GAIN
                tl.store(d_control + cell, tl.sum(by_section, 1, keep_dims=True), real)
            d_bias0 += d_angle0
            d_bias1 += d_angle1
            d_drive += d_signal * given
            d_skip += seed * given
        tl.debug_barrier()
    _store_pair(d_start + own, d_b0, d_b1, section, real, ORDER)
    d_weights += (sequence * channels + channel) * (2 * ORDER + 2)
    tl.store(d_weights + section, d_bias1, real & (2 * section < ORDER))
    tl.store(d_weights + (ORDER + 1) // 2 + section, d_bias0, real & (2 * section + 1 < ORDER))
    tl.store(d_weights + ORDER, d_drive, real)
    _store_pair(d_weights + ORDER + 1, d_w0, d_w1, section, real, ORDER)
    tl.store(d_weights + 2 * ORDER + 1, d_skip, real)


def tile_of(order: int) -> dict[str, int]:
    """A program is one warp, and each of its threads holds at most two sections."""
    sections = triton.next_power_of_2((order + 1) // 2)
    return {"ORDER": order, "BLOCK": min(32, max(64 // sections, 1)), "SECTIONS": sections}


def _launch(kernel: triton.JITFunction, order: int, *tensors: Tensor | None) -> None:
    x = tensors[0]
    assert x is not None
    batch, steps, channels = x.shape
    tile = tile_of(order)
    if x.numel():
        with torch.cuda.device_of(x):
            given = [each if each is None else each.contiguous() for each in tensors]
            grid = (batch, triton.cdiv(channels, tile["BLOCK"]))
            kernel[grid](*given, steps, channels, **tile, num_warps=1)


def _outputs(
    x: Tensor,
    start: Tensor,
    weights: list[Tensor],
    control: Tensor | None,
    lengths: Tensor | None,
    resets: Tensor | None,
    dt: Tensor | None,
    keeps: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    chunks = -(-x.shape[1] // CHUNK) if keeps else 0
    checkpoints = x.new_empty(x.shape[0], chunks, start.shape[1])
    return x.new_empty(x.shape), x.new_empty(start.shape), checkpoints


@torch.library.custom_op("torchvarma::fused_cascade", mutates_args=())
def forward(
    x: Tensor,
    start: Tensor,
    weights: list[Tensor],
    control: Tensor | None,
    lengths: Tensor | None,
    resets: Tensor | None,
    dt: Tensor | None,
    keeps: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """y, the final state and, if it `keeps` them, the checkpoints. `weights` is a `Cascade`."""
    inputs = (control, lengths, resets, dt)
    y, final, checkpoints = _outputs(x, start, weights, *inputs, keeps)
    order = weights[3].shape[-1]
    kept = checkpoints if keeps else None
    _launch(forward_kernel, order, x, start, *weights, *inputs, y, final, kept)
    return y, final, checkpoints


def _gradients(
    x: Tensor, weights: list[Tensor], control: Tensor | None, *others: Tensor | None
) -> list[Tensor]:
    batch, _, channels = x.shape
    order = weights[3].shape[-1]
    shapes = [x.shape, (batch, channels * order), (batch, channels, 2 * order + 2)]
    return [x.new_empty(shape) for shape in (*shapes, (0,) if control is None else x.shape)]


@torch.library.custom_op("torchvarma::fused_cascade_adjoint", mutates_args=())
def adjoint(
    x: Tensor,
    weights: list[Tensor],
    control: Tensor | None,
    lengths: Tensor | None,
    resets: Tensor | None,
    dt: Tensor | None,
    checkpoints: Tensor,
    d_y: Tensor | None,
    d_final: Tensor | None,
) -> list[Tensor]:
    """The gradients for x, for the start, for the weights in each sequence, and for the control."""
    found = _gradients(x, weights, control)
    buffer = x.new_empty(len(x), CHUNK, checkpoints.shape[-1])
    inputs = (control, lengths, resets, dt, checkpoints, d_y, d_final)
    _launch(adjoint_kernel, weights[3].shape[-1], x, *weights, *inputs, *found, buffer)
    return found


forward.register_fake(_outputs)
adjoint.register_fake(_gradients)
