"""Companion matrices, and sums over their powers by repeated squaring."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._checks import check_state_size
from torchvarma._runtime import is_eager, peek

_NEGLIGIBLE = 1e-16


def level_limit(dtype: torch.dtype) -> int:
    """Squarings enough for the powers of a stable matrix stored in `dtype` to vanish."""
    return 54 if dtype == torch.float64 else 36


def eye_like(tensor: Tensor, size: int | None = None) -> Tensor:
    size = tensor.shape[-1] if size is None else size
    return torch.eye(size, dtype=tensor.dtype, device=tensor.device)


def stack_lags(lags: Tensor, order: int) -> Tensor:
    """(..., p, m, k) as a column of `order` blocks, padded with zeros."""
    column = lags.flatten(-3, -2)
    missing = order - lags.shape[-3]
    return pad(column, (0, 0, 0, missing * lags.shape[-2])) if missing else column


def companion(column: Tensor) -> Tensor:
    """[column | shifted identity], the transition matrix of the observer form."""
    size, dim = column.shape[-2:]
    check_state_size(size)
    shift = torch.eye(size, size - dim, dtype=column.dtype, device=column.device)
    return torch.cat([column, shift.expand(*column.shape[:-1], size - dim)], -1)


def squarings(matrix: Tensor, limit: int, *, give_up: bool = False) -> list[Tensor]:
    """[A, A^2, A^4, ...], at most `limit` of them. Powers past the list's end count as zero.

    Where reading values is free the list ends one power after the first negligible one. That
    extra power keeps derivatives up to the third right at a nilpotent A, such as zero. With
    `give_up`, a power that has overflowed counts as an end too.
    """
    powers = [matrix]
    while len(powers) < limit:
        values = peek(powers[-1])
        powers.append(powers[-1] @ powers[-1])
        if values is not None and values.is_cpu and _has_ended(values.detach(), give_up):
            break
    return powers


def _has_ended(values: Tensor, give_up: bool) -> bool:
    size = torch.linalg.vector_norm(values).item()
    if give_up and not size < math.inf:
        size = torch.linalg.matrix_norm(values).nan_to_num(0, 0, 0).sum().item()
    return size < _NEGLIGIBLE


def vanishes(powers: list[Tensor]) -> Tensor:
    """Whether each matrix is stable, from `squarings` run to `level_limit`."""
    return powers[-1].detach().abs().amax((-2, -1)) < 1e-8


def _sum_over_powers(powers: list[Tensor], total: Tensor) -> Tensor:
    for power in powers:
        total = total + power @ total @ power.mT
    return total


def lyapunov_gradient(matrix: Tensor, solution: Tensor, dual: Tensor) -> Tensor:
    """For A, given the solution of the adjoint equation Y = A' Y A + (the gradient for X)."""
    return dual @ matrix @ solution.mT + dual.mT @ matrix @ solution


class _Lyapunov(torch.autograd.Function):
    """Its derivative is the adjoint equation: a third of the work of retracing the doubling."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, source: Tensor, powers: list[Tensor]) -> Tensor:
        solution = _sum_over_powers(powers, source)
        ctx.save_for_backward(matrix, solution, *powers)
        return solution

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        matrix, solution, *powers = ctx.saved_tensors
        flipped = [power.mT for power in powers]
        if torch.is_grad_enabled() and not is_eager(grad):
            flipped = squarings(matrix.mT, len(flipped))
        dual = lyapunov([matrix.mT, *flipped[1:]], grad)
        return lyapunov_gradient(matrix, solution, dual), dual, None


def lyapunov(powers: list[Tensor], source: Tensor) -> Tensor:
    """The solution of X = A X A' + source."""
    if is_eager(source):  # tracers and torch.func take the plain operations
        return _Lyapunov.apply(powers[0], source, [power.detach() for power in powers])
    return _sum_over_powers(powers, source)


def finite_gramian(powers: list[Tensor], source: Tensor, count: int | Tensor) -> Tensor:
    """The sum over t < count of (A^t)' source A^t, from the binary digits of `count`."""
    if isinstance(count, int) and count >> len(powers):
        return lyapunov([power.mT for power in powers], source)
    total = torch.zeros_like(source)
    block = source
    for level, power in enumerate(powers):
        if isinstance(count, Tensor):
            digit = (count // 2**level % 2 == 1)[..., None, None]
            total = torch.where(digit, block + power.mT @ total @ power, total)
        elif count >> level == 1 and count % (1 << level) == 0:
            return block
        elif count >> level & 1:
            total = block + power.mT @ total @ power
            if count >> level == 1:
                return total
        block = block + power.mT @ block @ power
    if isinstance(count, Tensor):
        return torch.where((count >= 2 ** len(powers))[..., None, None], block, total)
    return block


def matrix_power(powers: list[Tensor], exponent: int) -> Tensor:
    if exponent >> len(powers):
        return torch.zeros_like(powers[0])
    result = eye_like(powers[0])
    for level, power in enumerate(powers):
        if exponent >> level & 1:
            result = result @ power
    return result


def observe_powers(matrix: Tensor, rows: Tensor, count: int) -> Tensor:
    """rows A^t for t < count, as (..., count, rows, n)."""
    height = rows.shape[-2]
    rows = rows + torch.zeros_like(matrix[..., :1, :1])
    while rows.shape[-2] < count * height:
        more = rows[..., : count * height - rows.shape[-2], :] @ matrix
        rows = torch.cat([rows, more], -2)
        matrix = matrix @ matrix
    return rows.unflatten(-2, (-1, height))[..., :count, :, :]
