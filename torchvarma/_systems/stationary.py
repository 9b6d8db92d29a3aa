"""The stationary covariance, and the test for stability, which need the full run of squarings.

Unrolled, that run would be most of a compiled graph and of the time to compile it, so under
`torch.compile` it is one opaque operation.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch
from torchvarma._runtime import allows_own_gradient, is_compiled, is_eager
from torchvarma._systems.doubling import (
    companion,
    eye_like,
    level_limit,
    lyapunov,
    lyapunov_gradient,
    squarings,
    stack_lags,
    vanishes,
)

Solver = Callable[[Tensor, Tensor, int], tuple[Tensor, Tensor]]
"""`stationary_covariance`, or a back end's equal of it."""


_LARGEST_STACK = 2**18
"""Numbers in a stack of powers, up to which launching an operation costs more than doing it."""


class _SumByStacks(torch.autograd.Function):
    """Doubling with a large radix r: a round sums over the stack I, B, ..., B^(r-1), and then takes
    B^r for B. That is far more arithmetic, in a third of the operations."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, source: Tensor, stacks: list[Tensor]) -> Tensor:
        for stack in stacks:
            source = (stack @ source.unsqueeze(-3) @ stack.mT).sum(-3)
        ctx.save_for_backward(matrix, source, *stacks)
        return source

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        matrix, solution, *stacks = ctx.saved_tensors
        dual = _SumByStacks.apply(matrix.mT, grad, [stack.mT for stack in stacks])
        return lyapunov_gradient(matrix, solution, dual), dual, None


def _solve_by_stacks(matrix: Tensor, source: Tensor, levels: int) -> tuple[Tensor, Tensor]:
    size = matrix.shape[-1]
    digits = 9 if matrix.numel() << 9 <= _LARGEST_STACK else 6
    rounds = -(-levels // digits)
    last = matrix.detach().reshape(-1, size, size)
    powers = matrix.new_empty(rounds, len(last), 2**digits + 1, size, size)
    powers[:, :, 0] = eye_like(matrix)
    for stack in powers:
        stack[:, 1] = last
        for level in range(digits):
            known = 2**level
            later = stack[:, known + 1 : 2 * known + 1].flatten(1, 2)
            torch.bmm(stack[:, 1 : known + 1].flatten(1, 2), stack[:, known], out=later)
        last = stack[:, -1]
    stacks = powers[:, :, :-1].reshape(rounds, *matrix.shape[:-2], -1, size, size)
    solution = _SumByStacks.apply(matrix, source, list(stacks.contiguous()))
    return solution, vanishes([last.reshape(matrix.shape)])


def _solve(matrix: Tensor, source: Tensor, levels: int) -> tuple[Tensor, Tensor]:
    # On the CPU, plain doubling reads its powers, and so can stop early.
    if not matrix.is_cpu and 0 < matrix.numel() << 6 <= _LARGEST_STACK and allows_own_gradient():
        return _solve_by_stacks(matrix, source, levels)
    powers = squarings(matrix, levels, give_up=True)
    # A list that ended early ends in two negligible powers. The eager derivative does not use them.
    needed = powers[:-2] if 2 < len(powers) < levels and is_eager(source) else powers
    return lyapunov(needed, source).contiguous(), vanishes(powers).contiguous()


def _solve_shapes(matrix: Tensor, source: Tensor, levels: int) -> tuple[Tensor, Tensor]:
    flags = matrix.new_empty(matrix.shape[:-2], dtype=torch.bool)
    return source.new_empty(broadcast_batch(matrix.shape, source.shape)), flags


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.levels = inputs[2]
    ctx.source_shape = inputs[1].shape
    ctx.save_for_backward(inputs[0], output[0])


def _solve_adjoint(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor, Tensor, None]:
    matrix, solution = ctx.saved_tensors
    dual = _opaque_solve(matrix.mT, grad, ctx.levels)[0]
    by_matrix = lyapunov_gradient(matrix, solution, dual).sum_to_size(matrix.shape)
    return by_matrix, dual.sum_to_size(ctx.source_shape), None


_opaque_solve = torch.library.custom_op("torchvarma::lyapunov", _solve, mutates_args=())
_opaque_solve.register_fake(_solve_shapes)
_opaque_solve.register_autograd(_solve_adjoint, setup_context=_remember)


def stationary_covariance(matrix: Tensor, source: Tensor, levels: int) -> tuple[Tensor, Tensor]:
    """The solution of X = A X A' + source, and whether A is stable."""
    return (
        _opaque_solve(matrix, source, levels) if is_compiled() else _solve(matrix, source, levels)
    )


def decays(matrix: Tensor, levels: int) -> Tensor:
    """Whether each matrix is stable, with no eigenvalues and so no host wait."""
    matrix = matrix.detach()
    if is_compiled():
        return _opaque_solve(matrix, matrix, levels)[1]
    return vanishes(squarings(matrix, levels))


def is_stable(ar: Tensor, levels: int = level_limit(torch.float64)) -> Tensor:
    return decays(companion(stack_lags(ar, max(ar.shape[-3], 1))), levels)
