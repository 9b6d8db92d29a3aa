"""`sample_posterior`."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from torch import Tensor

from torchvarma._checks import check_choice, check_count, check_memory
from torchvarma._padding import Lengths
from torchvarma._progress import Progress
from torchvarma._seasons import SeasonalSpec
from torchvarma._warnings import ConvergenceWarning, warn
from torchvarma.data._table import Data
from torchvarma.data._transforms import TransformSpec
from torchvarma.estimation._bayes.posterior import Posterior
from torchvarma.estimation._problem.reading import Sample

_LARGEST_R_HAT = 1.05
_MOST_DIVERGENT = 0.01


def sample_posterior(
    y: Data,
    p: int,
    q: int = 0,
    *,
    sampler: Literal["nuts", "metropolis"] = "nuts",
    draws: int = 1000,
    chains: int = 2,
    seed: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    prior: Literal["pacf", "vq"] = "pacf",
    prior_scale: float | None = None,
    chart: Literal["free", "cayley"] = "free",
    mean: bool = True,
    pooled: bool = False,
    lengths: Lengths = None,
    exog: Data = None,
    regressors: Data = None,
    trend: int = 0,
    seasonal: SeasonalSpec = 0,
    d: int = 0,
    seasonal_order: Sequence[int] | None = None,
    transform: TransformSpec = None,
    restrict_ar: Tensor | None = None,
    restrict_ma: Tensor | None = None,
    progress: bool = True,
) -> Posterior:
    """Draw from the posterior under the exact likelihood. Every draw is stable and invertible.

    Priors apply to the standardised series, so they do not depend on units. That of a mean, or of
    a trend's, season's, input's or regressor's coefficient, is N(0, 5^2).
    A `ConvergenceWarning` reports an R-hat above 1.05, or more than 1% of divergent draws.

    Args:
        y: As in `fit`; leading axes are independent data sets.
        p: Autoregressive lags.
        q: Moving-average lags.
        sampler: nutpie's NUTS, from the extra `bayes`; or the random-walk Metropolis of Roy et
            al., which runs all chains and data sets as one batch.
        draws: Kept from each chain.
        chains: For each data set.
        seed: For all randomness.
        warmup: Steps that tune the sampler; by default 400, or 2,000 for Metropolis.
        thin: Steps for each kept draw; by default 1, or for Metropolis twice the parameters.
        prior: `"pacf"`: the symmetric-root PACF's raw weights at lag j are N(0, (scale / j)^2),
            under the model's own covariance, which has Jeffreys' prior. It treats all series
            alike. `"vq"`: the raw VQ weights, and the covariance's l and d, are N(0, scale^2).
        prior_scale: By default 1 for `"pacf"`, and the paper's sqrt(5) for `"vq"`.
        chart: For `"vq"`. `"cayley"`, with Bernoulli(1/2) reflections, is the paper's own, and
            needs `"metropolis"`.
        mean: Whether the mean is free; if not it is zero.
        pooled: As in `fit`.
        lengths: As in `fit`.
        exog: As in `fit`.
        regressors: As in `fit`.
        trend: As in `fit`.
        seasonal: As in `fit`.
        d: As in `fit`. The posterior is given the first rows, which differences use up.
        seasonal_order: As in `fit`. Each factor has the prior of a polynomial of its own.
        transform: As in `fit`.
        restrict_ar: A mask, as in `fit`. The free coefficients themselves then get the raw weights'
            normal prior, cut to the stable region.
        restrict_ma: The same for `ma`.
        progress: As in `fit`.
    """
    from torchvarma.estimation._bayes import samplers
    from torchvarma.estimation._bayes.density import Density

    check_choice("sampler", sampler, ("nuts", "metropolis"))
    check_choice("prior", prior, ("pacf", "vq"))
    check_choice("chart", chart, ("free", "cayley"))
    if chart == "cayley" and (prior, sampler) != ("vq", "metropolis"):
        raise ValueError(
            'chart="cayley" has discrete reflections; pass prior="vq", sampler="metropolis".'
        )
    scale = (1.0 if prior == "pacf" else math.sqrt(5)) if prior_scale is None else prior_scale
    if not 0 < scale < math.inf:
        raise ValueError(f"prior_scale must be positive and finite, got {prior_scale!r}.")
    sample = Sample.read(y, {"exog": exog, "regressors": regressors}, lengths, transform, pooled)
    structure = sample.structure(
        p,
        q,
        mean=mean,
        trend=trend,
        seasonal=seasonal,
        d=d,
        seasonal_order=seasonal_order,
        restrict_ar=restrict_ar,
        restrict_ma=restrict_ma,
    )
    sample.warn_of_closed_days(structure)
    if any(space is not None and space.basis is not None for _, _, space in structure.parts):
        raise ValueError(
            "sample_posterior takes a boolean mask, not a LinearRestriction; use fit for that."
        )
    problem = sample.problem(structure)
    size = problem.structure.parameter_count
    walks = sampler == "metropolis"
    chains = check_count("chains", chains, 1)
    draws = check_count("draws", draws, 4)
    warmup = check_count("warmup", (2000 if walks else 400) if warmup is None else warmup, 1)
    thin = check_count("thin", (2 * size if walks else 1) if thin is None else thin, 1)
    check_memory(
        f"{chains} chains of {draws} draws",
        len(problem.y) * chains * size * (12 * draws + warmup + 20 * size),
    )
    rng = np.random.default_rng(None if seed is None else check_count("seed", seed))

    density = Density(problem.on_host(), "symmetric" if prior == "pacf" else chart, scale)
    steps = (warmup + draws * thin) * (1 if walks else chains * len(problem.y))
    with Progress("sample_posterior", progress, steps) as bar, np.errstate(all="ignore"):
        start = samplers.laplace(density, Progress("", False))
        found = getattr(samplers, sampler)(density, start, chains, warmup, draws, thin, rng, bar)
    posterior = Posterior(sample, density, found)
    _warn_unless_mixed(posterior)
    return posterior


def _warn_unless_mixed(posterior: Posterior) -> None:
    worst = max(float(x.max()) for x in posterior.r_hat.values())
    if worst > _LARGEST_R_HAT:
        warn(
            f"The chains have not mixed: the largest R-hat is {worst:.3f}. "
            "Raise draws and warmup, or lower the orders.",
            ConvergenceWarning,
        )
    # Under a mask, a path that leaves the region is rightly rejected, but counts as divergent.
    counts = "diverging" in posterior.stats and not posterior._problem.structure.is_restricted
    share = float(posterior.stats["diverging"].double().mean()) if counts else 0.0
    if share > _MOST_DIVERGENT:
        warn(
            f"{share:.1%} of the draws diverged, so the posterior may be biased. "
            "Lower prior_scale or the orders.",
            ConvergenceWarning,
        )
