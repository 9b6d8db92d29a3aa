"""The frequency domain: spectra and coherence."""

import math
from typing import Any

import torch
from torch import Tensor

from torchvarma._checks import as_tensor
from torchvarma._runtime import widen
from torchvarma._systems.likelihood import solve
from torchvarma._systems.spectrum import polynomial
from torchvarma._systems.stationary import is_stable
from torchvarma.functional._arguments import (
    as_process,
    require_finite,
    require_stable,
    require_valid,
)


def spectral_density(ar: Tensor | None, ma: Tensor | None, cov: Tensor, frequencies: Any) -> Tensor:
    """f(w) = sum_h autocovariance[h] exp(-i h w) / (2 pi), complex `(..., frequencies, m, m)`.

    `frequencies` is a vector, in radians a step.
    """
    process = as_process(ar, ma, cov)
    ar, ma, cov = process.widened()
    grid = widen(as_tensor("frequencies", frequencies)).to(cov.device)
    if grid.dim() != 1:
        raise ValueError(f"frequencies must be a vector, got shape {tuple(grid.shape)}.")
    require_finite("frequencies", grid)
    require_valid(process)
    require_stable(is_stable(ar, process.levels), "ar", ar)
    transfer = solve(polynomial(-ar, grid), polynomial(ma, grid))
    density = transfer @ cov.unsqueeze(-3).to(transfer.dtype) @ transfer.mH / (2 * math.pi)
    return density.to(torch.promote_types(process.dtype, torch.complex64))


def coherence(ar: Tensor | None, ma: Tensor | None, cov: Tensor, frequencies: Any) -> Tensor:
    """The squared coherence |f_ij|^2 / (f_ii f_jj), `(..., frequencies, m, m)`."""
    density = spectral_density(ar, ma, cov, frequencies)
    power = density.diagonal(dim1=-2, dim2=-1).real
    return (density * density.conj()).real / (power.unsqueeze(-1) * power.unsqueeze(-2))
