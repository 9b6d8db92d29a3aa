"""The stationary covariance, and the test for stability, which need the full run of squarings.

Unrolled, that run would be most of a compiled graph and of the time to compile it, so under
`torch.compile` it is one opaque operation.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch
from torchvarma._runtime import is_compiled, is_eager
from torchvarma._systems.doubling import (
    companion,
    level_limit,
    lyapunov,
    lyapunov_gradient,
    squarings,
    stack_lags,
    vanishes,
)

Solver = Callable[[Tensor, Tensor, int], tuple[Tensor, Tensor]]
"""`stationary_covariance`, or a back end's equal of it."""


def _solve(matrix: Tensor, source: Tensor, levels: int) -> tuple[Tensor, Tensor]:
    powers = squarings(matrix, levels, give_up=True)
    # A list that ended early ends in two negligible powers. The eager derivative does not use them.
    needed = powers[:-2] if 2 < len(powers) < levels and is_eager(source) else powers
    return lyapunov(needed, source).contiguous(), vanishes(powers).contiguous()


def _solve_shapes(matrix: Tensor, source: Tensor, levels: int) -> tuple[Tensor, Tensor]:
    flags = matrix.new_empty(matrix.shape[:-2], dtype=torch.bool)
    return source.new_empty(broadcast_batch(matrix.shape, source.shape)), flags


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.levels, ctx.source_shape = inputs[2], inputs[1].shape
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
