"""Tests on residuals, and the Wald test."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvarma._checks import check_count
from torchvarma._runtime import require, widen
from torchvarma._systems.noise import whitener
from torchvarma.functional._arguments import check_series, require_finite


class ChiSquareTest(NamedTuple):
    """A small `pvalue` is evidence against the null hypothesis."""

    statistic: Tensor
    df: int
    pvalue: Tensor


def chi_square_test(statistic: Tensor, df: int) -> ChiSquareTest:
    pvalue = torch.special.gammaincc(torch.full_like(statistic, df / 2), statistic / 2)
    return ChiSquareTest(statistic, df, pvalue)


def _whitened(residuals: Any, pooled: bool) -> tuple[Tensor, Tensor]:
    """(..., sequences, T, m) with unit covariance, and zeros where the returned mask is 0."""
    x = widen(check_series(residuals, "residuals"))
    require_finite("residuals", x, gaps=True)
    x = x.reshape(-1, *x.shape[-2:]) if pooled else x.unsqueeze(-3)
    seen = (~x.isnan()).to(x.dtype)
    count = seen.sum((-3, -2), keepdim=True)
    x = x.nan_to_num(0)
    x = (x - x.sum((-3, -2), keepdim=True) / count) * seen
    whiten, _, positive = whitener((x.mT @ x).sum(-3, keepdim=True) / (count.mT * count).sqrt())
    require(
        positive,
        "The residuals' covariance is singular: there are too few rows, or a constant column.",
    )
    return x @ whiten.mT * seen, seen


def portmanteau_test(
    residuals: Tensor, lags: int, *, fitted: int = 0, adjusted: bool = True, pooled: bool = False
) -> ChiSquareTest:
    """Test that residuals `(..., T, m)` have no autocorrelation up to `lags` (Hosking 1980).

    Args:
        residuals: NaN cells are left out.
        lags: The largest lag.
        fitted: The number of estimated AR and MA coefficients, taken from the degrees of freedom.
        adjusted: Whether each lag is weighted by its own number of pairs, as Ljung and Box do.
        pooled: Whether the leading axes are sequences of one sample.
    """
    x, seen = _whitened(residuals, pooled)
    lags = check_count("lags", lags, 1)
    steps, dim = x.shape[-2:]
    df = dim * dim * lags - fitted
    if df < 1 or lags >= steps:
        raise ValueError(
            f"lags must lie between {fitted // dim**2 + 1} and {steps - 1}, got {lags}."
        )
    count = seen.sum((-3, -2)).unsqueeze(-1)
    statistic = x.new_zeros(())
    for lag in range(1, lags + 1):
        products, pairs = ((a[..., lag:, :].mT @ a[..., :-lag, :]).sum(-3) for a in (x, seen))
        if not adjusted:
            pairs = pairs + lag * x.shape[-3] * count * count.mT / (steps * x.shape[-3]) ** 2
        statistic = statistic + (products.square() / pairs.clamp(min=1)).sum((-2, -1))
    return chi_square_test(statistic, df)


def normality_test(residuals: Tensor, *, pooled: bool = False) -> ChiSquareTest:
    """The Jarque-Bera test of skewness and kurtosis, summed over the whitened series."""
    x, seen = _whitened(residuals, pooled)
    count = seen.sum((-3, -2))
    variance, third, fourth = (x.pow(k).sum((-3, -2)) / count for k in (2, 3, 4))
    terms = third.square() / variance**3 / 6 + (fourth / variance**2 - 3).square() / 24
    return chi_square_test((count * terms).sum(-1), 2 * x.shape[-1])
