"""The preconditioner: the inverse of the Gauss-Newton information matrix.

For long samples that matrix is block diagonal, in the regression coefficients (lags and inputs),
the calendar terms and cov. Each block is inverted in the form that its size allows.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._arrays import Values, as_arrays, flattened_axes, namespace
from torchvarma._bijections.shrink import radius_without_wait
from torchvarma._engines import kernels_apply, weigh_in_kernel
from torchvarma._padding import fill_padding
from torchvarma._runtime import is_on_host
from torchvarma._systems.autoregression import as_lags, as_row
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.integration import Difference
from torchvarma._systems.noise import precision_matrix, whitening
from torchvarma._systems.polynomials import multiply
from torchvarma._terms.base import Block
from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._search.coordinates import Coordinates
from torchvarma.estimation._search.factors import PARTS, SIGNS, split
from torchvarma.estimation._search.quasi_newton import (
    BFGS,
    DAMPING,
    ROUNDING,
    Curvature,
    LimitedBFGS,
)
from torchvarma.estimation._search.regressions import (
    centred_rows,
    damped_inverse,
    gram,
    innovations,
    invert_ma,
    lagged,
    subtract_lags,
)
from torchvarma.estimation._search.term_curvature import term_inverses

DENSE_LIMIT = 500
"""Coordinates up to which a dense matrix is worth its cost."""
_DENSE_REGRESSION_LIMIT = 1500
"""The same for a VAR's block under a mask, which spoils the Kronecker form."""
_ROWS = 1000
"""Rows from which a VARMA's matrix is estimated."""
_ROUGH_ROWS = 100
_LARGEST_IN_KERNEL = 64
"""Past this many coefficients, torch's threaded product is the quicker."""


def _inverse(matrix: Tensor) -> Tensor:
    return precision_matrix(
        matrix * (1 + ROUNDING * torch.finfo(matrix.dtype).eps * eye_like(matrix))
    )


def _design(problem: Problem, at: Coefficients, steps: int) -> list[Block]:
    """What each matrix of `ar` and `ma`, and the inputs' coefficients, multiply.

    That of one factor has passed through the other. This is exact where the two commute.
    """
    s = problem.structure
    if s.q:
        x, e = innovations(problem, at, steps)
    else:  # no lag of the errors enters
        x = e = centred_rows(problem, problem.system_at(at), steps)
    blocks: list[Block] = []
    used = ([s.delays[0][lag - 1] for lag in s.active_lags], s.delays[1])
    for part, series, delays, count in zip(
        PARTS, (x, e), used, (s.season.p, s.season.q), strict=True
    ):
        if not count:
            blocks.append((series, delays))
            continue
        ordinary, seasonal = split(s, part, SIGNS[part] * getattr(at, part))
        spaced = multiply(seasonal[:, :0], seasonal, s.season.period)
        blocks.append((subtract_lags(series, spaced, delays[-count:]), delays[:-count]))
        blocks.append((subtract_lags(series, ordinary, delays[:-count]), delays[-count:]))
    if problem.level_columns is not None:  # a plain difference stands in for the estimated one
        blocks.append((Difference(1).apply(problem.level_columns[:, :, :steps]), range(1)))
    return [*blocks, (problem.exog[:, :, :steps], range(1))]


def _sampled_share(problem: Problem, steps: int) -> Tensor:
    """All rows over those among the first `steps`."""
    first = problem.unsettled_rows
    rows = (problem.lengths - first).clamp(min=0)
    sampled = rows.clamp(max=steps - first).sum(1).clamp(min=1)
    return (rows.sum(1).to(problem.y.dtype) / sampled)[:, None, None]


def _weigh_derivatives(problem: Problem, at: Coefficients, blocks: list[Block]) -> Tensor:
    """sum_t D[t]' cov^-1 D[t], where D is the residual's derivative, by (equation, column)."""
    s = problem.structure
    whiten = whitening(at.cov)
    first = problem.unsettled_rows  # a short series may have few whole cycles
    if s.q == 0:
        moments = gram(blocks, problem.count, first)
        weight = whiten.mT @ whiten
        return (weight[:, :, None, :, None] * moments[:, None, :, None, :]).flatten(3).flatten(1, 2)
    # A column in equation i moves the residuals by Theta(B)^-1 e_i times it, at each lag alike.
    ma = at.assembled(s).ma
    steps = blocks[0][0].shape[2]
    blocks = [(series, lags) for series, lags in blocks if len(lags) and series.shape[-1]]
    size = s.dim * sum(series.shape[-1] * len(lags) for series, lags in blocks)
    if size <= _LARGEST_IN_KERNEL and whiten.dtype == torch.float64 and kernels_apply(whiten):
        inverse = damped_inverse(ma, problem.longest, steps)
        return weigh_in_kernel(blocks, problem.lengths, first, inverse, whiten)
    filtered: list[Block] = []
    for series, lags in blocks:
        pulses = series.mT[:, :, None, :, :, None] * eye_like(whiten)[:, None, None, :]
        response = invert_ma(pulses, ma, problem.longest) @ whiten.mT[:, None, None, None]
        filtered.append((response.permute(0, 2, 5, 1, 4, 3), lags))
    count = problem.count if isinstance(problem.count, int) else problem.count[:, None, None]
    d = fill_padding(lagged(filtered, first, steps), count - first, 0)
    d = d.movedim(-1, 2).flatten(3).flatten(1, 2)
    return d @ d.mT


