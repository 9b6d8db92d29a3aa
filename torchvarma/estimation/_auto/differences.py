"""How often to difference each series: by its seasons' strength, and then by the KPSS test.

Series are the rows of (series, T), complete up to their `lengths`, and NaN after.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

_KPSS_CRITICAL = 0.463
"""At 5%, for stationarity around a level (Kwiatkowski et al. 1992)."""
_STRENGTH = 0.64
"""Seasons stronger than this are differenced, as in Hyndman and Athanasopoulos (2021)."""
_NEARBY_CYCLES = 5
"""On each side. A season's effect is its mean over these, so that it may drift."""
_LEAST_ROWS = 5
"""No difference is taken that would leave fewer."""
_MOST_DIFFERENCES = 2


def _difference(x: Tensor, lag: int, chosen: Tensor) -> Tensor:
    changes = pad(x[:, lag:] - x[:, :-lag], (0, min(lag, x.shape[1])), value=torch.nan)
    return torch.where(chosen[:, None], changes, x)


def _centred(x: Tensor) -> Tensor:
    return (x - x.nanmean(1, keepdim=True)).nan_to_num(0)


def kpss_statistic(x: Tensor) -> Tensor:
    """With Bartlett's weights on 3 sqrt(n) / 13 lags. NaN for a constant series."""
    count = (~x.isnan()).sum(1).to(x.dtype)
    errors = _centred(x)
    lags = (3 * count.sqrt() / 13).floor()
    long_run = errors.square().sum(1)
    for lag in range(1, int(lags.max()) + 1):
        weight = (1 - lag / (lags + 1)).clamp(min=0)
        long_run = long_run + 2 * weight * (errors[:, lag:] * errors[:, :-lag]).sum(1)
    return errors.cumsum(1).square().sum(1) / (count * long_run)


def _window_sums(x: Tensor, half: int) -> Tensor:
    """Over the places within `half` of each, along the last axis."""
    return pad(x, (half, half)).unfold(-1, 2 * half + 1, 1).sum(-1)


def seasonal_strength(x: Tensor, period: int) -> Tensor:
    """The share of the detrended series' variance that its seasons explain (Wang et al. 2006).

    The trend is a centred mean over one period, so it holds nothing of the seasons.
    """
    half = period // 2
    wide = pad(x, (half, half), value=torch.nan).unfold(1, 2 * half + 1, 1)
    total = wide.sum(-1) - (period % 2 == 0) * (wide[..., 0] + wide[..., -1]) / 2
    detrended = pad(x - total / period, (0, -x.shape[1] % period), value=torch.nan)
    by_season = detrended.unflatten(1, (-1, period)).mT
    seen = (~by_season.isnan()).to(x.dtype)
    effects = _window_sums(by_season.nan_to_num(0), _NEARBY_CYCLES) / _window_sums(
        seen, _NEARBY_CYCLES
    )
    remainder = (by_season - effects).flatten(1)
    return 1 - _centred(remainder).square().sum(1) / _centred(detrended).square().sum(1)


def choose_differences(
    x: Tensor, lengths: Tensor, period: int, d: int | None, seasonal_d: int | None
) -> tuple[Tensor, Tensor]:
    """Each series' d and D. One that is given is kept."""
    seasonal = torch.full_like(lengths, seasonal_d or 0)
    if seasonal_d is None and period > 1 and x.shape[1] > period:
        # A season must be seen in two cycles once the trend has used up one.
        is_long = lengths >= max(3 * period, period + _LEAST_ROWS)
        seasonal = (is_long & (seasonal_strength(x, period) > _STRENGTH)).long()
    if d is not None:
        return torch.full_like(lengths, d), seasonal
    for done in range(int(seasonal.max())):
        x = _difference(x, period, seasonal > done)
    ordinary = torch.zeros_like(lengths)
    going = torch.ones_like(lengths, dtype=torch.bool)
    for _ in range(_MOST_DIFFERENCES):
        going = going & ((~x.isnan()).sum(1) > _LEAST_ROWS) & (kpss_statistic(x) > _KPSS_CRITICAL)
        x = _difference(x, 1, going)
        ordinary = ordinary + going
    return ordinary, seasonal
