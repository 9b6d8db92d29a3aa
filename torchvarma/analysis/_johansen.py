"""Johansen's trace test, which chooses the rank of cointegration."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchvarma._checks import check_choice, check_count, check_level
from torchvarma._seasons import check_seasonal
from torchvarma._systems.cointegration import reduced_rank
from torchvarma._terms import Rows
from torchvarma._terms.calendar import SeasonalMeans, calendar_columns
from torchvarma.data._alignment import aligned_inputs
from torchvarma.data._calendar import read_clocks
from torchvarma.data._table import Data, as_table
from torchvarma.data._transforms import Transform, TransformSpec
from torchvarma.functional._arguments import require_finite
from torchvarma.functional._estimates import default_names, normal_quantile

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class JohansenTest:
    """Entry r of each tensor `(..., m)` tests that the rank is at most r.

    Attributes:
        statistic: The trace statistics.
        pvalue: From their limiting laws, which are too ready to reject in small samples.
        eigenvalues: The squared canonical correlations, falling.
        rank: The first r that is not rejected, or m. A tensor for a batch.
        drift: Whether the constant was left unrestricted, so that the series may drift.
    """

    statistic: Tensor
    pvalue: Tensor
    eigenvalues: Tensor
    rank: int | Tensor
    drift: bool | Tensor = True

    def to_frame(self) -> "pd.DataFrame":
        """A row for each rank, within any batch axes."""
        import pandas as pd

        *batch, dim = self.statistic.shape
        index = pd.RangeIndex(dim, name="rank")
        if batch:
            index = pd.MultiIndex.from_product([*map(range, batch), index])
        columns = {
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            "eigenvalue": self.eigenvalues,
        }
        return pd.DataFrame(
            {key: x.flatten().numpy(force=True) for key, x in columns.items()}, index
        )


def _pvalue(statistic: Tensor, mean: bool, drift: bool = True) -> Tensor:
    """By the gamma law with the limit's mean and variance, for n unit roots (Doornik 1998)."""
    n = torch.arange(statistic.shape[-1], 0, -1, dtype=torch.float64, device="cpu")
    one = (n == 1).double()
    two = (n == 2).double()
    if mean and not drift:
        centre = 2 * n**2 + 2.01 * n + 0.06 * one + 0.05 * two
        variance = 3 * n**2 + 3.60 * n + 0.75 - 0.40 * one - 0.30 * two
    elif mean:
        centre = 2 * n**2 + 1.05 * n - 1.55 - 0.50 * one - 0.23 * two
        variance = 3 * n**2 + 1.80 * n - 2.80 * one - 1.10 * two
    else:
        centre = 2 * n**2 - n + 0.07 + 0.07 * one
        variance = 3 * n**2 - 0.33 * n - 0.55
    scaled = statistic.cpu().double() * centre / variance
    return torch.special.gammaincc((centre**2 / variance).expand_as(scaled), scaled).to(statistic)


def _regression_rows(y: Tensor, p: int, others: Tensor) -> Tensor:
    """[others, lagged changes, y[t-1], change] for t from p."""
    steps = y.shape[-2]
    changes = y.diff(dim=-2)
    lagged = [changes[..., p - 1 - lag : steps - 1 - lag, :] for lag in (*range(1, p), 0)]
    others = others.expand(*y.shape[:-1], -1)[..., p:, :]
    return torch.cat([others, *lagged[:-1], y[..., p - 1 : -1, :], lagged[-1]], -1)


def _shows_drift(levels: Tensor) -> Tensor:
    """Whether any series' mean change is not zero, by t tests at 1% in all.

    The changes' long-run variance has Bartlett's weights on 4 (T / 100)^(2/9) lags.
    """
    changes = levels.diff(dim=-2)
    count = (~changes.isnan()).sum(-2)
    errors = (changes - changes.nanmean(-2, keepdim=True)).nan_to_num(0)
    lags = int(4 * (changes.shape[-2] / 100) ** (2 / 9))
    long_run = errors.square().sum(-2)
    for lag in range(1, lags + 1):
        products = (errors[..., lag:, :] * errors[..., :-lag, :]).sum(-2)
        long_run = long_run + 2 * (1 - lag / (lags + 1)) * products
    statistic = changes.nanmean(-2) * count / long_run.sqrt()
    return (statistic.abs() > normal_quantile(1 - 0.01 / levels.shape[-1])).any(-1)