def _nudged(
    problem: Problem, coordinates: Coordinates, at: Coefficients
) -> tuple[Coefficients, float]:
    """`at`, and then `at` moved along each coordinate of the lags and inputs; and that step."""
    step = torch.finfo(at.cov.dtype).eps ** 0.5
    every = eye_like(at.cov, sum(coordinates.sizes))
    ar, ma, linear, _ = coordinates.split(every)
    inputs = linear[..., problem.structure.terms :].flatten(1)
    directions = torch.cat([every[:1] * 0, ar.mT, ma.mT, inputs.mT])
    change = coordinates.push(step * directions.unsqueeze(1).expand(-1, len(problem), -1))
    return Coefficients(*map(torch.add, at, change)), step


def _weigh_differences(problem: Problem, coordinates: Coordinates, at: Coefficients) -> Tensor:
    """The same sum by coordinate, where the lags enter nonlinearly. D is a finite difference."""
    moved, step = _nudged(problem, coordinates, at)
    copies = torch.arange(len(problem), device=at.cov.device).tile(len(moved.cov))
    flat = Coefficients(*(part.flatten(0, 1) for part in moved))
    errors = innovations(problem.take(copies), flat)[1].unflatten(0, (-1, len(problem)))
    d = fill_padding(errors[1:] - errors[:1], problem.count, 0) @ whitening(at.cov).mT[:, None]
    d = d.flatten(2).transpose(0, 1) / step
    return d @ d.mT


def _penalty_by_differences(problem: Problem, coordinates: Coordinates, at: Coefficients) -> Tensor:
    """J' P J, for the prior's precision P and the Jacobian J of what it shrinks."""
    assert problem.prior is not None
    moved, step = _nudged(problem, coordinates, at)
    shrunk = torch.cat([problem.structure.lags.penalised(moved.ar), moved.ma], -3)
    d = (shrunk[1:] - shrunk[:1]) * problem.prior.precision.sqrt()
    d = d.flatten(2).transpose(0, 1) / step
    return d @ d.mT


def _in_row(problem: Problem, lags: Tensor, inputs: Tensor) -> Tensor:
    """The lags of `ar` and `ma` and the inputs, as (..., equation, column)."""
    s = problem.structure
    if len(s.active_lags) < s.p:
        used = [*(lag - 1 for lag in s.active_lags), *range(s.p, s.p + s.q)]
        lags = (
            torch.stack([lags[..., lag, :, :] for lag in used], -3) if used else lags[..., :0, :, :]
        )
    return torch.cat([as_row(lags), inputs], -1)


