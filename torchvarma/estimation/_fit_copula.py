"""`fit_copula`: joint paths from any forecaster's quantiles."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchvarma._checks import as_tensor, check_count
from torchvarma._progress import Progress
from torchvarma._runtime import no_autocast
from torchvarma._warnings import ConvergenceWarning, InferenceWarning, warn
from torchvarma.estimation._copula.censoring import drawn_scores
from torchvarma.estimation._copula.dependence import autocorrelations, persistence_of, responses_of
from torchvarma.estimation._copula.margins import Margins, Tails
from torchvarma.estimation._copula.result import Copula
from torchvarma.estimation._factors.problem import FactorProblem
from torchvarma.estimation._factors.search import find_factor_maximum
from torchvarma.estimation._factors.storing import write_factors
from torchvarma.functional._arguments import require_finite
from torchvarma.models import VARMA, FactorVARMA
from torchvarma.nn._running import RunningMoments

_LARGEST_SCORE = 4.0
"""In standard deviations. Far beyond the quantiles, a score says more of the tail's guessed slope
than of the outcome."""

_PRIOR_WINDOWS = 30
"""The weight of the forecaster's own intervals. A few windows share one regime, and mislead."""

_MARGIN = 3.0
"""Standard errors by which a series' spread must differ from 1 to be trusted sooner."""

_MOST_STEPS = 2000


def _checked_levels(levels: Tensor | Sequence[float]) -> Tensor:
    levels = as_tensor("levels", levels).cpu().double()
    are_distinct = levels.dim() == 1 and len(levels.unique()) == len(levels) >= 2
    if not (are_distinct and ((levels > 0) & (levels < 1)).all()):
        raise ValueError(
            f"levels must be two or more different probabilities, strictly between 0 and 1, got "
            f"{levels.tolist()}. Divide percentages by 100."
        )
    return levels


def _checked_windows(quantiles: Tensor, target: Tensor, levels: int) -> tuple[Tensor, Tensor]:
    """Sorted quantiles, and outcomes that are NaN wherever a quantile is."""
    quantiles = as_tensor("quantiles", quantiles).detach().cpu().double()
    target = as_tensor("target", target).detach().cpu().double()
    if target.dim() != 3 or quantiles.shape != (*target.shape, levels) or not target.numel():
        raise ValueError(
            f"quantiles must be (windows, horizon, dim, levels={levels}) and target (windows, "
            f"horizon, dim), got {tuple(quantiles.shape)} and {tuple(target.shape)}. For one "
            "series, give dim a size of 1."
        )
    require_finite("quantiles", quantiles, gaps=True)
    require_finite("target", target, gaps=True)
    target = target.masked_fill(quantiles.isnan().any(-1), torch.nan)
    is_empty = target.isnan().flatten(0, 1).all(0)
    if is_empty.any():
        raise ValueError(
            f"Series {int(is_empty.int().argmax())} has no outcome beside its quantiles. Drop it."
        )
    kept = ~target.isnan().flatten(1).all(1)
    return quantiles[kept].nan_to_num(0).sort().values, target[kept]


def _clipped(least: Tensor, greatest: Tensor) -> tuple[Tensor, Tensor]:
    """The limit grows with a series' median score, since its intervals may all be too narrow."""
    nearest = least.clamp(min=0) + greatest.clamp(max=0)
    sizes = nearest.abs().masked_fill(least.isinf() & greatest.isinf(), torch.nan)
    normal_median = 0.6745
    limit = _LARGEST_SCORE * (sizes.flatten(0, 1).nanmedian(0).values / normal_median).fmax(
        sizes.new_ones(())
    )
    is_point = least == greatest
    point = least.clamp(-limit, limit)
    return (
        torch.where(is_point, point, least.minimum(limit)),
        torch.where(is_point, point, greatest.maximum(-limit)),
    )


def _spread(scores: Tensor) -> Tensor:
    """Each series' root mean square score, shrunk toward 1 unless the windows leave no doubt."""
    windows = len(scores)
    by_window = scores.square().mean(1)
    variance = by_window.mean(0).clamp(min=1e-12)
    trust = torch.full_like(variance, windows / (windows + _PRIOR_WINDOWS))
    if windows > 1:
        # The logarithm's squared standard error, for each series and on average.
        doubt = by_window.var(0) / variance.square() / windows
        doubt = doubt.maximum(doubt.mean())
        trust = trust.maximum(1 - _MARGIN**2 * doubt / variance.log().square().clamp(min=1e-12))
    return (variance**trust).sqrt()


