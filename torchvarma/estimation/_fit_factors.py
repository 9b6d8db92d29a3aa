"""`fit_factors`: maximum likelihood for a few stable factors behind many series."""

from typing import Literal

import torch

from torchvarma._checks import check_count
from torchvarma._padding import Lengths
from torchvarma._progress import Progress
from torchvarma._runtime import no_autocast
from torchvarma.data._table import Data
from torchvarma.data._transforms import TransformSpec
from torchvarma.estimation._factors.findings import findings
from torchvarma.estimation._factors.problem import FactorProblem
from torchvarma.estimation._factors.result import FactorFitResult
from torchvarma.estimation._factors.search import default_starts, find_factor_maximum
from torchvarma.estimation._factors.storing import normalised, write_factors
from torchvarma.estimation._problem.reading import Sample
from torchvarma.estimation._search.messages import warn_of
from torchvarma.models import FactorVARMA


def fit_factors(
    y: Data,
    factors: int,
    p: int = 1,
    q: int = 0,
    *,
    noise_lags: int = 0,
    mean: bool = True,
    transform: TransformSpec = None,
    parametrization: Literal["pacf", "vq", "radial"] = "pacf",
    pooled: bool = False,
    lengths: Lengths = None,
    starts: int | None = None,
    max_iter: int = 2000,
    progress: bool = True,
) -> FactorFitResult:
    """Fit a stable `FactorVARMA` by exact maximum likelihood, in float64.

    Any invertible mix of the factors gives the same likelihood, so they come back normalised. They
    are uncorrelated and have unit variance. The loadings of the standardised series have orthogonal
    columns, the largest first, and in each column the entry of greatest size is positive. So the
    answer depends neither on the series' units nor on their order.

    It warns as `fit` does. An `InferenceWarning` names any series whose noise variance ran to zero.

    Args:
        y: `(T, m)` as a tensor, an array or a DataFrame. NaN is missing.
        factors: How many; fewer than the series.
        p: The factors' autoregressive lags.
        q: Their moving-average lags.
        noise_lags: The autoregressive lags of each series' own noise.
        mean: Whether to estimate each series' mean.
        transform: As in `fit`. Forecasts come back in the original units.
        parametrization: The map that the fitted model keeps. The estimate does not depend on it.
        pooled: Whether `y` has leading axes, or is a list, of sequences of one shared model.
        lengths: How many rows of each sequence count.
        starts: The number of searches. By default it is 8, or 16 for a table of few series.
        max_iter: The most steps of one search.
        progress: As in `fit`.

    Raises:
        ValueError: For too many factors, too few rows, inf, or a constant or empty column.

    Examples:
        >>> growth = tv.data.load_macro()[["realgdp", "realcons", "realdpi", "cpi"]]
        >>> result = tv.fit_factors(growth, 1, transform="logdiff", noise_lags=1)
        >>> result.factors.mean.shape, result.forecast(4).to_frame().shape
        (torch.Size([202, 1]), (4, 16))
    """
    sample = Sample.read(y, None, lengths, transform, pooled)
    values = sample.y.values
    if sample.batch:
        raise ValueError(
            f"y has the leading axes {sample.batch}, and fit_factors fits one model. Pass "
            "pooled=True if they are its sequences; otherwise fit each alone."
        )
    dim = values.shape[-1]
    if check_count("factors", factors, 1) >= dim:
        raise ValueError(
            f"factors={factors} is too many for {dim} series: each factor could copy a series, and "
            "leave it no noise. Use fewer factors than series, or a VARMA by fit."
        )
    max_iter = check_count("max_iter", max_iter)
    with (
        Progress("fit", progress) as bar,
        no_autocast(values.device),
        torch.inference_mode(False),
        torch.no_grad(),
    ):
        model = FactorVARMA(
            dim,
            factors,
            p,
            q,
            noise_lags=noise_lags,
            mean=mean,
            parametrization=parametrization,
            device="cpu",
            dtype=values.dtype,
        ).to(values.device)
        problem = FactorProblem.of(sample, model)
        count = default_starts(problem) if starts is None else check_count("starts", starts, 1)
        maximum = find_factor_maximum(problem, count, max_iter, bar)
        write_factors(model, problem, normalised(maximum.at))
        model.metadata = sample.metadata()
        told = findings(problem, maximum, sample, max_iter)
        result = FactorFitResult(model, sample, problem, maximum, told)
    warn_of([told], ())
    return result
