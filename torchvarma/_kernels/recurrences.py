"""The recurrences behind the sequence layers, as functions of plain weights, on every back end.

Each has a `scan(x, state, count, timing, *weights)` for x (batch, T, channels), and a
`step(x, state, *weights)` for x (batch, channels). Both return the outputs and the state
(batch, states). `count` is None, or each sequence's length; x is zero past it. The linear
recurrence takes no `timing.dt`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear

from torchvarma._kernels import cascade as cascade_kernel
from torchvarma._kernels import selective, triton_cascade
from torchvarma._kernels.dispatch import fused, kernels_apply
from torchvarma._kernels.layout import swap_blocks
from torchvarma._recompute import recomputed
from torchvarma._runtime import is_exported, records_gradient, rounds_products, widen
from torchvarma._systems import cascade, lattice, lti, transform
from torchvarma._systems.scan import LEVELS, last_row, scan_any_length
from torchvarma._systems.timing import REGULAR, Timing, scan_with_resets

Outputs = tuple[Tensor, Tensor]


class Recurrence(NamedTuple):
    scan: Callable[..., Outputs]
    step: Callable[..., Outputs]


def all_powers(matrix: Tensor) -> Tensor:
    """A, A^2, A^4, ... on a new first axis, as many as an exported graph can use."""
    powers = [matrix]
    while len(powers) < LEVELS:
        powers.append(powers[-1] @ powers[-1])
    return torch.stack(powers)


def _by_head(x: Tensor, heads: int) -> Tensor:
    return x.reshape(*x.shape[:-1], heads, x.shape[-1] // heads)


def _linear_exported(
    x: Tensor, state: Tensor, count: Tensor | None, system: lti.System, powers: Tensor
) -> Outputs:
    heads = int(system.A.shape[0])
    a, b, c, d = (part.to(x.dtype).transpose(1, 2) for part in system)
    levels = powers.to(x.dtype).transpose(2, 3).unbind(0)
    rows = _by_head(x, heads).transpose(1, 2)
    start = _by_head(state, heads).unsqueeze(2)
    first = torch.arange(x.shape[1], device=x.device)[:, None] == 0
    after = scan_any_length(
        lambda earlier, later, level: later + earlier @ levels[level],
        rows @ b + torch.where(first, start @ a, 0.0),
        torch.zeros_like(start),
    )
    y = torch.cat([start, after], 2)[:, :, :-1] @ c + rows @ d
    return y.transpose(1, 2).flatten(2), last_row(after.transpose(1, 2).flatten(2), count)


def _linear_with_resets(
    x: Tensor, state: Tensor, count: Tensor | None, resets: Tensor, system: lti.System
) -> Outputs:
    heads = int(system.A.shape[0])
    a, b, c, d = (widen(part).mT for part in system)
    rows = widen(_by_head(x, heads)).movedim(2, 0)
    start = widen(_by_head(state, heads)).movedim(1, 0)
    after = scan_with_resets(a, rows @ b.unsqueeze(1), start, resets)
    before = torch.where(
        resets.unsqueeze(-1), 0, torch.cat([start.unsqueeze(2), after[:, :, :-1]], 2)
    )
    y = before @ c.unsqueeze(1) + rows @ d.unsqueeze(1)
    final = last_row(after.movedim(0, 2).flatten(2), count)
    return y.movedim(0, 2).flatten(2).to(x.dtype), final.to(x.dtype)


def _linear_scan(
    x: Tensor,
    state: Tensor,
    count: Tensor | None,
    timing: Timing,
    matrix: Tensor,
    powers: Tensor | None = None,
) -> Outputs:
    """`matrix` is each head's `lti.step_matrix`, and `powers` its `all_powers`, if known."""
    heads = int(matrix.shape[0])
    system = lti.from_step_matrix(matrix, state.shape[-1] // heads)
    if timing.resets is not None:
        return _linear_with_resets(x, state, count, timing.resets, system)
    if is_exported():
        powers = all_powers(system.A) if powers is None else powers
        return _linear_exported(x, state, count, system, powers)
    if transform.suits(system, x):
        columns = _by_head(x, heads).permute(2, 1, 3, 0)
        start = _by_head(state, heads).permute(1, 2, 0)
        system = lti.System(*map(widen, system))
        y, final = transform.respond(system, widen(columns), widen(start), count)
        y = y.permute(3, 1, 0, 2).to(x.dtype, memory_format=torch.contiguous_format)
        return y.flatten(2), final.permute(2, 0, 1).flatten(1).to(x.dtype)
    if heads == 1:
        return lti.respond(lti.System(*(widen(part[0]) for part in system)), x, state, count)
    system = lti.System(*(widen(part).unsqueeze(1) for part in system))
    rows = swap_blocks(_by_head(x.flatten(0, 1), heads)).unflatten(1, x.shape[:2])
    y, state = lti.respond(system, rows, _by_head(state, heads).transpose(0, 1), count)
    return swap_blocks(y.flatten(1, 2)).reshape(x.shape), state.transpose(0, 1).flatten(1)


def _linear_step(x: Tensor, state: Tensor, matrix: Tensor, powers: Tensor | None = None) -> Outputs:
    heads = int(matrix.shape[0])
    size = state.shape[-1] // heads
    both = torch.cat([_by_head(state, heads), _by_head(x, heads)], -1)
    both = (both.transpose(0, 1) @ matrix.to(x.dtype)).transpose(0, 1)
    return both[..., size:].flatten(1), both[..., :size].flatten(1)


def _avoiding_tf32(
    function: Callable[..., Outputs], x: Tensor, state: Tensor, *others: object
) -> Outputs:
    if not rounds_products(x):
        return function(x, state, *others)
    y, state = function(x.double(), state.double(), *others)
    return y.float(), state.float()


def _by_products(scan: Callable[..., Outputs], step: Callable[..., Outputs]) -> Recurrence:
    """TF32 would round a pole of 0.9999 past 1. Where it is on, products are done in float64."""
    return Recurrence(partial(_avoiding_tf32, scan), partial(_avoiding_tf32, step))


_LINEAR = _by_products(_linear_scan, _linear_step)


def cascade_matrix(weights: Sequence[Tensor]) -> Tensor:
    columns = [each.reshape(len(weights[0]), -1) if each.dim() == 1 else each for each in weights]
    parts = widen(torch.cat(columns, 1)).split([each.shape[1] for each in columns], 1)  # one cast
    outer, inner, drive, readout, skip = parts
    return cascade.step_matrix(
        cascade.Cascade(outer, inner, drive.squeeze(1), readout, skip.squeeze(1))
    )


def _recomputed_section(
    signal: Tensor, control: Tensor, start: Tensor, outer: Tensor, inner: Tensor | None
) -> Outputs:
    """A scan keeps many times its input for the backward pass, so it is run again there."""
    angles = [outer] if inner is None else [outer, inner]
    return recomputed(cascade.scan_section, signal, control, start, *angles)


def _cascade_in_torch(
    count: Tensor | None, timing: Timing, x: Tensor, state: Tensor, *others: Tensor
) -> Outputs:
    """The kernel's twin, with the same inputs."""
    weights = cascade.Cascade(*others[:5])
    control = others[5] if len(others) > 5 else None
    if control is None and timing.dt is not None:
        control = torch.zeros_like(x)
    if control is None:
        matrix = cascade_matrix(weights)
        if x.dim() == 2:
            return _LINEAR.step(x, state, matrix)
        return _LINEAR.scan(x, state, count, timing, matrix)
    state = _by_head(state, x.shape[-1])
    if x.dim() == 2:
        y, state = cascade.step(weights, x, state, control)
        return y, state.flatten(1)
    y, states = cascade.scan(weights, x, state, control, _recomputed_section, timing)
    return y, last_row(states.flatten(2), count)


def _exact_linear(x: Tensor, weight: Tensor) -> Tensor:
    """To float32's precision even under TF32, by splitting each factor (Ootomo and Yokota 2022)."""
    if not rounds_products(x):
        return linear(x, weight)
    if triton_cascade.suits_triton(x):
        return triton_cascade.exact_linear(x, weight)
    x_high, weight_high = (each.detach().bfloat16().float() for each in (x, weight))
    x_low = x - x_high
    return (
        linear(x_high, weight_high) + linear(x_high, weight - weight_high) + linear(x_low, weight)
    )


def _cascade_scan(
    x: Tensor, state: Tensor, count: Tensor | None, timing: Timing, *weights: Tensor
) -> Outputs:
    """The weights are a `Cascade`'s and then, for a selective layer, the gate."""
    dtype = x.dtype
    inputs = [x, state, *[each if each.dtype is dtype else each.to(dtype) for each in weights]]
    if len(weights) > 5:
        inputs[-1] = _exact_linear(x, inputs[-1])
    given = [each for each in timing if each is not None]
    twin = partial(_cascade_in_torch, count, timing)
    if not (given and records_gradient(*given)):  # the kernels have no gradient for dt
        if kernels_apply(*inputs, *given):
            return fused(partial(cascade_kernel.evaluate, count, timing), twin, *inputs)
        if triton_cascade.suits_triton(x):
            return fused(partial(triton_cascade.evaluate, count, timing), twin, *inputs)
    return twin(*inputs)


def _cascade_step(x: Tensor, state: Tensor, *weights: Tensor) -> Outputs:
    return _cascade_scan(x, state, None, REGULAR, *weights)


class GatedLattice(NamedTuple):
    """A selective layer with wide heads, as dense maps that also put the heads last."""

    bias: Tensor
    gate: Tensor
    drive: Tensor
    readout: Tensor
    skip: Tensor
    q: Tensor
    u: Tensor


def _lattice_scan(
    angles: bool, x: Tensor, state: Tensor, count: Tensor | None, timing: Timing, *weights: Tensor
) -> Outputs:
    """With `angles` the gate moves the stages' angles; without, their hyperbolic sines."""
    w = GatedLattice(*(each.to(x.dtype) for each in weights))
    order, d, _, heads = w.q.shape
    state = state.unflatten(-1, (heads, order, d)).movedim(1, -1)
    a = linear(x, w.gate, w.bias).unflatten(-1, (order, d, heads))
    if angles:
        grown = a.clamp(-lattice.LARGEST_ANGLE, lattice.LARGEST_ANGLE).exp()
        a = (grown - grown.reciprocal()) / 2  # sinh, which not every exporter has
    drive = linear(x, w.drive).unflatten(-1, (d, heads))
    if timing.dt is not None:
        # Small rotations then grow as dt, and the last stage's leak as its root. The mixers stay.
        is_last = torch.arange(order, device=x.device)[:, None, None] == order - 1
        a = a * timing.dt[..., None, None, None] ** torch.where(is_last, -0.5, -1.0).to(x.dtype)
        a = a.clamp(-1e15, 1e15)
    if x.dim() == 3:
        states = selective.scan(state, drive, a, w.q, w.u, timing.resets).flatten(-3)
    else:
        states = lattice.step(state, drive, a, w.q, w.u).flatten(-3)
    last = last_row(states, count) if x.dim() == 3 else states
    last = last.unflatten(-1, (order * d, heads)).transpose(1, 2).flatten(1)
    return linear(states, w.readout) + linear(x, w.skip), last


def _lattice_step(angles: bool, x: Tensor, state: Tensor, *weights: Tensor) -> Outputs:
    return _lattice_scan(angles, x, state, None, REGULAR, *weights)


RECURRENCES = {
    "linear": _LINEAR,
    "cascade": Recurrence(_cascade_scan, _cascade_step),
    "lattice": _by_products(partial(_lattice_scan, True), partial(_lattice_step, True)),
    "first_order_lattice": _by_products(
        partial(_lattice_scan, False), partial(_lattice_step, False)
    ),
}
