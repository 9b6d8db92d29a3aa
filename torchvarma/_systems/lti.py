"""Linear time-invariant systems in O(log T) operations and O(T) work.

Within a chunk the output is one block-Toeplitz product; a scan carries the state between chunks.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._runtime import is_eager
from torchvarma._systems.doubling import companion, eye_like, matrix_power, squarings, stack_lags


class System(NamedTuple):
    """state[t+1] = A state[t] + B x[t] and y[t] = C state[t] + D x[t]."""

    A: Tensor
    B: Tensor
    C: Tensor
    D: Tensor


class Chunked(NamedTuple):
    """A system lifted to steps of `2**level` rows, as matrices that act on rows from the right."""

    level: int
    direct: Tensor
    to_state: Tensor
    from_state: Tensor
    powers: list[Tensor]


def transfer_function(ar: Tensor, numerator: Tensor) -> System:
    """The observer form of y[t] = sum_i ar[i] y[t-1-i] + sum_j numerator[j] x[t-j]."""
    order = max(ar.shape[-3], numerator.shape[-3] - 1, 1)
    column = stack_lags(ar, order)
    first, later = numerator.split([1, numerator.shape[-3] - 1], -3)
    direct = first.squeeze(-3)
    gain = column @ direct + stack_lags(later, order)
    return System(companion(column), gain, eye_like(ar, column.shape[-2])[: ar.shape[-1]], direct)


def lift(system: System, powers: list[Tensor], steps: int, width: int = 96) -> Chunked:
    """Prepare to run `steps` rows, given `squarings(system.A, ...)` of enough levels.

    A chunk holds up to `width` numbers. Wider ones mean more arithmetic and fewer operations.
    """
    outputs, inputs = system.D.shape[-2:]
    level = max(2, (width // max(inputs, outputs)).bit_length() - 1)
    level = min(level, 6, len(powers), (steps - 1).bit_length())
    # Addition broadcasts the batch axes, which `cat` would not.
    zero = torch.zeros_like(system.A[..., :1, :1])
    observe = system.C + zero
    control = system.B + zero
    for power in powers[:level]:
        observe = torch.cat([observe, observe @ power], -2)
        control = torch.cat([power @ control, control], -1)
    size = 1 << level
    later = observe[..., :-outputs, :] @ system.B
    first = system.D + later.new_zeros(*later.shape[:-2], 1, 1)
    response = torch.cat([first, later.expand(*first.shape[:-2], -1, -1)], -2)
    # Rows of length 2 size, read back with length 2 size - 1, each slide one block to the right.
    rows = pad(response.mT, (0, size * outputs)).unsqueeze(-2)
    rows = rows.expand(*rows.shape[:-2], size, -1).flatten(-2)[..., : -size * outputs]
    direct = rows.unflatten(-1, (size, -1))[..., : size * outputs].transpose(-3, -2)
    return Chunked(level, direct.flatten(-3, -2), control.mT, observe.mT, powers)


def _narrow(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast, dropping entries whose products would be denormal (and slow) but not their gradient."""
    if matrix.dtype == dtype or not matrix.is_cpu:
        return matrix.to(dtype)
    return (matrix - torch.where(matrix.abs() < 1e-18, matrix, 0).detach()).to(dtype)


def _times(rows: Tensor, matrix: Tensor, plus: Tensor | None = None) -> Tensor:
    """rows @ matrix + plus, without copying the matrix along an axis that it shares."""
    matrix = _narrow(matrix, rows.dtype)
    if matrix.dim() > 2 and rows.dim() > 2 and matrix.shape[-3] == 1:
        shared = rows.shape[-3:-1]
        if plus is not None:
            plus = plus.expand(*plus.shape[:-3], *shared, -1).flatten(-3, -2)
        return _times(rows.flatten(-3, -2), matrix.squeeze(-3), plus).unflatten(-2, shared)
    product = rows @ matrix
    if plus is None:
        return product
    # In place saves a pass over new memory; tracers do that for themselves.
    return product.add_(plus) if is_eager() and plus.shape == product.shape else product + plus


def _pairs(rows: Tensor) -> tuple[Tensor, ...]:
    if rows.shape[-2] % 2:
        rows = pad(rows, (0, 0, 0, 1))
    return rows.unflatten(-2, (-1, 2)).unbind(-2)


def _scan(start: Tensor, drive: Tensor, powers: list[Tensor]) -> Tensor:
    """All s[t] for t < len(drive), where s[0] = start and s[t+1] = A s[t] + drive[t]."""
    count = drive.shape[-2]
    if count == 1:
        return start
    if not powers:
        return torch.cat([start, drive[..., :-1, :]], -2)
    step = _narrow(powers[0], drive.dtype).mT
    even, odd = _pairs(drive)
    at_even = _scan(start, _times(even, step, odd), powers[1:])
    states = torch.stack([at_even, _times(at_even, step, even)], -2).flatten(-3, -2)
    return states[..., :count, :] if count % 2 else states


def _chunks(x: Tensor, level: int) -> Tensor:
    if extra := -x.shape[-2] % (1 << level):
        x = pad(x, (0, 0, 0, extra))
    return x.reshape(*x.shape[:-2], x.shape[-2] >> level, x.shape[-1] << level)


