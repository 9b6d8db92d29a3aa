"""Products of lag polynomials. Lags (..., p, m, m) stand for I - lags[0] B - ... - lags[p-1] B^p.

An MA part has the other sign, so it enters and leaves as its negative. The determinant of a product
is the product of the determinants, so a product of stable polynomials is stable.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._arrays import Values, namespace


def _delayed(lags: Values, delay: int, order: int) -> Values:
    """The lags moved `delay` places later, among `order` lags that are otherwise zero."""
    xp = namespace(lags)
    *batch, count, dim, _ = lags.shape
    before, after = (
        xp.zeros((*batch, size, dim, dim), dtype=lags.dtype, device=lags.device)
        for size in (delay, order - count - delay)
    )
    return xp.concatenate([before, lags, after], -3)


def multiply(outer: Values, inner: Values, period: int = 1) -> Values:
    """The lags of outer(B) inner(B^period), for tensors or for arrays."""
    order = outer.shape[-3] + inner.shape[-3] * period
    product = _delayed(outer, 0, order)
    for index in range(inner.shape[-3]):
        lag = (index + 1) * period
        matrix = inner[..., index : index + 1, :, :]
        product = product + _delayed(matrix, lag - 1, order) - _delayed(outer @ matrix, lag, order)
    return product


def multiply_adjoint(
    outer: Values, inner: Values, period: int, gradient: Values
) -> tuple[Values, Values]:
    """The gradients for `outer` and for `inner`, from that for their product."""
    count = outer.shape[-3]
    by_outer = gradient[..., :count, :, :]
    by_inner = [inner[..., :0, :, :]]
    for index in range(inner.shape[-3]):
        lag = (index + 1) * period
        crossed = gradient[..., lag : lag + count, :, :]
        by_outer = by_outer - crossed @ inner[..., index : index + 1, :, :].mT
        through_outer = (outer.mT @ crossed).sum(-3)[..., None, :, :]
        by_inner.append(gradient[..., lag - 1 : lag, :, :] - through_outer)
    return by_outer, namespace(gradient).concatenate(by_inner, -3)


def filter_matrix(lags: Tensor, rows: int, columns: int) -> Tensor:
    """The block Toeplitz matrix that takes `columns` stacked rows x to `rows` rows of lags(B) x."""
    count, dim = lags.shape[-3:-1]
    eye = torch.eye(dim, dtype=lags.dtype, device=lags.device).expand(*lags.shape[:-3], 1, -1, -1)
    taps = pad(torch.cat([eye, -lags], -3), (0, 0, 0, 0, 0, 1))
    delay = torch.arange(rows, device=lags.device)[:, None] - torch.arange(
        columns, device=lags.device
    )
    blocks = taps[..., torch.where((delay < 0) | (delay > count), count + 1, delay), :, :]
    return blocks.transpose(-3, -2).reshape(*lags.shape[:-3], rows * dim, columns * dim)
