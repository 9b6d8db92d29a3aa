"""How often to difference each series: by its seasons' strength, and then by the KPSS test.

Series are the rows of (series, T), with NaN in their gaps and after their `lengths`.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._padding import fill_padding
from torchvarma._systems.integration import interpolated

_KPSS_CRITICAL = (0.463, 0.739)
"""For each ordinary difference in turn: 5% and 1%, for stationarity around a level (Kwiatkowski et
al. 1992). The second needs more evidence, since it extrapolates the slope of the last few rows."""
_STRENGTH = 0.5
"""Seasons stronger than this are differenced, after allowing for what chance explains."""
_NEARBY_CYCLES = 5
"""On each side. A season's effect is its mean over these, so that it may drift."""
_LEAST_ROWS = 5
"""No difference is taken that would leave fewer."""
_SIGNIFICANCE = 0.01
"""Of the seasons of a series with under three cycles, whose strength is often high by chance."""
_BRIDGINGS = 3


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


def by_season(x: Tensor, period: int) -> Tensor:
    """(series, period, cycles), padded with NaN."""
    return pad(x, (0, -x.shape[1] % period), value=torch.nan).unflatten(1, (-1, period)).mT


def _moving_trend(x: Tensor, period: int) -> Tensor:
    """A centred mean over one period, which holds nothing of the seasons. NaN at the ends."""
    half = period // 2
    wide = pad(x, (half, half), value=torch.nan).unfold(1, 2 * half + 1, 1)
    return (wide.sum(-1) - (period % 2 == 0) * (wide[..., 0] + wide[..., -1]) / 2) / period


def _seasonal_effects(detrended: Tensor, period: int) -> Tensor:
    """Each row's mean over its season in the nearby cycles; NaN if there is none."""
    seasons = by_season(detrended, period)
    totals, counts = (
        _window_sums(part, _NEARBY_CYCLES)
        for part in (seasons.nan_to_num(0), (~seasons.isnan()).to(detrended.dtype))
    )
    return (totals / counts).mT.flatten(1)[:, : detrended.shape[1]]


def _straight_bridges(x: Tensor, lengths: Tensor) -> Tensor:
    return fill_padding(interpolated(x[..., None]), lengths, torch.nan)[..., 0]


def _seasonal_bridges(x: Tensor, lengths: Tensor, period: int) -> Tensor:
    """x with each gap filled by its season's effect, on a line through the adjusted series.

    A plain line would cut off a peak that falls in a gap.
    """
    bridged = _straight_bridges(x, lengths)
    for _ in range(_BRIDGINGS if (bridged.isnan() != x.isnan()).any() else 0):
        effects = _seasonal_effects(x - _moving_trend(bridged, period), period).nan_to_num(0)
        bridged = torch.where(x.isnan(), effects + _straight_bridges(x - effects, lengths), x)
    return bridged


def seasonal_strength(x: Tensor, period: int, bridged: Tensor | None = None) -> Tensor:
    """The share of the detrended series' variance that its seasons explain (Wang et al. 2006).

    The observed values alone count. The trend is that of `bridged`, which is x without its gaps.
    """
    detrended = x - _moving_trend(x if bridged is None else bridged, period)
    remainder = detrended - _seasonal_effects(detrended, period)
    return 1 - _centred(remainder).square().sum(1) / _centred(detrended).square().sum(1)


def _residual_squares(x: Tensor, period: int) -> tuple[Tensor, Tensor]:
    """Regress on time and a level for each season. Gives the sum, and its degrees of freedom."""
    time = torch.arange(x.shape[1], device=x.device) + 0 * x
    values, time = (by_season(each, period) for each in (x, time))
    seen = ~values.isnan()
    values, time = ((each - each.nanmean(2, keepdim=True)).flatten(1) for each in (values, time))
    slope = (values * time).nansum(1) / time.square().nansum(1)
    squares = (values - slope[:, None] * time).square().nansum(1)
    return squares, seen.sum((1, 2)) - seen.any(2).sum(1) - 1


def _has_seasons_in_two_cycles(x: Tensor, period: int) -> Tensor:
    """A moving trend would use up one of the cycles, so here the trend is a line.

    The strength is adjusted for the degrees of freedom, and must also pass the F test.
    """
    from scipy.special import fdtrc

    (plain, plain_freedom), (squares, freedom) = (_residual_squares(x, s) for s in (1, period))
    strength = 1 - (squares / freedom) / (plain / plain_freedom)
    effects = plain_freedom - freedom
    ratio = ((plain - squares) / effects) / (squares / freedom)
    pvalue = fdtrc(*(each.numpy(force=True) for each in (effects, freedom, ratio)))
    return (strength > _STRENGTH) & torch.from_numpy(pvalue < _SIGNIFICANCE).to(x.device)


def has_strong_seasons(x: Tensor, lengths: Tensor, period: int) -> Tensor:
    """False for a series with under two cycles, whose seasons cannot be told from its noise."""
    if period == 1 or x.shape[1] < 2 * period:
        return torch.zeros_like(lengths, dtype=torch.bool)
    strength = seasonal_strength(x, period, _seasonal_bridges(x, lengths, period))
    # An effect that is the mean of c cycles explains 1 / c of pure noise. The trend uses one up.
    cycles = ((~x.isnan()).sum(1).to(x.dtype) / period - 1).clamp(1.5, 2 * _NEARBY_CYCLES + 1)
    by_strength = 1 - (1 - strength) * cycles / (cycles - 1) > _STRENGTH
    is_long = lengths >= max(3 * period, period + _LEAST_ROWS)
    is_short = ~is_long & (lengths >= max(2 * period, period + 3))
    by_regression = _has_seasons_in_two_cycles(x[:, : 3 * period + _LEAST_ROWS], period)
    return (is_long & by_strength) | (is_short & by_regression)


def _varies(x: Tensor, rounding: Tensor) -> Tensor:
    return (_centred(x).abs() > rounding).any(1)


def _kpss_differences(x: Tensor, rounding: Tensor) -> Tensor:
    ordinary = x.new_zeros(len(x), dtype=torch.long)
    going = ordinary == 0
    for critical in _KPSS_CRITICAL:
        going = going & ((~x.isnan()).sum(1) > _LEAST_ROWS) & _varies(x, rounding)
        going = going & (kpss_statistic(x) > critical)
        x = _difference(x, 1, going)
        ordinary = ordinary + going
    return ordinary


def choose_differences(
    x: Tensor, lengths: Tensor, period: int, d: int | None, seasonal_d: int | None
) -> tuple[Tensor, Tensor]:
    """Each series' d and D. One that is given is kept. Rounding error is never differenced."""
    bridged = _straight_bridges(x, lengths)
    rounding = 16 * torch.finfo(x.dtype).eps * x.abs().nan_to_num(0).amax(1, keepdim=True)
    if seasonal_d is None:
        is_bent = _varies(bridged.diff(dim=1), rounding)
        seasonal = (is_bent & has_strong_seasons(x, lengths, period)).long()
    else:
        seasonal = torch.full_like(lengths, seasonal_d)
    if d is not None:
        return torch.full_like(lengths, d), seasonal
    if seasonal.any():
        bridged = torch.where(seasonal[:, None] > 0, _seasonal_bridges(x, lengths, period), bridged)
    for done in range(int(seasonal.max())):
        bridged = _difference(bridged, period, seasonal > done)
    return _kpss_differences(bridged, rounding), seasonal
