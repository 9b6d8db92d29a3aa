"""Where searches begin: Hannan and Rissanen's (1982) regressions, and points along their ridge."""

import math

import torch
from torch import Tensor

from torchvarma._systems.autoregression import as_lags, as_row
from torchvarma._systems.doubling import eye_like
from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._search.feasibility import make_feasible
from torchvarma.estimation._search.regressions import Block, gram, subtract_lags

_SAMPLE_ROWS = 5000
"""Rows enough for the long autoregression."""
_COMMON_ROOTS = (-0.95, 0.0, 0.5, 0.8, 0.97, 0.97)
"""Most modes have a root near 1, from a slow trend or from differencing, so many starts do too."""
_NOISE = 0.02


def _solve(moments: Tensor, right: Tensor) -> Tensor:
    """The normal equations, kept positive definite against rounding."""
    eye, limits = eye_like(moments), torch.finfo(moments.dtype)
    factor = torch.linalg.cholesky_ex(moments + eye * (moments * 500 * limits.eps + limits.eps**2))[
        0
    ]
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True).nan_to_num(0, 0, 0)


def _regress(
    moments: Tensor,
    dim: int,
    ridge: Tensor,
    target: Tensor | float = 0.0,
    free: Tensor | None = None,
) -> Tensor:
    """The first `dim` columns on the others: (models, dim, k).

    `ridge` is (..., 1 or dim, k), and shrinks toward `target`. `free` (..., dim, k) marks the
    regressors that each equation has.
    """
    left, right = moments[:, dim:, dim:], moments[:, :dim, dim:] + ridge * target
    if free is None and ridge.shape[-2] == 1:
        return _solve(left + torch.diag_embed(ridge[..., 0, :]), right.mT).mT
    rows = []
    for some in torch.arange(dim, device=left.device).split(max(1, 2**22 // left.numel())):
        own = left.unsqueeze(1) + torch.diag_embed(
            ridge.expand(*ridge.shape[:-2], dim, -1)[..., some, :]
        )
        wanted = right[:, some]
        if free is not None:
            kept = free.expand(*free.shape[:-2], dim, -1)[..., some, :]
            own = torch.where(kept.unsqueeze(-1) & kept.unsqueeze(-2), own, eye_like(own))
            wanted = wanted * kept
        rows.append(_solve(own, wanted.unsqueeze(-1)).squeeze(-1))
    return torch.cat(rows, 1)


def _long_residuals(problem: Problem, x: Tensor) -> Tensor:
    """Stand-ins for the innovations, from a long autoregression whose order suits each model."""
    s, m, (_, sequences, steps, _) = problem.structure, problem.structure.dim, x.shape
    rows = problem.lengths.sum(1).to(x.dtype)
    orders = torch.minimum((1.5 * rows.log()).clamp(min=s.p + s.q + 2), rows / (4 * m))
    orders = torch.minimum(orders, problem.lengths.amax(1) / 3).floor().clamp(min=s.p + 1)
    most = max(int(1.5 * math.log(sequences * steps)), s.p + s.q + 2)
    most = max(min(most, sequences * steps // (4 * m), steps // 3), s.p + 1)
    blocks: list[Block] = [
        (x[:, :, :_SAMPLE_ROWS], range(most + 1)),
        (problem.exog[:, :, :_SAMPLE_ROWS], range(1)),
    ]
    column = torch.arange(most * m + s.exog_dim, device=x.device)
    unused = (column // m >= orders[:, None]) & (column < most * m)
    moments = gram(blocks, problem.count, s.p + 1)
    coefs = _regress(moments, m, torch.where(unused, 1e20, 1e-6).to(x.dtype).unsqueeze(1))
    e = subtract_lags(x, as_lags(coefs[..., : most * m], most), range(1, most + 1))
    e = e - problem.exog @ coefs[:, None, :, most * m :].mT
    return e * (torch.arange(steps, device=x.device)[:, None] > s.p)


def regression_start(problem: Problem, *, moving_average: bool = True) -> Coefficients:
    """Not yet stable, and with no cov. Without `moving_average`, ma is zero."""
    s, m, x = problem.structure, problem.structure.dim, problem.filled
    terms = x.new_zeros(len(x), m, s.terms)
    if s.terms > s.mean:
        calendar = problem.terms.expand(*x.shape[:3], s.terms)
        moments = gram([(x, range(1)), (calendar, range(1))], problem.count, 0)
        terms = _regress(moments, m, x.new_zeros(1, s.terms))
        x = x - calendar @ terms.unsqueeze(1).mT
    q = s.q if moving_average else 0
    e = _long_residuals(problem, x) if q else x
    used = [lag - 1 for lag in s.active_lags] + list(range(s.p, s.p + q))

    def in_row(lags: Tensor, for_inputs: float) -> Tensor:
        """Something of each lag of `ar` and `ma`, as the regression orders them."""
        kept = lags[..., : s.p + q, :, :] if len(used) == s.p + q else lags[..., used, :, :]
        return torch.nn.functional.pad(as_row(kept), (0, s.exog_dim), value=for_inputs)

    column = torch.arange(len(used) * m + s.exog_dim, device=x.device)
    is_ma = (column >= len(s.active_lags) * m) & (column < len(used) * m)
    ridge = 1e-3 * (is_ma | s.is_restricted).to(x.dtype).unsqueeze(0)
    target: Tensor | float = 0.0
    if problem.prior is not None:
        ridge = ridge + in_row(
            problem.prior.precision * problem.prior.variance[:, None, :, None], 0
        )
        target = in_row(problem.prior.target, 0)
    free = None
    if s.is_restricted:
        masks = [
            x.new_ones(order, m, m) if space is None else torch.from_numpy(space.mask).to(x)
            for order, _, space in s.parts
        ]
        free = in_row(torch.cat(masks), 1) > 0
    blocks: list[Block] = [(x, [0, *s.active_lags]), (e, range(1, q + 1)), (problem.exog, range(1))]
    row = (
        _regress(gram(blocks, problem.count, s.p), m, ridge, target, free)
        if len(column)
        else terms[..., :0]
    )
    lags = x.new_zeros(len(x), s.p + s.q, m, m)
    lags[:, slice(len(used)) if len(used) == s.p + q else used] = as_lags(
        row[..., : len(used) * m], len(used)
    )
    linear = torch.cat([terms, row[..., len(used) * m :]], -1)
    return Coefficients(lags[:, : s.p], lags[:, s.p :], x.new_zeros(len(x), m, m), linear)


def default_start(problem: Problem, margin: float = 0.0) -> Coefficients:
    return make_feasible(problem, regression_start(problem), margin)


def _times_factor(lags: Tensor, factor: Tensor, sign: int) -> Tensor:
    """The lags of (I - factor B) (I - sign lags(B)), less the last."""
    earlier = torch.cat(
        [-sign * eye_like(lags).expand_as(lags[..., :1, :, :]), lags[..., :-1, :, :]], -3
    )
    return lags - factor.unsqueeze(-3) @ earlier if lags.shape[-3] else lags


def ridge_starts(plain: Coefficients, numbers: range) -> Coefficients:
    """Starts with these numbers for each model, as (starts models, ...), from its VAR estimate.

    A factor common to both sides leaves the process unchanged, so these lie along the likelihood's
    ridge, where its other modes are. Each series gets its own root, and noise leaves the ridge.
    A start depends on its number alone, so that asking for more keeps those that there were.
    """
    (_, p, m, _), q = plain.ar.shape, plain.ma.shape[1]
    drawn = []
    for number in numbers:
        generator = torch.Generator().manual_seed(number)
        options = {"generator": generator, "device": "cpu"}
        choices = torch.randint(len(_COMMON_ROOTS), (m,), **options)  # type: ignore[call-overload]
        roots = torch.tensor(_COMMON_ROOTS, dtype=torch.float64, device="cpu")[choices]
        noise = _NOISE * torch.randn(p + q, m, m, dtype=torch.float64, **options)  # type: ignore[call-overload]
        drawn.append(torch.cat([roots.diag()[None], noise]))
    factor, ar_noise, ma_noise = torch.stack(drawn).to(plain.ar).unsqueeze(1).split([1, p, q], 2)
    ar = _times_factor(plain.ar, factor[:, :, 0], 1) + ar_noise
    ma = _times_factor(plain.ma, factor[:, :, 0], -1) + ma_noise
    rest = (x.expand(len(numbers), *x.shape) for x in (plain.cov, plain.linear))
    return Coefficients(*(x.flatten(0, 1) for x in (ar, ma, *rest)))
