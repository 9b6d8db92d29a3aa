"""One row of the cascade, and its adjoint, on the tiles of the Triton kernels in `cascade`.

With d for a gradient, a section's step and its adjoint are

    f      = c1 u + s1 b1            d f  = c0 d b0' - s0 d b1'
    passed = c1 b1 - s1 u            d u  = c1 d f - s1 d passed
    b0'    = c0 f + s0 b0            d b0 = s0 d b0' + c0 d b1'
    b1'    = c0 b0 - s0 f            d b1 = s1 d f + c1 d passed

Since c = r sech(angle) and s = r tanh(angle), an angle has the gradient c (c ds - s dc) / r.
"""

from typing import TypeAlias

import triton
import triton.language as tl

from torchvarma._systems.cascade import LARGEST_ANGLE
from torchvarma._systems.lattice import DAMPING

_LARGEST = tl.constexpr(LARGEST_ANGLE)
_DAMPING = tl.constexpr(DAMPING)

Tile: TypeAlias = tl.tensor


@triton.jit
def _damping(like: Tile) -> Tile:
    return tl.full(like.shape, _DAMPING, like.dtype)  # a literal would be rounded to float32


@triton.jit
def _rotation(angle: Tile) -> tuple[Tile, Tile]:
    clamped = tl.where(angle > _LARGEST, _LARGEST, tl.where(angle < -_LARGEST, -_LARGEST, angle))
    grown = tl.exp(clamped)
    scale = 2 * _damping(angle) / (grown * grown + 1)
    return grown * scale, _damping(angle) - scale


@triton.jit
def _angle_gradient(angle: Tile, c: Tile, s: Tile, d_c: Tile, d_s: Tile) -> Tile:
    return tl.where(tl.abs(angle) > _LARGEST, 0, c * (c * d_s - s * d_c) / _damping(angle))


@triton.jit
def _column(tile: Tile, section: Tile, index: tl.constexpr) -> Tile:
    return tl.sum(tl.where(section == index, tile, 0), 1, keep_dims=True)


@triton.jit
def _clock(c1: Tile, s1: Tile, resets: Tile, dt: Tile, row: Tile) -> tuple[Tile, Tile, Tile]:
    """A row's factors on c1, on s1 and on the states, as in `cascade.scan_timed_section`."""
    shrink = tl.full(c1.shape, 1, c1.dtype)
    gain = shrink
    kept = shrink
    if dt is not None:
        elapsed = tl.load(dt + row)
        leak = (c1 / _damping(c1)) * (c1 / _damping(c1))
        rest = (s1 / _damping(c1)) * (s1 / _damping(c1))
        shrink = 1 / tl.sqrt(
            tl.where(elapsed >= 1, 1 + (elapsed - 1) * leak, rest + elapsed * leak)
        )
        gain = tl.sqrt(elapsed) * shrink
        excess = tl.maximum(elapsed - 1, 0) * leak / 4
        kept = 1 / (1 + excess * excess)
    if resets is not None:
        kept = tl.where(tl.load(resets + row) != 0, 0, kept)
    return gain, shrink, kept


@triton.jit
def _section_inputs(
    first: Tile, c1: Tile, s1: Tile, b1: Tile, section: Tile, ORDER: tl.constexpr
) -> Tile:
    """u: `first` in the first column, and in each later one what the section before passes on."""
    u = tl.where(section == 0, first, 0)
    for index in tl.static_range(1, (ORDER + 1) // 2):
        u = tl.where(section == index, _column(c1 * b1 - s1 * u, section, index - 1), u)
    return u


@triton.jit
def _inner_rotation(angle0: Tile, section: Tile, ORDER: tl.constexpr) -> tuple[Tile, Tile]:
    """A section with no inner stage reflects f into its outer state."""
    c0, s0 = _rotation(angle0)
    has_inner = 2 * section + 1 < ORDER
    return tl.where(has_inner, c0, 0), tl.where(has_inner, s0, -_damping(s0))


@triton.jit
def step(
    b0: Tile,
    b1: Tile,
    signal: Tile,
    angle0: Tile,
    angle1: Tile,
    resets: Tile,
    dt: Tile,
    row: Tile,
    section: Tile,
    ORDER: tl.constexpr,
) -> tuple[Tile, Tile]:
    c0, s0 = _inner_rotation(angle0, section, ORDER)
    c1, s1 = _rotation(angle1)
    gain, shrink, kept = _clock(c1, s1, resets, dt, row)
    c1 *= gain
    s1 *= shrink
    b0 *= kept
    b1 *= kept
    f = c1 * _section_inputs(signal * gain, c1, s1, b1, section, ORDER) + s1 * b1
    return c0 * f + s0 * b0, c0 * b0 - s0 * f


@triton.jit
def step_adjoint(
    d_b0: Tile,
    d_b1: Tile,
    b0: Tile,
    b1: Tile,
    signal: Tile,
    angle0: Tile,
    angle1: Tile,
    resets: Tile,
    dt: Tile,
    row: Tile,
    section: Tile,
    ORDER: tl.constexpr,
) -> tuple[Tile, Tile, Tile, Tile, Tile]:
    """The gradients for the states before the step, for the signal, and for the two angles."""
    c0, s0 = _inner_rotation(angle0, section, ORDER)
    plain_c1, plain_s1 = _rotation(angle1)
    gain, shrink, kept = _clock(plain_c1, plain_s1, resets, dt, row)
    c1 = plain_c1 * gain
    s1 = plain_s1 * shrink
    kept0 = b0 * kept
    kept1 = b1 * kept
    u = _section_inputs(signal * gain, c1, s1, kept1, section, ORDER)
    f = c1 * u + s1 * kept1

    d_f = c0 * d_b0 - s0 * d_b1
    d_passed = tl.zeros_like(d_f)
    for index in tl.static_range((ORDER + 1) // 2 - 1, 0, -1):
        later = _column(c1 * d_f - s1 * d_passed, section, index)
        d_passed = tl.where(section == index - 1, later, d_passed)
    d_first = tl.where(section == 0, c1 * d_f - s1 * d_passed, 0)
    d_angle0 = _angle_gradient(angle0, c0, s0, f * d_b0 + kept0 * d_b1, kept0 * d_b0 - f * d_b1)
    d_kept0 = s0 * d_b0 + c0 * d_b1
    d_kept1 = s1 * d_f + c1 * d_passed
    d_c1 = u * d_f + kept1 * d_passed
    d_s1 = kept1 * d_f - u * d_passed
    d_plain_c1 = d_c1 * gain
    if dt is not None:
        # The three factors depend on the angle through leak = (c1 / r)^2 alone.
        elapsed = tl.load(dt + row)
        by_log_shrink = d_c1 * c1 + d_s1 * s1 + d_first * u
        by_log_kept = d_kept0 * kept0 + d_kept1 * kept1
        cosine = plain_c1 / _damping(c1)
        rate = tl.maximum(elapsed - 1, 0) / 4
        d_leak = by_log_shrink * shrink * shrink * (1 - elapsed) / 2
        d_leak -= by_log_kept * kept * 2 * (rate * cosine) * (rate * cosine)
        d_plain_c1 += d_leak * 2 * cosine / _damping(c1)
    d_angle1 = _angle_gradient(angle1, plain_c1, plain_s1, d_plain_c1, d_s1 * shrink)
    d_signal = tl.sum(d_first * gain, 1, keep_dims=True)
    return d_kept0 * kept, d_kept1 * kept, d_signal, d_angle0, d_angle1
