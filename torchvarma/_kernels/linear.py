"""Two linear solves that are hundreds of small torch operations, and one kernel call on CPU."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch
from torchvarma._kernels.dispatch import Evaluated, flatten, fused, kernels_apply, unflatten
from torchvarma._systems import lti, stationary
from torchvarma._systems.doubling import eye_like, lyapunov_gradient

_LARGEST_STATE = 64
"""Past this, torch's threaded matrix products win."""


def _solve_in_kernel(matrix: Tensor, source: Tensor) -> Tensor:
    from torchvarma._kernels.cpu.doubling import solve_lyapunov

    batch = broadcast_batch(matrix.shape[:-2], source.shape[:-2])
    return unflatten(solve_lyapunov(flatten(matrix, batch, 2), flatten(source, batch, 2)), batch)


def _lyapunov_adjoint(
    grad: Tensor, inputs: Sequence[Tensor], kept: Sequence[Tensor]
) -> list[Tensor]:
    dual = _solve_in_kernel(inputs[0].mT, grad)
    return [lyapunov_gradient(inputs[0], kept[0], dual), dual]


def _lyapunov(needs: Sequence[bool], matrix: Tensor, source: Tensor) -> Evaluated:
    solution = _solve_in_kernel(matrix, source)
    return Evaluated(solution, _lyapunov_adjoint, [solution])


def stationary_covariance(matrix: Tensor, source: Tensor, levels: int) -> tuple[Tensor, Tensor]:
    """A `stationary.Solver`."""
    suits = matrix.dtype == torch.float64 and matrix.shape[-1] <= _LARGEST_STATE
    if not (suits and kernels_apply(matrix, source) and matrix.numel() and source.numel()):
        return stationary.stationary_covariance(matrix, source, levels)

    def twin(matrix: Tensor, source: Tensor) -> Tensor:
        return stationary.stationary_covariance(matrix, source, levels)[0]

    solution = fused(_lyapunov, twin, matrix, source)
    return solution, ~solution.detach()[..., 0, 0].isnan()


def _recurse(x: Tensor, lags: Tensor, adjoint: bool) -> Tensor:
    from torchvarma._kernels.cpu import recursion

    batch = broadcast_batch(x.shape[:-2], lags.shape[:-3])
    series = flatten(x, batch, 2).copy()
    recursion.autoregress(series[:, None], flatten(lags, batch, 3), adjoint=adjoint)
    return unflatten(series, batch)


def _recursion_adjoint(
    needs: Sequence[bool], grad: Tensor, inputs: Sequence[Tensor], kept: Sequence[Tensor]
) -> list[Tensor | None]:
    _, lags = inputs
    (y,) = kept
    dual = _recurse(grad, lags, True)
    if not needs[1]:
        return [dual, None]
    by_lag = [dual[..., lag:, :].mT @ y[..., :-lag, :] for lag in range(1, lags.shape[-3] + 1)]
    return [dual, torch.stack(by_lag, -3)]


def _recursion(needs: Sequence[bool], x: Tensor, lags: Tensor) -> Evaluated:
    y = _recurse(x, lags, False)
    return Evaluated(y, partial(_recursion_adjoint, needs), [y])


def _recursion_in_torch(x: Tensor, lags: Tensor) -> Tensor:
    return lti.respond(lti.transfer_function(lags, eye_like(lags)[None]), x)[0]


def autoregress(x: Tensor, lags: Tensor) -> Tensor:
    """y[t] = x[t] + sum_i lags[i] y[t-1-i], from rest."""
    if lags.shape[-3] == 0:
        return x
    if x.dtype == lags.dtype == torch.float64 and kernels_apply(x, lags):
        return fused(_recursion, _recursion_in_torch, x, lags)
    return _recursion_in_torch(x, lags)
