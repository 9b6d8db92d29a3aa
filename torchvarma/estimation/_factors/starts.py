"""Where the searches begin. The start decides which of the likelihood's maxima is reached.

Each start is a set of loadings, and regressions give the rest. The loadings are eigenvectors of the
series' correlations, each taken over the rows in which both series are observed. Filling the gaps
with zeros instead would shrink the short series, and lead to a lower maximum.
"""

import torch
from torch import Tensor

from torchvarma._bijections.shrink import radius, shrink
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.idiosyncratic import as_lags, with_lags
from torchvarma.estimation._factors.problem import FactorCoefficients, FactorProblem

_LARGEST_RADIUS = 0.98
_LEAST_NOISE = 0.02
_WIDEST_PAIRWISE = 600
"""Past this many series, no m by m matrix is formed. So many fix the factors by themselves."""


def _components(problem: FactorProblem, count: int) -> Tensor:
    """(m, count): the leading eigenvectors, times the roots of their eigenvalues."""
    x = problem.x.flatten(0, 1).cpu()
    weights = problem.weights.flatten(0, 1).cpu()
    if problem.dim <= _WIDEST_PAIRWISE:
        values, vectors = torch.linalg.eigh(x.mT @ x / (weights.mT @ weights).clamp(min=1))
        values = values.flip(0)
        vectors = vectors.flip(1)
    else:
        scaled = x * len(x) ** 0.5 / weights.sum(0)
        _, roots, transposed = torch.linalg.svd(scaled, full_matrices=False)
        values = roots.square()
        vectors = transposed.mT
    vectors = vectors[:, :count]
    signs = vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
    return (vectors * signs * values[:count].clamp(min=1e-3).sqrt()).to(problem.x.device)


def _loadings(problem: FactorProblem, count: int) -> Tensor:
    """(count, m, k). The first has the leading components, and the others mix in later ones."""
    k = problem.factors
    components = _components(problem, 2 * k + 1)
    width = components.shape[1]
    generator = torch.Generator().manual_seed(0)
    choices = [torch.eye(width, k, device="cpu")]
    for number in range(1, count):
        if number <= min(2, width - k):  # the last component gives way to a near rival
            choice = choices[0].clone()
            choice[:, -1] = choice[:, -1].roll(number)
        else:
            choice = torch.linalg.qr(torch.randn(width, k, generator=generator, device="cpu"))[0]
        choices.append(choice)
    return components @ torch.stack(choices).to(components)


def _scores(problem: FactorProblem, loadings: Tensor, variance: Tensor) -> Tensor:
    """(starts, sequences, T, k): each row's factors given that row alone, under a unit prior."""
    weighted = (loadings / variance[..., None])[:, None]
    outer = (weighted[..., None] * loadings[:, None, :, None, :]).flatten(-2)
    precision = (problem.weights @ outer).unflatten(-1, (problem.factors, -1))
    shift = (problem.x @ weighted).unsqueeze(-1)
    return torch.linalg.solve_ex(precision + eye_like(precision), shift)[0].squeeze(-1)


def _regress(design: Tensor, targets: Tensor) -> Tensor:
    """Least squares over the axis before the last, with a slight ridge."""
    gram = design.mT @ design
    ridge = (1e-6 * gram.diagonal(dim1=-2, dim2=-1) + 1e-9).diag_embed()
    return torch.linalg.solve_ex(gram + ridge, design.mT @ targets)[0]


def _stabilised(lags: Tensor) -> Tensor:
    if not lags.shape[-3]:
        return lags
    return shrink(lags, (_LARGEST_RADIUS / radius(lags)).clamp(max=1))


def _autoregression(factors: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """`ar` and `cov`, for factors (starts, sequences, T, k)."""
    size = factors.shape[-1]
    first = min(order, factors.shape[-2] - 1)
    rows = with_lags(factors, order)[:, :, first:].flatten(1, 2)
    design = rows[:, :, 1:].flatten(-2)
    weights = _regress(design, rows[:, :, 0])
    errors = rows[:, :, 0] - design @ weights
    cov = errors.mT @ errors / errors.shape[1] + 1e-4 * eye_like(errors)
    return _stabilised(weights.unflatten(1, (order, size)).mT), cov


def _noise(problem: FactorProblem, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """`noise_ar` and the shocks' variance, from residuals that are zero in the gaps."""
    lags = problem.noise_lags
    is_whole = with_lags(problem.weights, lags).amin(-2, keepdim=True)
    rows = (with_lags(residuals, lags) * is_whole).flatten(1, 2).permute(0, 3, 1, 2)
    weights = _regress(rows[..., 1:], rows[..., :1])
    noise_ar = _stabilised(as_lags(weights.squeeze(-1).mT))[..., 0, 0].mT
    left = (rows[..., :1] - rows[..., 1:] @ weights).square().sum((-2, -1))
    share = (left + 1e-9) / (rows[..., 0].square().sum(-1) + 1e-9)
    variance = residuals.square().sum((1, 2)) / problem.counts
    return noise_ar, variance.clamp(min=_LEAST_NOISE) * share.clamp(min=_LEAST_NOISE)


def starts(problem: FactorProblem, count: int) -> FactorCoefficients:
    loadings = _loadings(problem, count)
    variance = (1 - loadings.square().sum(-1)).clamp(min=0.1)
    factors = _scores(problem, loadings, variance)
    residuals = (problem.x - factors @ loadings[:, None].mT) * problem.weights
    noise_ar, variance = _noise(problem, residuals)
    ar, cov = _autoregression(factors, problem.p)
    ma = cov.new_zeros(count, problem.q, *cov.shape[1:])
    return FactorCoefficients(loadings, variance, noise_ar, torch.zeros_like(variance), ar, ma, cov)