def _autoregression(scores: Tensor, p: int) -> VARMA:
    windows, steps, dim = scores.shape
    if windows * steps < 2 * (p + 1) * dim:
        warn(
            f"{windows * steps} rows are few for a VAR({p}) of {dim} series, so their dependence "
            "is shrunk far toward none. Pass factors, or more windows.",
            InferenceWarning,
        )
    model = VARMA(dim, p, mean=False, parametrization="radial", device="cpu", dtype=scores.dtype)
    RunningMoments(model, 1.0, is_shared=False).follow(
        model, "rest", scores, scores.new_ones(()), False
    )
    return model


def _factor_model(scores: Tensor, factors: int, p: int) -> FactorVARMA:
    windows, steps, dim = scores.shape
    needed = factors * (p + 1) + 3
    if factors >= dim or windows * steps < needed:
        raise ValueError(
            f"factors={factors} needs more series than that, and {needed} rows; there are {dim} "
            f"series and {windows * steps} rows. Use fewer factors, or none."
        )
    model = FactorVARMA(
        dim,
        factors,
        p,
        noise_lags=1,
        mean=False,
        parametrization="radial",
        device="cpu",
        dtype=scores.dtype,
    )
    size = scores.square().mean((0, 1)).sqrt().clamp(min=1e-6)
    problem = FactorProblem(
        scores / size, None, 0 * size, size, factors, p, 0, 1, has_mean=False, from_rest=True
    )
    with Progress("fit", False) as bar:
        maximum = find_factor_maximum(problem, 1, _MOST_STEPS, bar)
    if maximum.is_exhausted:
        warn(
            f"The copula's factor model did not converge in {_MOST_STEPS} steps. Its paths are "
            "valid, but fewer factors may fit better.",
            ConvergenceWarning,
        )
    write_factors(model, problem, maximum.at)
    return model


def fit_copula(
    quantiles: Tensor,
    levels: Tensor | Sequence[float],
    target: Tensor,
    p: int = 1,
    *,
    factors: int | None = None,
    recalibrate: bool = True,
) -> Copula:
    """Learn from past windows how a forecaster's errors move together, over steps and series.

    Each outcome becomes the normal score of its place among its quantiles. The scores get a stable
    VAR from rest, and a level that lasts for the whole horizon. The fit runs on the CPU.

    Quantiles may cross or be equal. A series that has been zero, and never below, is taken to stop
    at zero.

    Args:
        quantiles: `(windows, horizon, dim, levels)`, from forecasts that did not see the outcomes.
        levels: The quantiles' probabilities.
        target: The outcomes, `(windows, horizon, dim)`. NaN is missing.
        p: Autoregressive lags.
        factors: For many series: that many latent ones, and an AR(1) of each series' own.
        recalibrate: Whether to widen or narrow each series' intervals by what the windows show.
            With False, every cell of the paths keeps the given quantiles.

    Examples:
        >>> levels = torch.tensor([0.1, 0.5, 0.9])
        >>> quantiles = torch.special.ndtri(levels).expand(20, 24, 2, 3)
        >>> copula = tv.fit_copula(quantiles, levels, torch.randn(20, 24, 2))
        >>> copula.sample(quantiles[0], 100).shape
        torch.Size([100, 24, 2])
    """
    p = check_count("p", p)
    cpu = torch.device("cpu")
    with no_autocast(cpu), torch.inference_mode(False), torch.no_grad():
        levels = _checked_levels(levels)
        quantiles, target = _checked_windows(quantiles, target, len(levels))
        knots = torch.special.ndtri(levels.sort().values)
        tails = Tails.of(quantiles, knots, target)
        scores = drawn_scores(*_clipped(*Margins.of(quantiles, knots, tails).scores_of(target)))
        model = (
            _autoregression(scores, p)
            if factors is None
            else _factor_model(scores, check_count("factors", factors, 1), p)
        )
        correlations = autocorrelations(responses_of(model, target.shape[1]))
        persistence = persistence_of(scores, correlations)
        spread = _spread(scores) if recalibrate else torch.ones_like(persistence)
    return Copula(
        levels, bool(recalibrate), spread, model.requires_grad_(False), persistence, tails
    )