def _correlations_without_drift(moments: Tensor, dim: int) -> Tensor:
    """With the constant, which is the first column, moved among the earlier levels."""
    size = moments.shape[-1]
    order = [*range(1, size - dim), 0, *range(size - dim, size)]
    return reduced_rank(moments[..., order, :][..., order], dim, levels=dim + 1).correlations


def johansen_test(
    y: Data,
    p: int,
    *,
    mean: bool = True,
    exog: Data = None,
    seasonal: Any = 0,
    transform: TransformSpec = None,
    level: float = 0.95,
    drift: bool | None = None,
) -> JohansenTest:
    """The trace test of the cointegration rank of a VAR(p) in levels (Johansen 1991).

    Args:
        y: `(..., T, m)`, as for `fit`. Rows whose regression meets a gap are left out.
        p: Lags in levels, as for `fit`.
        mean: Whether there is a constant.
        exog: Inputs, which must be stationary for the p-values to hold.
        seasonal: As for `fit`.
        transform: As for `fit`.
        level: The confidence at which `rank` is chosen.
        drift: True leaves the constant unrestricted, which is right for series that drift. False
            restricts it to the relations, which is right for those that do not. None tests the
            mean of the changes, for each data set. The wrong choice finds too high a rank.

    Examples:
        >>> table = tv.data.load_macro()[["realgdp", "realcons", "realinv"]]
        >>> tv.analysis.johansen_test(table, 2, transform="log", level=0.9).rank
        1
    """
    p = check_count("p (lags in levels)", p, 1)
    check_level(level)
    check_choice("drift", drift, (None, True, False))
    seasonal = check_seasonal(seasonal)
    table = as_table(y)
    names = table.names or default_names(table.values.shape[-1])
    change = Transform.parse(transform, names)
    inputs = (
        [] if exog is None else [aligned_inputs(exog, table).drop_rows(change.rows_lost).values]
    )
    table = change.apply(table, names)
    levels = table.values
    require_finite("y", levels, gaps=True)
    steps, dim = levels.shape[-2:]
    clock = read_clocks((), table.axes, steps, seasonal) if seasonal else None
    others = [
        levels.new_ones(steps, int(mean)),
        calendar_columns(
            [SeasonalMeans.from_options({"seasonal": seasonal})], Rows.of(steps, levels, clock)
        ),
        *inputs,
    ]
    others = [x.expand(*levels.shape[:-1], -1) for x in others]
    if mean:  # the constant absorbs a shift, and centred levels keep more digits
        levels = levels - levels.nanmean(-2, keepdim=True)
    columns = sum(x.shape[-1] for x in others) + (p + 1) * dim
    too_few = (
        f"y has too few complete rows: {p} lags of {dim} series need {p + columns + 1}. Lower p."
    )
    if steps <= p + columns:
        raise ValueError(too_few)
    rows = _regression_rows(levels, p, torch.cat(others, -1))
    complete = ~rows.isnan().any(-1, keepdim=True)
    count = complete.sum(-2)
    if (count <= columns).any():
        raise ValueError(too_few)
    rows = torch.where(complete, rows, 0)
    moments = rows.mT @ rows
    eigenvalues = reduced_rank(moments, dim).correlations
    drifts = _shows_drift(levels) if drift is None else torch.full_like(count[..., 0] > 0, drift)
    is_restricted = (~drifts & mean).unsqueeze(-1)
    if mean:
        restricted = _correlations_without_drift(moments, dim)
        eigenvalues = torch.where(is_restricted, restricted, eigenvalues)
    if not (eigenvalues < 1 - 1e-12).all():
        raise ValueError(
            "A column of y is constant, or the others and the past determine it exactly. Drop it."
        )
    statistic = -count * (-eigenvalues).log1p().flip(-1).cumsum(-1).flip(-1)
    pvalue = torch.where(is_restricted, _pvalue(statistic, mean, False), _pvalue(statistic, mean))
    rank = (pvalue < 1 - level).cumprod(-1).sum(-1)
    drifts = drifts & mean
    if rank.dim() == 0:
        return JohansenTest(statistic, pvalue, eigenvalues, int(rank), bool(drifts))
    return JohansenTest(statistic, pvalue, eigenvalues, rank, drifts)
