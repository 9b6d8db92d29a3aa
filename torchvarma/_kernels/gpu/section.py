"""One selective section of `_systems.cascade`, and its adjoint, as Triton kernels.

A program takes one sequence and a block of channels, and walks through time with the two states in
registers. The adjoint reads the stored states, so memory is linear in them. With d for a gradient,
one step and its adjoint are

    f      = c1 u + s1 b1            d f  = c0 d b0' - s0 d b1'
    passed = c1 b1 - s1 u            d u  = c1 d f - s1 d passed
    b0'    = c0 f + s0 b0            d b0 = s0 d b0' + c0 d b1'
    b1'    = c0 b0 - s0 f            d b1 = s1 d f + c1 d passed

Since c = r sech(angle) and s = r tanh(angle), an angle has the gradient c (c ds - s dc) / r.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchvarma._systems.cascade import INNER_GAIN, LARGEST_ANGLE, OUTER_GAIN
from torchvarma._systems.lattice import DAMPING

BLOCK = 32
"""Channels in a program: one warp, with a thread for each."""

_INNER_GAIN = tl.constexpr(INNER_GAIN)
_OUTER_GAIN = tl.constexpr(OUTER_GAIN)
_LARGEST = tl.constexpr(LARGEST_ANGLE)
_DAMPING = tl.constexpr(DAMPING)


@triton.jit
def _rotation(angle: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    damping = tl.full(angle.shape, _DAMPING, angle.dtype)  # a literal would be rounded to float32
    clamped = tl.where(angle > _LARGEST, _LARGEST, tl.where(angle < -_LARGEST, -_LARGEST, angle))
    grown = tl.exp(clamped)
    scale = 2 * damping / (grown * grown + 1)
    return grown * scale, damping - scale


@triton.jit
def _angle_gradient(
    angle: tl.tensor, c: tl.tensor, s: tl.tensor, d_c: tl.tensor, d_s: tl.tensor
) -> tl.tensor:
    slope = c * (c * d_s - s * d_c) / tl.full(angle.shape, _DAMPING, angle.dtype)
    return tl.where(tl.abs(angle) > _LARGEST, 0, slope)


@triton.jit
def forward_kernel(
    signal: tl.tensor,
    control: tl.tensor,
    start: tl.tensor,
    outer: tl.tensor,
    inner: tl.tensor,
    states: tl.tensor,
    passed: tl.tensor,
    steps: tl.tensor,
    channels: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    sequence = tl.program_id(0).to(tl.int64)
    channel = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    real = channel < channels
    outer_angle = tl.load(outer + channel, real, 0)
    inner_angle = tl.load(inner + channel, real, 0)
    b0 = tl.load(start + 2 * (sequence * channels + channel), real, 0)
    b1 = tl.load(start + 2 * (sequence * channels + channel) + 1, real, 0)
    cell = sequence * steps * channels + channel
    for _ in range(steps):
        u = tl.load(signal + cell, real, 0)
        gate = tl.load(control + cell, real, 0)
        c0, s0 = _rotation(inner_angle + gate * _INNER_GAIN)
        c1, s1 = _rotation(outer_angle + gate * _OUTER_GAIN)
        f = c1 * u + s1 * b1
        tl.store(passed + cell, c1 * b1 - s1 * u, real)
        b1 = c0 * b0 - s0 * f
        b0 = c0 * f + s0 * b0
        tl.store(states + 2 * cell, b0, real)
        tl.store(states + 2 * cell + 1, b1, real)
        cell += channels


@triton.jit
def adjoint_kernel(
    signal: tl.tensor,
    control: tl.tensor,
    start: tl.tensor,
    outer: tl.tensor,
    inner: tl.tensor,
    states: tl.tensor,
    d_states: tl.tensor,
    d_passed: tl.tensor,
    d_signal: tl.tensor,
    d_control: tl.tensor,
    d_start: tl.tensor,
    d_outer: tl.tensor,
    d_inner: tl.tensor,
    steps: tl.tensor,
    channels: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """The angles' gradients have a row for each sequence, so no two programs write one place."""
    sequence = tl.program_id(0).to(tl.int64)
    channel = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    real = channel < channels
    own = sequence * channels + channel
    outer_angle = tl.load(outer + channel, real, 0)
    inner_angle = tl.load(inner + channel, real, 0)
    first_b0 = tl.load(start + 2 * own, real, 0)
    first_b1 = tl.load(start + 2 * own + 1, real, 0)
    d_b0 = tl.full(channel.shape, 0, first_b0.dtype)
    d_b1 = d_b0
    outer_total = d_b0
    inner_total = d_b0
    cell = (sequence * steps + steps - 1) * channels + channel
    for _ in range(steps):
        has_past = real & (cell >= (sequence * steps + 1) * channels)
        b0 = tl.where(has_past, tl.load(states + 2 * (cell - channels), has_past, 0), first_b0)
        b1 = tl.where(has_past, tl.load(states + 2 * (cell - channels) + 1, has_past, 0), first_b1)
        u = tl.load(signal + cell, real, 0)
        gate = tl.load(control + cell, real, 0)
        angle0 = inner_angle + gate * _INNER_GAIN
        angle1 = outer_angle + gate * _OUTER_GAIN
        c0, s0 = _rotation(angle0)
        c1, s1 = _rotation(angle1)
        f = c1 * u + s1 * b1

        d_b0 += tl.load(d_states + 2 * cell, real, 0)
        d_b1 += tl.load(d_states + 2 * cell + 1, real, 0)
        d_out = tl.load(d_passed + cell, real, 0)
        d_f = c0 * d_b0 - s0 * d_b1
        d_angle0 = _angle_gradient(angle0, c0, s0, f * d_b0 + b0 * d_b1, b0 * d_b0 - f * d_b1)
        d_angle1 = _angle_gradient(angle1, c1, s1, u * d_f + b1 * d_out, b1 * d_f - u * d_out)
        tl.store(d_signal + cell, c1 * d_f - s1 * d_out, real)
        tl.store(d_control + cell, d_angle0 * _INNER_GAIN + d_angle1 * _OUTER_GAIN, real)
        inner_total += d_angle0
        outer_total += d_angle1
        d_b0 = s0 * d_b0 + c0 * d_b1
        d_b1 = s1 * d_f + c1 * d_out
        cell -= channels
    tl.store(d_start + 2 * own, d_b0, real)
    tl.store(d_start + 2 * own + 1, d_b1, real)
    tl.store(d_outer + own, outer_total, real)
    tl.store(d_inner + own, inner_total, real)


