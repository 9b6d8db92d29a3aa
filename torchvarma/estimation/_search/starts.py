"""Where searches begin: Hannan and Rissanen's (1982) regressions, which terms may build on."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._systems.autoregression import as_lags, as_row
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.noise import solve_definite
from torchvarma._terms import describe
from torchvarma._terms.base import Block, Start
from torchvarma.estimation._problem import Coefficients, Problem, Structure
from torchvarma.estimation._problem.restrictions import Subspace
from torchvarma.estimation._search.feasibility import make_feasible
from torchvarma.estimation._search.regressions import gram, subtract_lags

_SAMPLE_ROWS = 5000
"""Rows enough for the long autoregression."""


def _solve(moments: Tensor, right: Tensor) -> Tensor:
    """The normal equations, kept positive definite against rounding."""
    eye = eye_like(moments)
    limits = torch.finfo(moments.dtype)
    ridge = eye * (moments * 500 * limits.eps + limits.eps**2)
    return solve_definite(moments + ridge, right).nan_to_num(0, 0, 0)


def _regress(
    moments: Tensor,
    dim: int,
    ridge: Tensor,
    target: Tensor | float = 0.0,
    free: Tensor | None = None,
) -> Tensor:
    """The first `dim` columns on the others: (models, dim, k).

    `ridge` is (..., 1 or dim, k), and shrinks toward `target`. `free` (..., dim, k) marks the
    columns that each equation has.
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


class _Guide:
    """The `_terms.base.Guide` of a problem."""

    def __init__(self, problem: Problem, moving_average: bool) -> None:
        self._problem = problem
        self._moving_average = moving_average
        self.series = y = problem.filled
        self.mean_columns = problem.terms.expand(*y.shape[:3], problem.structure.terms)
        self.level_columns = y[..., :0] if problem.level_columns is None else problem.level_columns
        self.drive_columns = problem.exog
        self.shortest = problem.extent.shortest
        self.is_conditional = problem.structure.method == "conditional"

    def moments(self, blocks: Sequence[Block], first: int) -> Tensor:
        return gram(blocks, self._problem.count, first)

    def regress(
        self, x: Tensor, blocks: Sequence[Block], first: int = 0, ridge: float = 0.0
    ) -> Tensor:
        moments = self.moments([(x, [0]), *blocks], first)
        dim = x.shape[-1]
        return _regress(moments, dim, x.new_full((1, moments.shape[-1] - dim), ridge))

    def subtract_mean_columns(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return _without_terms(self._problem, x)

    def ordinary_lags(self, x: Tensor, drive: Tensor, mask: Tensor | None = None) -> Start:
        problem = self._problem
        p, q = problem.structure.orders
        sizes = {"dim": x.shape[-1], "p": p, "q": q, "mean": False, "exog_dim": drive.shape[-1]}
        plain = Structure(
            describe(sizes), ar_space=None if mask is None else Subspace(mask.numpy())
        )
        complete = replace(problem, structure=plain, y=x, exog=drive, prior=None, imputed=x)
        start = _plain_start(complete, self._moving_average, damping=1e-10)  # x may be far below 1
        return Start(start.ar, start.ma, start.linear)


def regression_start(problem: Problem, *, moving_average: bool = True) -> Coefficients:
    """A start that is not yet stable, and has no cov. Without `moving_average`, ma is zero."""
    structure = problem.structure
    guide = _Guide(problem, moving_average)
    for term in structure.spec.present:
        if (start := term.start(structure.spec, guide)) is not None:
            ma = pad(start.ma, (0, 0, 0, 0, 0, structure.q - start.ma.shape[1]))
            no_cov = ma.new_zeros(len(ma), structure.dim, structure.dim)
            return Coefficients(start.ar, ma, no_cov, start.linear)
    return _plain_start(problem, moving_average)


def default_start(problem: Problem, margin: float = 0.0) -> Coefficients:
    return make_feasible(problem, regression_start(problem), margin)
