"""Autoregressions from sums of products, which is all that their estimates need of the data.

With v[t] = (x[t], x[t-1], ..., x[t-p]) and S the mean of v v', the lags A = [ar[0], ..., ar[p-1]]
solve the normal equations in S. For any lags, the innovations' covariance is [I, -A] S [I, -A]'.
From rest, with zeros before the sample, these maximise the exact likelihood.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._systems.autoregression import as_lags, as_row
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.idiosyncratic import delayed, with_lags
from torchvarma._systems.noise import solve_definite


def lagged_products(x: Tensor, weight: Tensor, order: int) -> Tensor:
    """The weighted sum of v v', for x (..., sequences, T, m) and a weight (..., sequences, T)."""
    rows = with_lags(x, order).flatten(-2).flatten(-3, -2)
    return rows.mT @ (rows * weight.flatten(-2).unsqueeze(-1))


def mean_products(total: Tensor, weight: Tensor, prior_weight: Tensor) -> Tensor:
    """S, from a sum of this total `weight`, and independent unit normals of `prior_weight`."""
    prior = prior_weight[..., None, None]
    return (total + prior * eye_like(total)) / (weight[..., None, None] + prior)


def prior_share(size: int, rows: Tensor, dtype: torch.dtype) -> Tensor:
    """The prior's weight over the data's, for S of this size that is held in `dtype`.

    It keeps S positive definite from one row on. Once there are many more rows than columns, it
    falls faster than the sampling error does, down to the size of S's rounding errors.
    """
    return (size / rows.clamp(min=1)).square() + size**0.5 * torch.finfo(dtype).eps


def regressed_lags(products: Tensor, dim: int) -> Tensor:
    """(..., p, m, m), from S. They need not be stable."""
    weights = solve_definite(products[..., dim:, dim:], products[..., dim:, :dim])
    return as_lags(weights.mT, weights.shape[-2] // dim)


def innovation_covariance(products: Tensor, ar: Tensor) -> Tensor:
    dim = ar.shape[-1]
    lags = pad(as_row(ar), (dim, 0))
    taps = eye_like(products)[:dim] - lags
    return taps @ products @ taps.mT


def pair_products(x: Tensor, factors: Tensor, weight: Tensor) -> Tensor:
    """(m, 2, 1 + k, 2, 1 + k): each series' weighted sum of products of its pairs of rows.

    A row of series i is (x[t, i], f[t]), and it is paired with the row before it.

    Args:
        x: (sequences, T, m).
        factors: (sequences, T, k).
        weight: (sequences, T, m), or (sequences, T, 1) if the series share it.
    """
    own = torch.stack([x, delayed(x, 1)]).flatten(1, 2)
    shared = with_lags(factors, 1).flatten(0, 1).flatten(1)
    weight = weight.flatten(0, 1)
    weighted = own * weight
    dim = x.shape[-1]
    size = factors.shape[-1]
    of_own = torch.stack([(each * own).sum(1) for each in weighted]).permute(2, 0, 1)
    cross = (weighted.mT @ shared).transpose(0, 1).reshape(dim, 2, 1, 2, size)
    of_shared = weight.mT @ (shared.unsqueeze(-1) * shared.unsqueeze(-2)).flatten(1)
    of_shared = of_shared.reshape(-1, 2, size, 2, size).expand(dim, -1, -1, -1, -1)
    upper = torch.cat([of_own[:, :, None, :, None], cross], -1)
    lower = torch.cat([cross.permute(0, 3, 4, 1, 2), of_shared], -1)
    return torch.cat([upper, lower], 2)


class OwnFit(NamedTuple):
    """What a series has of its own, in a factor model with one noise lag."""

    loadings: Tensor
    """(m, k)."""
    noise_products: Tensor
    """(m, 2, 2): S of the noise that those loadings leave."""


def regressed_loadings(pairs: Tensor, noise_ar: Tensor) -> OwnFit:
    """Generalised least squares, given each series' lag (m,) and the means of `pair_products`."""
    taps = pad(-noise_ar[:, None], (1, 0), value=1)
    filtered = torch.einsum("ia,iaxby,ib->ixy", taps, pairs, taps)
    loadings = solve_definite(filtered[:, 1:, 1:], filtered[:, 1:, :1]).squeeze(-1)
    contrast = pad(-loadings, (1, 0), value=1)
    return OwnFit(loadings, torch.einsum("ix,iaxby,iy->iab", contrast, pairs, contrast))
