"""The invertible moving average that has the same autocovariances as a given one.

Taken q rows at a time, an MA(q) is an MA(1) with variance G0 and lag-one covariance G1. The
variance X of its innovations is the largest solution of X + G1 X^-1 G1' = G0. Cyclic reduction
(Meini 2002) finds it with no eigenvectors, doubling in each round the past that is conditioned on.
The first block column of X's Cholesky factor is then [L; Theta_1 L; ...; Theta_{q-1} L],
with cov = L L'.
"""

import torch
from torch import Tensor

from torchvarma._systems.algebra import TorchAlgebra
from torchvarma._systems.doubling import eye_like


def invertible_twin(ma: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
    """Its `ma` and `cov`: roots outside the unit circle are reflected in it. NaN on failure."""
    order, dim = ma.shape[-3:-1]
    ops = TorchAlgebra(cov)
    zero = torch.zeros_like(cov)
    taps = [eye_like(cov) + zero, *ma.unbind(-3)]
    moments = [
        sum((taps[j + lag] @ cov @ taps[j].mT for j in range(order + 1 - lag)), zero)
        for lag in range(order + 1)
    ]

    def between_blocks(distance: int) -> Tensor:
        def entry(lag: int) -> Tensor:
            return zero if lag > order else moments[lag] if lag >= 0 else moments[-lag].mT

        rows = [[entry(distance + i - j) for j in range(order)] for i in range(order)]
        return torch.cat([torch.cat(row, -1) for row in rows], -2)

    innovation = middle = between_blocks(0)
    link = between_blocks(order)
    # A root on the circle ends about 2^-rounds inside it, and rounding errors grow as 2^rounds.
    for _ in range(24 if cov.dtype == torch.float64 else 12):
        root = ops.cholesky(middle)
        forward = ops.solve_lower(root, link.mT)
        backward = ops.solve_lower(root, link)
        explained = forward.mT @ forward
        innovation = innovation - explained
        middle = middle - explained - backward.mT @ backward
        link = forward.mT @ backward
    column = ops.cholesky(innovation)[..., :dim].unflatten(-2, (order, dim))
    factor = column[..., :1, :, :]
    last = ops.solve_lower(factor, moments[order].mT.unsqueeze(-3)).mT
    scaled = torch.cat([column[..., 1:, :, :], last], -3)
    return ops.divide_by_lower(scaled, factor), (factor @ factor.mT).squeeze(-3)