def _chunk_states(chunked: Chunked, drive: Tensor, state: Tensor | None) -> Tensor:
    start = drive.new_zeros(*drive.shape[:-2], 1, drive.shape[-1])
    start = start if state is None else start + state.unsqueeze(-2)
    return _scan(start, drive, chunked.powers[chunked.level :])


def _run_chunks(chunked: Chunked, rows: Tensor, state: Tensor | None) -> tuple[Tensor, ...]:
    drive = _times(rows, chunked.to_state)
    states = _chunk_states(chunked, drive, state)
    return _times(states, chunked.from_state, _times(rows, chunked.direct)), drive, states


def _run_heads(chunked: Chunked, rows: Tensor, state: Tensor | None) -> tuple[Tensor, ...]:
    """The same for (heads, batch, chunks, width), in a form whose sums all happen in place.

    On CPU, touching a new array as large as the data costs more than a product does.
    """
    direct, to_state, from_state = (_narrow(x[:, 0], rows.dtype) for x in chunked[1:4])
    flat = rows.flatten(1, 2)
    shape = rows.shape[1:3]
    drive = flat.bmm(to_state).unflatten(1, shape)
    states = _chunk_states(chunked, drive, state)
    y = flat.bmm(direct).baddbmm_(states.flatten(1, 2), from_state)
    return y.unflatten(1, shape), drive, states


def _state_at(chunked: Chunked, rows: Tensor, states: Tensor, count: Tensor) -> Tensor:
    """After each sequence's own `count` rows, from the state that opens its last chunk."""
    size = 1 << chunked.level
    width = rows.shape[-1]
    chunk = ((count - 1) // size).expand(rows.shape[:-2])[..., None, None]
    rest = ((count - 1) % size + 1)[..., None, None]
    # Moving the rows that count to the chunk's end lets the usual matrix take them to its state.
    source = torch.arange(width, device=rows.device) - (size - rest) * (width // size)
    moved = rows.take_along_dim(chunk, -2).gather(
        -1, source.clamp(min=0).expand(*chunk.shape[:-1], -1)
    )
    state = states.take_along_dim(chunk, -2)
    for level in range(chunked.level + 1):
        stepped = _times(state, matrix_power(chunked.powers, 1 << level).mT)
        state = torch.where(rest // (1 << level) % 2 == 1, stepped, state)
    return (state + _times(torch.where(source >= 0, moved, 0), chunked.to_state)).squeeze(-2)


def run(
    chunked: Chunked, x: Tensor, state: Tensor | None = None, count: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The outputs for x (..., T, inputs), and the state (..., n) after its last row, or `count`."""
    level = chunked.level
    powers = chunked.powers
    steps = x.shape[-2]
    rows = _chunks(x, level)
    by_head = rows.dim() == 4 and chunked.direct.shape[:-2] == (len(rows), 1) and is_eager()
    by_head = by_head and (state is None or state.shape[:-1] == rows.shape[:2])
    y, drive, states = (_run_heads if by_head else _run_chunks)(chunked, rows, state)
    y = y.reshape(*y.shape[:-2], y.shape[-2] << level, y.shape[-1] >> level)
    if count is not None:
        return y[..., :steps, :], _state_at(chunked, rows, states, count)

    rest = (steps - 1) % (1 << level) + 1
    if rest == 1 << level:
        last = drive[..., -1:, :]
    else:
        y = y[..., :steps, :]
        width = rest * x.shape[-1]
        last = _times(rows[..., -1:, :width], chunked.to_state[..., -width:, :])
    final = last + _times(states[..., -1:, :], matrix_power(powers, rest).mT)
    return y, final.squeeze(-2)


def respond(
    system: System, x: Tensor, state: Tensor | None = None, count: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """`run` for a system that is used once."""
    steps = x.shape[-2]
    return run(lift(system, squarings(system.A, steps.bit_length()), steps), x, state, count)


def observe_adjoint(chunked: Chunked, y: Tensor) -> Tensor:
    """The sum over t of (C A^t)' y[t], by Horner's rule on pairs."""
    y = y[..., : 1 << len(chunked.powers), :]
    terms = _times(_chunks(y, chunked.level), chunked.from_state.mT)
    for power in chunked.powers[chunked.level :]:
        if terms.shape[-2] > 1:
            even, odd = _pairs(terms)
            terms = even + _times(odd, power)
    return terms.squeeze(-2)


def step_matrix(system: System) -> Tensor:
    """[state, x] times this is [next state, y]."""
    rows = [torch.cat([system.A, system.B], -1), torch.cat([system.C, system.D], -1)]
    return torch.cat(rows, -2).mT


def from_step_matrix(matrix: Tensor, size: int) -> System:
    """The inverse of `step_matrix`, for a state of this size."""
    upper, lower = matrix.transpose(-2, -1).split([size, matrix.shape[-1] - size], -2)
    columns = [size, matrix.shape[-2] - size]
    return System(*upper.split(columns, -1), *lower.split(columns, -1))