class _DenseRegression(NamedTuple):
    inverse: Tensor

    @classmethod
    def build(
        cls,
        problem: Problem,
        coordinates: Coordinates,
        at: Coefficients,
        rows: int = _ROWS,
        damping: float = DAMPING,
    ) -> "_DenseRegression":
        s = problem.structure
        m = problem.structure.dim
        _, sequences, steps, _ = problem.y.shape
        size = s.lag_count + m * s.inputs
        if problem.free is not None:  # the same rows for a model, whichever others share its batch
            cycles = max(s.season.p, s.season.q)
            steps = min(steps, max(rows, 10 * s.season.period * cycles))
        elif s.q and not s.lags.estimates_unit_roots:  # levels have no typical stretch
            steps = min(steps, max(rows // sequences, 4 * size // m, 10 * s.degrees[0], 20))
            steps = min(problem.y.shape[2], max(steps, 10 * s.season.period * s.season.q))
        # Each coordinate's direction among the (equation, column) entries.
        unit = torch.eye(size, dtype=at.cov.dtype, device=at.cov.device).unsqueeze(1)
        ar, ma, inputs = unit.split([coordinates.ar.size, coordinates.ma.size, m * s.inputs], -1)
        ar = coordinates.ar.push(ar)
        ma = coordinates.ma.push(ma)
        models = max(ar.shape[1], ma.shape[1])
        lags = torch.cat([x.expand(-1, models, -1, -1, -1) for x in (ar, ma)], -3)
        inputs = inputs.reshape(size, 1, m, s.inputs).expand(-1, models, -1, -1)
        directions = _in_row(problem, lags, inputs).flatten(2).transpose(0, 1)
        if s.lags.estimates_unit_roots:
            information = _weigh_differences(problem, coordinates, at)
        else:
            by_entry = _weigh_derivatives(problem, at, _design(problem, at, steps))
            information = directions @ by_entry @ directions.mT
        information = information * _sampled_share(problem, steps)
        if problem.prior is not None and s.lags.estimates_unit_roots:
            information = information + _penalty_by_differences(problem, coordinates, at)
        elif problem.prior is not None:
            precision = _in_row(problem, problem.prior.precision, at.linear[..., s.terms :] * 0)
            information = information + (directions * precision.flatten(1)[:, None]) @ directions.mT
        return cls(_inverse(information + damping * eye_like(information)))

    def solve(
        self, coordinates: Coordinates, ar: Values, ma: Values, inputs: Values
    ) -> list[Values]:
        joined = namespace(ar).concatenate([ar, ma, flattened_axes(inputs, 2)], -1)
        by_model = joined.reshape(-1, *joined.shape[-2:]).swapaxes(0, 1)
        solved = (by_model @ self.inverse).swapaxes(0, 1).reshape(joined.shape)
        first_ma = ar.shape[-1]
        first_input = first_ma + ma.shape[-1]
        return [
            solved[..., :first_ma],
            solved[..., first_ma:first_input],
            solved[..., first_input:].reshape(inputs.shape),
        ]


class _KroneckerRegression(NamedTuple):
    """Treats the model as a regression, whose information is cov^-1 (x) X'X. A prior adds a second
    Kronecker product. A basis for the equations and one for the columns diagonalise both."""

    by_equation: Tensor
    by_column: Tensor
    values: Tensor

    @classmethod
    def build(cls, problem: Problem, at: Coefficients) -> "_KroneckerRegression":
        s = problem.structure
        m = problem.structure.dim
        steps = min(problem.y.shape[2], max(5000, 50 * m * (s.p + s.q)))
        blocks = _design(problem, at, steps)
        blocks[0] = (blocks[0][0], range(1, s.orders[0] + 1))
        moments = gram(blocks, problem.count, s.orders[0]) * _sampled_share(problem, steps)
        variance = at.cov.diagonal(dim1=1, dim2=2)
        ridge = DAMPING * variance.mean(1, keepdim=True).expand(-1, moments.shape[1])
        if problem.prior is not None:
            variance = problem.prior.variance
            by_lag = as_row(problem.prior.precision * variance[:, None, :, None]).mean(1)
            ridge = ridge * 1e-3 + torch.nn.functional.pad(by_lag, (0, s.inputs))
        spread = variance.sqrt()[..., None]
        unit = ridge.rsqrt()[..., None]
        noise, equations = _eigenpairs(at.cov / spread / spread.mT)
        signal, columns = _eigenpairs(moments * unit * unit.mT)
        values = signal.clamp(min=0)[:, None, :] / noise.clamp(min=1e-12)[:, :, None] + 1
        return cls(spread * equations, unit * columns, values)

    def solve(
        self, coordinates: Coordinates, ar: Tensor, ma: Tensor, inputs: Tensor
    ) -> list[Tensor]:
        lags = torch.cat([coordinates.ar.push(ar), coordinates.ma.push(ma)], -3)
        row = self.by_equation.mT @ torch.cat([as_row(lags), inputs], -1) @ self.by_column
        row = self.by_equation @ (row / self.values) @ self.by_column.mT
        width = row.shape[-1] - inputs.shape[-1]
        p = coordinates.ar.shape[0]
        lags = as_lags(row[..., :width], lags.shape[-3])
        return [
            coordinates.ar.pull(lags[..., :p, :, :]),
            coordinates.ma.pull(lags[..., p:, :, :]),
            row[..., width:],
        ]


def _eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    usable = matrix.nan_to_num(0, 0, 0)
    values, vectors = torch.linalg.eigh(usable.cpu() if matrix.device.type == "mps" else usable)
    return values.to(matrix.device), vectors.to(matrix.device)


class _BlockInverse(NamedTuple):
    coordinates: Coordinates
    regression: _DenseRegression | _KroneckerRegression | None
    term_basis: Tensor
    by_term: Tensor
    by_cov: Tensor

    def take(self, index: Tensor) -> "_BlockInverse":
        regression = self.regression and type(self.regression)(*(x[index] for x in self.regression))
        parts = (self.term_basis, self.by_term[index], self.by_cov[index])
        return _BlockInverse(self.coordinates.take(index), regression, *parts)

    def solve(self, gradient: Values) -> Values:
        xp = namespace(gradient)
        ar, ma, linear, cov = self.coordinates.split(gradient)
        terms = linear[..., : len(self.term_basis)]
        inputs = linear[..., len(self.term_basis) :]
        if self.regression is not None:
            ar, ma, inputs = self.regression.solve(self.coordinates, ar, ma, inputs)
        modes = (self.by_term * (terms @ self.term_basis).mT[..., None, :]).sum(-1)
        linear = xp.concatenate([modes.mT @ self.term_basis.mT, inputs], -1)
        return xp.concatenate([ar, ma, flattened_axes(linear, 2), cov * self.by_cov], -1)

    def as_matrices(self) -> Values:
        """(models, size, size)."""
        like = self.by_cov
        xp = namespace(like)
        size = sum(self.coordinates.sizes)
        unit = xp.eye(size, dtype=like.dtype, device=like.device)
        solved = self.solve(xp.broadcast_to(unit[:, None], (size, len(like), size)))
        return solved.swapaxes(0, 1).reshape(-1).reshape(-1, size, size)  # which is contiguous


def initial_curvature(
    problem: Problem, coordinates: Coordinates, at: Coefficients, is_rough: bool
) -> Curvature:
    """On the CPU, a dense one holds a NumPy array."""
    s = problem.structure
    size = sum(coordinates.sizes)
    entries = s.dim * (s.dim * (len(s.active_lags) + s.q) + s.inputs)
    dense = _DENSE_REGRESSION_LIMIT if s.q == 0 and s.is_restricted else DENSE_LIMIT if s.q else 100
    dense = _DENSE_REGRESSION_LIMIT if s.lags.estimates_unit_roots else dense
    regression: _DenseRegression | _KroneckerRegression | None = None
    if entries > dense:
        regression = _KroneckerRegression.build(problem, at)
    elif s.lag_count + s.inputs:
        regression = _DenseRegression.build(
            problem, coordinates, at, _ROUGH_ROWS if is_rough else _ROWS
        )
    assert problem.modes is not None
    by_cov = 1 / (problem.rows[:, None] * (1 + coordinates.on_diagonal)).to(at.cov.dtype)
    blocks = _BlockInverse(
        coordinates, regression, problem.modes.basis, term_inverses(problem, at), by_cov
    )
    if size > DENSE_LIMIT or isinstance(regression, _KroneckerRegression):
        return LimitedBFGS(blocks)
    with np.errstate(all="ignore"):  # a start outside the region gives NaN
        return BFGS((as_arrays(blocks) if is_on_host(by_cov) else blocks).as_matrices())


def largest_variance(problem: Problem, at: Coefficients) -> Tensor:
    """Of any unit combination of the estimated lags and inputs' coefficients."""
    inverse = _DenseRegression.build(problem, Coordinates.build(problem), at).inverse
    return radius_without_wait(inverse.unsqueeze(1))


def effective_coefficients(problem: Problem, at: Coefficients) -> Tensor:
    """tr(I (I + P)^-1), for the information I and the prior's precision P.

    It counts the lag coefficients that the data determines, rather than the prior (MacKay 1992).
    """
    s = problem.structure
    prior = problem.prior
    assert prior is not None
    if s.dim * (s.dim * (len(s.active_lags) + s.q) + s.inputs) > _DENSE_REGRESSION_LIMIT:
        values = _KroneckerRegression.build(problem, at).values
        determined = (1 - 1 / values).sum((1, 2)) - s.dim * s.inputs
        return determined * s.lag_count / (s.dim**2 * (s.p + s.q))
    coordinates = Coordinates.build(problem)
    inverse = _DenseRegression.build(problem, coordinates, at, damping=1e-6).inverse
    if s.lags.estimates_unit_roots:
        return s.lag_count - (inverse * _penalty_by_differences(problem, coordinates, at)).sum(
            (1, 2)
        )
    sizes = [coordinates.ar.size, coordinates.ma.size]
    columns = inverse[:, : s.lag_count, : s.lag_count].transpose(0, 1).split(sizes, -1)
    parts = zip(
        (coordinates.ar, coordinates.ma), columns, prior.precision.split([s.p, s.q], 1), strict=True
    )
    weighed = torch.cat(
        [space.pull(precision * space.push(x)) for space, x, precision in parts], -1
    )
    return s.lag_count - weighed.diagonal(dim1=0, dim2=2).sum(-1)
