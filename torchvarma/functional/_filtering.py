"""Driving a process: with given inputs, or with random innovations."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchvarma._checks import as_shape, check_count, check_memory
from torchvarma._runtime import known, no_autocast, records_gradient, require, widen
from torchvarma._systems import lti
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.likelihood import presample_covariance
from torchvarma._systems.noise import ILL_CONDITIONED, inflation, smooth_root
from torchvarma._systems.square_root import presample_factor
from torchvarma.functional._arguments import (
    Process,
    as_process,
    check_series,
    require_finite,
    require_stable,
    require_valid,
)


def drive(x: Tensor, ar: Tensor, ma: Tensor, state: Tensor | None = None) -> Tensor:
    """`varma_filter` without its checks."""
    eye = eye_like(ma).expand(*ma.shape[:-3], 1, -1, -1)
    return lti.respond(lti.transfer_function(ar, torch.cat([eye, ma], -3)), x, state)[0]


def varma_filter(x: Tensor, ar: Tensor | None, ma: Tensor | None) -> Tensor:
    """y[t] = sum_i ar[i] y[t-1-i] + x[t] + sum_j ma[j] x[t-1-j], started from rest.

    `x` is `(..., T, m)`. The inverse filter is `varma_filter(y, -ma, -ar)`.

    Examples:
        >>> F.varma_filter(torch.eye(3, 1), torch.tensor([[[0.5]]]), None).flatten()
        tensor([1.0000, 0.5000, 0.2500])
    """
    x = check_series(x, "x")
    process = as_process(ar, ma, None, y=x)
    with no_autocast(x.device):
        y = drive(widen(x), widen(process.ar), widen(process.ma)).to(process.dtype)
    wait = not records_gradient(y)
    if not known(finite := y.isfinite().all(), wait=wait):
        for name, part in (("x", x), ("ar", process.ar), ("ma", process.ma)):
            require_finite(name, part, wait=wait)
        require(finite, "The output overflowed: ar is not stable, or x is too large.", wait=wait)
    return y


def simulate(
    ar: Tensor | None,
    ma: Tensor | None,
    cov: Tensor,
    steps: int,
    *,
    mean: Tensor | None = None,
    sample_shape: Sequence[int] = (),
    generator: torch.Generator | None = None,
) -> Tensor:
    """Draw `(*sample_shape, ..., steps, m)` from the stationary law, with no burn-in.

    The draw is reparametrized: gradients reach the coefficients.
    """
    process = as_process(ar, ma, cov, mean)
    return draw(process, check_count("steps", steps, 1), sample_shape, generator)


def draw(
    process: Process,
    steps: int,
    sample_shape: Sequence[int],
    generator: torch.Generator | None,
    factor: Tensor | None = None,
    from_rest: bool = False,
) -> Tensor:
    """`simulate`, from cov's Cholesky factor if that is known."""
    shape = (*as_shape("sample_shape", sample_shape), *process.batch)
    dim = process.cov.shape[-1]
    check_memory(f"A sample of shape {(*shape, steps, dim)}", 6 * math.prod(shape) * steps * dim)
    wait = not records_gradient(*process.tensors())
    require_valid(process, wait=wait)
    with no_autocast(process.cov.device):
        ar, ma, cov = process.widened()
        dense = factor is None or known(inflation(factor) < ILL_CONDITIONED, wait=wait) is not False
        factor = torch.linalg.cholesky_ex(cov)[0] if factor is None else factor
        if dense:
            prior, stable = presample_covariance(ar, ma, cov, process.levels)
            root = smooth_root(prior, cov.diagonal(dim1=-2, dim2=-1).tile(prior.shape[-1] // dim))
        else:
            root, stable = presample_factor(ar, ma, factor, process.levels)
        require_stable(stable, "ar", ar, wait=wait)
        size = root.shape[-1]
        noise = torch.randn(
            *shape, size + steps * dim, dtype=cov.dtype, device=cov.device, generator=generator
        )
        state = (root @ noise[..., :size, None]).squeeze(-1)
        shocks = noise[..., size:].unflatten(-1, (steps, dim)) @ factor.mT
        y = drive(shocks, ar, ma, None if from_rest else state) + process.mean.unsqueeze(-2)
    return y.to(process.dtype)
