"""The exact likelihood in square-root form, for a covariance too ill conditioned to be formed.

As in `likelihood`, the innovations are z - H u, for a presample state u ~ N(0, P). Write P = S S'
and u = S v, and let a tilde mean multiplication by the inverse of cov's factor. Then

    -2 log L = T m log 2 pi + T log|cov| + log|D'D| + min over v of |[z~; 0] - D v|^2

with D = [H~ S; I]. One QR decomposition of D gives the determinant and the residual, and loses half
as many digits as the normal equations do. A missing cell is one more unknown, with a flat prior:
its column of D is the filter's response to a pulse in that cell, over zeros.

D is dense, and its size depends on values. So this serves where the quicker formula cannot.
"""

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchvarma._checks import check_memory
from torchvarma._padding import fill_padding
from torchvarma._systems import lti
from torchvarma._systems.algebra import TorchAlgebra, lower_factor_by_qr
from torchvarma._systems.doubling import (
    companion,
    eye_like,
    observe_powers,
    squarings,
    stack_lags,
    vanishes,
)
from torchvarma._systems.likelihood import Health, innovation_filter
from torchvarma._systems.noise import LOG_2PI
from torchvarma._systems.stationary import is_stable

_RIDGE = 1e-9
"""This multiple of the innovations is added to the presample state, since QR has a derivative at
full rank alone. Its square, which is what reaches the likelihood, is below rounding."""


def presample_factor(ar: Tensor, ma: Tensor, factor: Tensor, levels: int) -> tuple[Tensor, Tensor]:
    """S, by doubling on factors; and whether `ar` is stable."""
    order = max(ar.shape[-3], ma.shape[-3], 1)
    dim = factor.shape[-1]
    column = stack_lags(ar, order)
    ops = TorchAlgebra(factor)
    blocks = [pad(factor, (0, 0, k * dim, (order - 1 - k) * dim)) * _RIDGE for k in range(order)]
    root = lower_factor_by_qr(ops.join([(column + stack_lags(ma, order)) @ factor, *blocks]))
    powers = squarings(companion(column), levels)
    for power in powers:
        root = lower_factor_by_qr(ops.join([root, power @ root]))
    return root, vanishes(powers)


def _pulses(missing: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """(..., k, T, m) with a one in each missing cell; and which of the k only pad a batch."""
    flat = missing.flatten(-2)
    cells = flat.int().argsort(dim=-1, descending=True, stable=True)[..., : int(flat.sum(-1).max())]
    real = flat.gather(-1, cells)
    pulses = one_hot(cells, flat.shape[-1]) * real.unsqueeze(-1)
    return pulses.unflatten(-1, missing.shape[-2:]).to(dtype), ~real


def exact(
    x: Tensor, ar: Tensor, ma: Tensor, factor: Tensor, count: int | Tensor, levels: int
) -> tuple[Tensor, Health]:
    """The log-density of the first `count` rows of x, in which NaN is missing."""
    steps, dim = x.shape[-2:]
    missing = fill_padding(x.isnan(), count, False)

    def whitened(series: Tensor) -> Tensor:
        """(..., k, rows, m) as columns (..., rows m, k), with zeros for the padding."""
        solved = torch.linalg.solve_triangular(factor.unsqueeze(-3), series.mT, upper=False).mT
        inside = count if isinstance(count, int) else count.unsqueeze(-1)
        return fill_padding(solved, inside, 0).flatten(-2).mT

    system = innovation_filter(ar, ma, eye_like(factor))
    root, stable = presample_factor(ar, ma, factor, levels)
    size = root.shape[-1]
    gaps = bool(missing.any())
    # H is negligible past the last power of the filter that is.
    reach = steps if gaps else min(steps, 1 << len(squarings(system.A, steps.bit_length())))
    z = whitened(lti.respond(system, torch.where(missing, 0, x))[0].unsqueeze(-3))
    models = z[..., 0, 0].numel()
    check_memory("The likelihood of a nearly singular cov", 8 * models * reach * dim * size)
    responses = observe_powers(system.A, system.C, reach) @ root.unsqueeze(-3)
    columns = [whitened(responses.movedim(-1, -3))]
    prior = root.new_ones(size)
    if gaps:
        pulses, unused = _pulses(missing, x.dtype)
        each = lti.System(*(part.unsqueeze(-3) for part in system))
        columns.append(whitened(lti.respond(each, pulses)[0]))
        prior = pad(unused.to(x.dtype), (size, 0), value=1.0)
    ops = TorchAlgebra(x)
    design = ops.join([ops.join(columns).mT, torch.diag_embed(prior)]).mT
    q, r = torch.linalg.qr(design)
    head = z[..., : reach * dim, :]
    tail = z[..., reach * dim :, :]
    head = pad(head, (0, 0, 0, design.shape[-1]))
    squares = (head - q @ (q.mT @ head)).square().sum((-2, -1)) + tail.square().sum((-2, -1))

    def log_det(triangle: Tensor) -> Tensor:
        return 2 * triangle.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)

    observed = (count * dim - missing.sum((-2, -1))).to(x.dtype)
    deviance = observed * LOG_2PI + count * log_det(factor) + log_det(r) + squares
    return -deviance / 2, Health(log_det(factor).isfinite(), stable, is_stable(-ma, levels))
