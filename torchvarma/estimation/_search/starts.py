"""Where searches begin: Hannan and Rissanen's (1982) regressions, and Johansen's."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchvarma._bijections.shrink import radius_without_wait
from torchvarma._systems.autoregression import as_lags, as_row
from torchvarma._systems.cointegration import (
    basis,
    long_run,
    pack,
    reduced_rank,
    stable_mask,
    tilt_of,
)
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.integration import Difference
from torchvarma._systems.likelihood import solve
from torchvarma._systems.polynomials import multiply
from torchvarma.estimation._problem import Coefficients, Problem, Structure
from torchvarma.estimation._problem.restrictions import Subspace
from torchvarma.estimation._search.feasibility import make_feasible
from torchvarma.estimation._search.regressions import Block, gram, subtract_lags

_SAMPLE_ROWS = 5000
"""Rows enough for the long autoregression."""


def _solve(moments: Tensor, right: Tensor) -> Tensor:
    """The normal equations, kept positive definite against rounding."""
    eye = eye_like(moments)
    limits = torch.finfo(moments.dtype)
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
    left = moments[:, dim:, dim:]
    right = moments[:, :dim, dim:] + ridge * target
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
    s = problem.structure
    m = problem.structure.dim
    _, sequences, steps, _ = x.shape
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


def _without_terms(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """The residuals of x on the problem's terms, and their coefficients."""
    s = problem.structure
    if not s.terms:
        return x, x.new_zeros(len(x), s.dim, 0)
    columns = problem.terms.expand(*x.shape[:3], s.terms)
    moments = gram([(x, range(1)), (columns, range(1))], problem.count, 0)
    terms = _regress(moments, s.dim, x.new_zeros(1, s.terms))
    return x - columns @ terms.unsqueeze(1).mT, terms


def _plain_start(problem: Problem, moving_average: bool, damping: float = 1e-3) -> Coefficients:
    """`damping` is a ridge, for series of size 1, on the lags that may be collinear."""
    s = problem.structure
    m = problem.structure.dim
    x = problem.filled
    terms = x.new_zeros(len(x), m, s.terms)  # the data is centred already
    if s.terms > s.mean:
        x, terms = _without_terms(problem, x)
    q = s.q if moving_average else 0
    e = _long_residuals(problem, x) if q else x
    used = [lag - 1 for lag in s.active_lags] + list(range(s.p, s.p + q))

    def in_row(lags: Tensor, for_inputs: float) -> Tensor:
        """Something of each lag of `ar` and `ma`, as the regression orders them."""
        kept = lags[..., : s.p + q, :, :] if len(used) == s.p + q else lags[..., used, :, :]
        return torch.nn.functional.pad(as_row(kept), (0, s.exog_dim), value=for_inputs)

    column = torch.arange(len(used) * m + s.exog_dim, device=x.device)
    is_ma = (column >= len(s.active_lags) * m) & (column < len(used) * m)
    ridge = damping * (is_ma | s.is_restricted).to(x.dtype).unsqueeze(0)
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


def _of_ordinary_lags(
    problem: Problem, x: Tensor, inputs: Tensor, moving_average: bool, space: Subspace | None = None
) -> Coefficients:
    """The start for x, which has no terms left in it, in a model with no factors."""
    s = problem.structure
    plain = Structure(s.dim, *s.orders, mean=False, exog_dim=inputs.shape[-1], ar_space=space)
    complete = replace(problem, structure=plain, y=x, exog=inputs, prior=None, imputed=x)
    return _plain_start(complete, moving_average, damping=1e-10)  # x may be far below size 1


def _seasonal_start(problem: Problem, moving_average: bool) -> Coefficients:
    """The seasonal AR lags alone, and then the ordinary lags. Seasonal MA lags start at zero."""
    s = problem.structure
    m = problem.structure.dim
    x, terms = _without_terms(problem, problem.filled)
    seasonal_ar = x.new_zeros(len(x), 0, m, m)
    if s.season.p:
        delays = s.delays[0][s.orders[0] :]
        moments = gram([(x, [0, *delays])], problem.count, 0)
        seasonal_ar = as_lags(_regress(moments, m, x.new_ones(1, s.season.p * m)), s.season.p)
        x = subtract_lags(x, multiply(seasonal_ar[:, :0], seasonal_ar, s.season.period), delays)
    found = _of_ordinary_lags(problem, x, problem.exog, moving_average)
    return found._replace(
        ar=torch.cat([found.ar, seasonal_ar], 1),
        ma=torch.nn.functional.pad(found.ma, (0, 0, 0, 0, 0, s.season.q)),
        linear=torch.cat([terms, found.linear], -1),
    )


def _johansen_tilt(problem: Problem, rank: int, terms: Tensor) -> Tensor:
    """Of Johansen's cointegrating vectors. Further lags stand in for an MA part."""
    s = problem.structure
    y = problem.filled
    spare_lags = max(problem.extent.shortest // (3 * s.dim) - s.p, 0)
    order = s.p + min(2 * s.q, spare_lags)
    changes = Difference(1).apply(y)
    others: list[Block] = [(terms, [0]), (problem.exog, [0]), (changes, range(1, order))]
    moments = gram([*others, (y, [1]), (changes, [0])], problem.count, order)
    return tilt_of(reduced_rank(moments, s.dim).vectors[..., :rank])


def _cointegrated_start(problem: Problem, rank: int, moving_average: bool) -> Coefficients:
    """The cointegrating vectors, and then the lags of the series that they make stationary.

    For a VAR with a constant this is Johansen's estimate, which is the conditional maximum.
    """
    s = problem.structure
    y = problem.filled
    columns = problem.terms.expand(*y.shape[:3], s.terms)
    tilt = _johansen_tilt(problem, rank, columns)
    rotation = basis(tilt).unsqueeze(1)
    changes = torch.nn.functional.pad(y.diff(dim=2), (0, 0, 1, 0))
    rotated = torch.cat([y @ rotation[..., :rank], changes @ rotation[..., rank:]], -1)
    x, terms = _without_terms(problem, rotated)
    space = Subspace(stable_mask(s.p, s.dim, rank).numpy())
    inputs = torch.cat([columns, problem.exog], -1)
    ar, ma, cov, linear = _of_ordinary_lags(problem, x, inputs, moving_average, space)
    if s.mean and s.method == "conditional":  # an intercept c is the mean Y(1)^-1 c
        shift = solve(-long_run(ar), linear[..., :1]).nan_to_num(0, 0, 0)
        terms[..., :1] += shift * (radius_without_wait(ar) < 1)[:, None, None]
    linear = rotation[:, 0] @ torch.cat([terms, linear[..., s.terms :]], -1)
    return Coefficients(pack(ar, tilt), rotation @ ma @ rotation.mT, cov, linear)


def regression_start(problem: Problem, *, moving_average: bool = True) -> Coefficients:
    """Not yet stable, and with no cov. Without `moving_average`, ma is zero."""
    s = problem.structure
    if s.rank is not None:
        return _cointegrated_start(problem, s.rank, moving_average)
    return (_seasonal_start if s.has_factors else _plain_start)(problem, moving_average)


def default_start(problem: Problem, margin: float = 0.0) -> Coefficients:
    return make_feasible(problem, regression_start(problem), margin)
