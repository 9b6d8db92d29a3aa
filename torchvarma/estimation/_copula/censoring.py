"""Draws the normal scores that an outcome does not fix: those of gaps, zeros and equal quantiles.

An independent draw from each interval would weaken the dependence that is then estimated. So a
Gibbs sampler draws each score given the rest of its window, and between sweeps each series' law is
estimated again: stochastic EM. The series are taken one by one, which is linear in their number.
"""

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from torchvarma._systems import regression_moments as moments
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.idiosyncratic import impulse_responses
from torchvarma.estimation._copula.dependence import autocorrelations, persistence_of

_SWEEPS = 40
_LEAST_PROBABILITY = 1e-12


def _truncated(
    mean: Tensor | float, std: Tensor | float, bounds: Tensor, generator: torch.Generator
) -> Tensor:
    """Normal draws between bounds[0] and bounds[1], by inversion."""
    low, high = ndtr((bounds - mean) / std)
    uniform = torch.rand(low.shape, dtype=low.dtype, device=low.device, generator=generator)
    probability = torch.lerp(low, high, uniform).clamp(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    return (mean + std * ndtri(probability)).clamp(*bounds)


def _own_precisions(scores: Tensor) -> Tensor:
    """(m, T, T), of each series by itself, under the law of `dependence` with one lag."""
    windows, steps, _ = scores.shape
    by_series = scores.permute(2, 0, 1).unsqueeze(-1)
    rows = scores.new_full((), windows * steps)
    total = moments.lagged_products(by_series, scores.new_ones(windows, steps), 1)
    products = moments.mean_products(total, rows, scores.new_ones(()))
    ar = moments.regressed_lags(products, 1).reshape(1, -1).clamp(-1, 1)
    correlations = autocorrelations(impulse_responses(ar, steps).mT.unsqueeze(-1))
    share = persistence_of(scores, correlations)[:, None, None]
    cov = (1 - share) * correlations + share + eye_like(correlations) / rows
    return torch.linalg.inv(products[:, :1, :1] * cov)


def drawn_scores(least: Tensor, greatest: Tensor) -> Tensor:
    """(windows, T, m), between these bounds. The seed is fixed, so that a fit can be repeated."""
    if torch.equal(least, greatest):
        return least
    generator = torch.Generator().manual_seed(0)
    bounds = torch.stack([least, greatest])
    scores = _truncated(0.0, 1.0, bounds, generator)
    for _ in range(_SWEEPS):
        for step, row in enumerate(_own_precisions(scores).permute(1, 2, 0)):
            mean = scores[:, step] - (scores * row).sum(1) / row[step]
            scores[:, step] = _truncated(mean, row[step].rsqrt(), bounds[:, :, step], generator)
    return scores
