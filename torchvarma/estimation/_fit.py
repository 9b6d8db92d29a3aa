"""`fit`: maximum likelihood over the stable, invertible models."""

from collections.abc import Sequence
from typing import Literal

import torch

from torchvarma._checks import check_count
from torchvarma._padding import Lengths
from torchvarma._seasons import SeasonalSpec
from torchvarma.data._table import Data
from torchvarma.data._transforms import TransformSpec
from torchvarma.estimation._problem.reading import Sample
from torchvarma.estimation._problem.restrictions import LinearRestriction, Penalty
from torchvarma.estimation._results.result import FitResult
from torchvarma.estimation._search.estimate import Settings, estimate
from torchvarma.functional._likelihood import Method
from torchvarma.models._parameters import check_maps


def fit(
    y: Data,
    p: int,
    q: int = 0,
    *,
    d: int = 0,
    seasonal_order: Sequence[int] | None = None,
    cointegration_rank: int | None = None,
    mean: bool = True,
    exog: Data = None,
    regressors: Data = None,
    covariance: Literal["full", "diagonal"] = "full",
    parametrization: Literal["pacf", "vq", "radial"] = "pacf",
    restrict_ar: torch.Tensor | LinearRestriction | None = None,
    restrict_ma: torch.Tensor | LinearRestriction | None = None,
    pooled: bool = False,
    lengths: Lengths = None,
    method: Method = "exact",
    trend: int = 0,
    seasonal: SeasonalSpec = 0,
    transform: TransformSpec = None,
    penalty: float | Penalty | Literal["auto"] | None = None,
    max_radius: float = 1.0,
    root: Literal["cholesky", "symmetric"] = "cholesky",
    chart: Literal["free", "cayley"] = "free",
    starts: int | None = None,
    max_iter: int = 1000,
    progress: bool = True,
) -> FitResult:
    """Fit a stable, invertible VARMA(p, q) by maximum likelihood, in float64.

    The answer depends neither on the series' units nor on their order. The work is done on the
    data's device. A fit that has not converged gives a `ConvergenceWarning`, one that ends on the
    region's boundary a `StabilityWarning`, and one that a few values dominate an `OutlierWarning`.

    Args:
        y: `(..., T, m)` as a tensor or array, a DataFrame, or a list of these with any lengths.
            NaN is missing. Leading axes are independent models, each fitted as if alone.
        p: Autoregressive lags.
        q: Moving-average lags.
        d: How often to difference `y`. Forecasts are of `y` itself, and a gap costs one cell.
        seasonal_order: `(P, D, Q, period)`: seasonal AR lags, differences and MA lags.
        cointegration_rank: r, for a model in levels with exactly m - r unit roots. Then `p` counts
            lags in levels, and `mean` is an unrestricted constant.
        mean: Whether to estimate a mean. After differences it is their mean, which is a drift.
        exog: Inputs that enter the recursion, with a row for each row of `y`. They are neither
            transformed nor differenced.
        regressors: The same, for a regression whose errors follow the model. They are not
            transformed, but they are differenced along with `y`, by a rank's unit roots too.
        covariance: The form of the innovation covariance.
        parametrization: The map that the fitted model keeps. The estimate does not depend on it.
        restrict_ar: A boolean `(p, m, m)` mask, where False is a zero, or a `LinearRestriction`.
        restrict_ma: The same for `ma`.
        pooled: Whether the leading axes are sequences of one shared model.
        lengths: How many rows of each sequence count.
        method: The likelihood, as in `functional.log_likelihood`.
        trend: The degree of a polynomial trend in the mean.
        seasonal: The period of seasonal effects in the mean. Or several periods, as a tuple, or as
            a dict of each one's number of harmonics.
        transform: `"log"`, `"diff"` or `"logdiff"`: for all columns, as a list, or by name. The
            model describes the transformed series, and forecasts come back in the original units.
        penalty: A ridge strength, or a `Penalty` such as `Penalty.minnesota()`. `"auto"` is
            that one, at the strength with the highest marginal likelihood for each model. With
            a `cointegration_rank` it shrinks the short-run lags, and not the long-run relations.
        max_radius: Both radii stay below this.
        root: For `"pacf"`.
        chart: For `"vq"`.
        starts: The fewest local searches; after the first they come in groups of 16, or of 32
            with over three series. None means one group for a VARMA whose first search is slow, or
            ends where the likelihood is flat. More starts never give a lower likelihood.
        max_iter: The most steps of one search.
        progress: Whether to show a progress bar, in a terminal or a notebook, once the fit has
            taken two seconds.

    Raises:
        ValueError: For too few rows, inf, or a constant or collinear column. In a batch such a
            series is flagged instead, with a warning, NaN results and its cause in `messages`.

    Examples:
        >>> result = tv.fit(tv.data.load_macro()[["realgdp", "realcons"]], 1, transform="logdiff")
        >>> bool(result.converged), result.forecast(4).to_frame().shape
        (True, (4, 8))
    """
    check_maps(parametrization, root, chart)
    sample = Sample.read(y, {"exog": exog, "regressors": regressors}, lengths, transform, pooled)
    structure = sample.structure(
        p,
        q,
        mean=mean,
        covariance=covariance,
        method=method,
        trend=trend,
        seasonal=seasonal,
        d=d,
        seasonal_order=seasonal_order,
        cointegration_rank=cointegration_rank,
        max_radius=max_radius,
        restrict_ar=restrict_ar,
        restrict_ma=restrict_ma,
        penalty=penalty,
    )
    sample.warn_of_closed_days(structure)
    settings = Settings(
        parametrization,
        root,
        chart,
        None if starts is None else check_count("starts", starts, 1),
        check_count("max_iter", max_iter),
        progress,
        chooses_strength=isinstance(penalty, str),
    )
    found = estimate(sample, structure, settings)
    found.warn()
    return FitResult(found)
