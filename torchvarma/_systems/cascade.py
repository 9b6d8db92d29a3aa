"""A cascade of scalar lattices of order two: one small, lossless filter bank for each channel.

A section has an inner and an outer state, b0 and b1, and an angle for each. With c = r sech(angle)
and s = r tanh(angle), for r just below 1, a step takes its input u through two rotations:

    passed = c1 b1 - s1 u,    f = c1 u + s1 b1,    b1 <- c0 b0 - s0 f,    b0 <- c0 f + s0 b0.

`passed` is the next section's input. A step thus maps (states, input) to (states, one discarded
number) orthogonally, also if the angles change at every step; the states are then the orthonormal
basis of Kautz (1954). The poles z and z* of a section give

    inner angle = log(|1 + z| / |1 - z|),    outer angle = -atanh(|z|^2).

For a slow pole these are about log(2 / |1 - z|) and -log(memory) / 2. So an optimiser's step
changes frequency and memory by a *ratio*, whatever their size, and leaves other sections alone.

A row that comes a time dt after the last one has its section changed in four ways, none of which
does anything at dt = 1. With n^2 = 1 + (dt - 1) sech^2(outer angle):

- The inner angle falls by log(dt). That multiplies the frequency by dt, as the bilinear map does.
- The outer rotation becomes (c1 sqrt(dt), s1) / n. That multiplies a slow decay rate by dt.
- The first section's input is multiplied by sqrt(dt) / n, since a row stands for a signal that
  lasts for dt. The factor is at most cosh(outer angle), which keeps the state bounded.
- Both states shrink by 1 / (1 + max(n^2 - 1, 0)^2 / 16), so a gap longer than the memory forgets.

For poles that are slow beside dt, these discretise one continuous system to first order in dt.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardtanh, pad

from torchvarma._systems.lattice import DAMPING
from torchvarma._systems.scan import run_varying
from torchvarma._systems.timing import REGULAR, Timing, unless_reset

LARGEST_ANGLE = 20.0
"""Far past where a rotation is a reflection to rounding. Part of the file format."""

INNER_GAIN = 1.0
OUTER_GAIN = -0.5
"""How a control signal g moves the two angles. In this ratio it slows a section's clock by exp(g):
the frequency falls and the memory grows alike. Part of the file format."""

SectionScan = Callable[..., tuple[Tensor, Tensor]]
"""`scan_section`, or a back end's equal of it."""


class Cascade(NamedTuple):
    """The raw weights. Under an odd order, the last section has its outer state alone."""

    outer: Tensor
    """(channels, sections)."""
    inner: Tensor
    """(channels, order // 2)."""
    drive: Tensor
    """(channels,)."""
    readout: Tensor
    """(channels, order): of the states after a step."""
    skip: Tensor
    """(channels,)."""


def angles_of(poles: Tensor) -> tuple[Tensor, Tensor]:
    """The outer and inner angles of the sections with these poles and their conjugates."""
    return -poles.abs().square().atanh(), ((1 + poles).abs() / (1 - poles).abs()).log()


def _rotation(angle: Tensor) -> tuple[Tensor, Tensor]:
    angle = hardtanh(angle, -LARGEST_ANGLE, LARGEST_ANGLE)
    # No product with DAMPING itself: ONNX's optimiser would take it for 1, and drop it.
    scale = 2 * DAMPING * (-2 * angle).sigmoid()
    return angle.exp() * scale, DAMPING - scale


def _rotations(outer: Tensor, inner: Tensor | None, control: Tensor) -> tuple[Tensor, ...]:
    """c0, s0, c1 and s1. A section with no inner stage reflects f into its outer state."""
    c1, s1 = _rotation(outer + OUTER_GAIN * control)
    if inner is None:
        return torch.zeros_like(c1), torch.full_like(c1, -DAMPING), c1, s1
    return *_rotation(inner + INNER_GAIN * control), c1, s1


def _angles(weights: Cascade, section: int) -> tuple[Tensor, Tensor | None]:
    has_inner = section < weights.inner.shape[-1]
    return weights.outer[:, section], weights.inner[:, section] if has_inner else None


def _section_states(state: Tensor, section: int) -> Tensor:
    """(..., 2), from all the states (..., order)."""
    pair = state[..., 2 * section : 2 * section + 2]
    return pair if 2 * section + 1 < state.shape[-1] else pad(pair, (1, 0))


def _join(pairs: list[Tensor], order: int) -> Tensor:
    return torch.cat([*pairs[:-1], pairs[-1][..., order % 2 :]], -1)


