"""Products of lag polynomials. Lags (..., p, m, m) stand for I - lags[0] B - ... - lags[p-1] B^p.

An MA part has the other sign, so it enters and leaves as its negative. The determinant of a product
is the product of the determinants, so a product of stable polynomials is stable.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._systems.algebra import Value, algebra_of


def _delayed(lags: Value, delay: int, order: int) -> Value:
    """The lags moved `delay` places later, among `order` lags that are otherwise zero."""
    ops = algebra_of(lags)
    *batch, count, dim, _ = lags.shape
    before = ops.zeros(*batch, delay, dim, dim)
    after = ops.zeros(*batch, order - count - delay, dim, dim)
    return ops.concatenate([before, lags, after], -3)


def multiply(outer: Value, inner: Value, period: int = 1) -> Value:
    """The lags of outer(B) inner(B^period)."""
    order = outer.shape[-3] + inner.shape[-3] * period
    product = _delayed(outer, 0, order)
    for index in range(inner.shape[-3]):
        lag = (index + 1) * period
        matrix = inner[..., index : index + 1, :, :]
        product = product + _delayed(matrix, lag - 1, order) - _delayed(outer @ matrix, lag, order)
    return product


def steady_response(ar: Value, weights: Value, level: Value) -> Value:
    """Phi(1)^-1 weights level, (..., m): where the series settle under inputs held at `level`."""
    ops = algebra_of(ar)
    return (ops.inverse(ops.eye(ar.shape[-1]) - ar.sum(-3)) @ (weights @ level[..., None]))[..., 0]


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