def _launch(kernel: triton.JITFunction, tensors: list[Tensor]) -> None:
    batch, steps, channels = tensors[0].shape
    if tensors[0].numel():
        with torch.cuda.device_of(tensors[0]):
            grid = (batch, triton.cdiv(channels, BLOCK))
            kernel[grid](*tensors, steps, channels, BLOCK=BLOCK, num_warps=1)


def _outputs(signal: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
    return signal.new_empty(*signal.shape, 2), signal.new_empty(signal.shape)


@torch.library.custom_op("torchvarma::selective_section", mutates_args=())
def section(
    signal: Tensor, control: Tensor, start: Tensor, outer: Tensor, inner: Tensor
) -> tuple[Tensor, Tensor]:
    """As `cascade.scan_section`."""
    inputs = [each.contiguous() for each in (signal, control, start, outer, inner)]
    outputs = _outputs(signal)
    _launch(forward_kernel, [*inputs, *outputs])
    return outputs


def _gradients(inputs: list[Tensor], *others: Tensor) -> list[Tensor]:
    return [each.new_empty(each.shape) for each in inputs]


@torch.library.custom_op("torchvarma::selective_section_adjoint", mutates_args=())
def section_adjoint(
    inputs: list[Tensor], states: Tensor, d_states: Tensor, d_passed: Tensor
) -> list[Tensor]:
    """The gradients for the five inputs of `section`."""
    given = [each.contiguous() for each in (*inputs, states, d_states, d_passed)]
    found = _gradients(inputs[:3])
    batch, _, channels = inputs[0].shape
    by_sequence = [states.new_empty(batch, channels) for _ in range(2)]
    _launch(adjoint_kernel, [*given, *found, *by_sequence])
    return [*found, *(each.sum(0) for each in by_sequence)]


section.register_fake(_outputs)
section_adjoint.register_fake(_gradients)