def step(weights: Cascade, x: Tensor, state: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
    """The output and the next state, for x (..., channels) and the state (..., channels, order)."""
    signal = weights.drive * x
    pairs = []
    for section in range(weights.outer.shape[-1]):
        c0, s0, c1, s1 = _rotations(*_angles(weights, section), control)
        inner, outer = _section_states(state, section).unbind(-1)
        middle = c1 * signal + s1 * outer
        signal = c1 * outer - s1 * signal
        pairs.append(torch.stack([c0 * middle + s0 * inner, c0 * inner - s0 * middle], -1))
    state = _join(pairs, state.shape[-1])
    return (state * weights.readout).sum(-1) + weights.skip * x, state


def step_matrix(weights: Cascade) -> Tensor:
    """Each channel's `lti.step_matrix` with no control.

    Each quantity of a step is held as its row of coefficients on (states, x). Both rotations of a
    section have the form [[s, c], [c, -s]]: the outer one on (b1, u), and the inner one on (b0, f).
    """
    channels, order = weights.readout.shape
    sections = weights.outer.shape[-1]
    c, s = _rotation(torch.cat([weights.outer, weights.inner], 1))
    rotations = torch.stack([s, c, c, -s], -1).unflatten(-1, (2, 2)).unbind(1)
    basis = torch.eye(order + 1, dtype=c.dtype, device=c.device)
    *states, x = basis.expand(channels, -1, -1).unbind(1)

    def rotated(index: int, first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
        return (rotations[index] @ torch.stack([first, second], 1)).unbind(1)

    signal = weights.drive[:, None] * x
    moved: list[Tensor] = []
    for section in range(sections):
        middle, signal = rotated(section, states[min(2 * section + 1, order - 1)], signal)
        if 2 * section + 1 < order:
            moved += rotated(sections + section, states[2 * section], middle)
        else:
            moved.append(middle - (1 - DAMPING) * middle)
    upper = torch.stack(moved, 1)
    lower = torch.baddbmm(
        (weights.skip[:, None] * x).unsqueeze(1), weights.readout.unsqueeze(1), upper
    )
    return torch.cat([upper, lower], 1).mT


def scan_section(
    signal: Tensor, control: Tensor, start: Tensor, outer: Tensor, inner: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """One section's states after each step, (batch, T, channels, 2), and what it passes on."""
    return _scan_rotations(signal, start, *_rotations(outer, inner, control))


def _scan_rotations(
    signal: Tensor,
    start: Tensor,
    c0: Tensor,
    s0: Tensor,
    c1: Tensor,
    s1: Tensor,
    kept: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """`kept` multiplies the states before each step."""
    moves = torch.stack([s0, c0 * s1, c0, -s0 * s1], -1).unflatten(-1, (2, 2))
    if kept is not None:
        moves = moves * kept[..., None, None]
    shifts = (torch.stack([c0, -s0], -1) * (c1 * signal).unsqueeze(-1)).unsqueeze(-1)
    found = run_varying(moves.transpose(1, 2), shifts.transpose(1, 2), start.unsqueeze(-1))
    states = found[..., 0].transpose(1, 2)
    outer_before = torch.cat([start[:, None, :, 1], states[..., 1]], 1)[:, :-1]
    return states, c1 * (outer_before if kept is None else outer_before * kept) - s1 * signal


def scan_timed_section(
    timing: Timing,
    is_first: bool,
    signal: Tensor,
    control: Tensor,
    start: Tensor,
    outer: Tensor,
    inner: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """`scan_section`, for rows with resets or time steps of their own."""
    c0, s0, c1, s1 = _rotations(outer, inner, control)
    kept = torch.ones_like(c1)
    if timing.dt is not None:
        dt = timing.dt.unsqueeze(-1)
        if inner is not None:
            c0, s0 = _rotation(inner + INNER_GAIN * control - dt.log())
        leak = (c1 / DAMPING).square()
        # The first form is exactly 1 at dt = 1, and the second does not cancel for a small dt.
        squared = torch.where(dt >= 1, 1 + (dt - 1) * leak, (s1 / DAMPING).square() + dt * leak)
        shrink = squared.rsqrt()
        gain = dt.sqrt() * shrink
        c1 = c1 * gain
        s1 = s1 * shrink
        signal = signal * gain if is_first else signal
        kept = 1 / (1 + ((dt - 1).clamp(min=0) * leak / 4).square())
    return _scan_rotations(signal, start, c0, s0, c1, s1, unless_reset(kept, timing.resets))


def scan(
    weights: Cascade,
    x: Tensor,
    state: Tensor,
    control: Tensor,
    by_section: SectionScan,
    timing: Timing = REGULAR,
) -> tuple[Tensor, Tensor]:
    """The outputs, and the states after each step, for x and control (batch, T, channels)."""
    signal = weights.drive * x
    pairs = []
    for section in range(weights.outer.shape[-1]):
        start = _section_states(state, section)
        if not timing.is_regular:
            by_section = partial(scan_timed_section, timing, section == 0)
        states, signal = by_section(signal, control, start, *_angles(weights, section))
        pairs.append(states)
    states = _join(pairs, state.shape[-1])
    return (states * weights.readout).sum(-1) + weights.skip * x, states
