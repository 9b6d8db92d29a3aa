"""The Gauss-Newton approximation of the information matrix, which preconditions the search."""

import numpy as np

from torchvarma.estimation._problem.structure import Array, Coefficients, Problem, Structure
from torchvarma.estimation._search import regressions as design
from torchvarma.estimation._search.coordinates import Coordinates, LinearLags
from torchvarma.estimation._search.objective import quiet_inverse
from torchvarma.estimation._search.optimizer import Curvature, DenseCurvature, LimitedCurvature

_DENSE_LIMIT = 400
"""Coefficients up to which a dense matrix is worth its cost."""
_DAMPING = 1.0
"""Added to the diagonal, for the directions in which the likelihood is flat."""


def is_small(structure: Structure) -> bool:
    return (
        structure.dim * (structure.dim * (structure.p + structure.q) + structure.linear)
        <= _DENSE_LIMIT
    )


def _regressors(
    problem: Problem, models: Array, at: Coefficients, steps: int
) -> list[design.Block]:
    s, y = problem.structure, design.interpolated(problem, models)[:, :, :steps]
    x, e = design.innovations(problem, models, y, at)
    return [
        (x, range(1, s.p + 1)),
        (e, range(1, s.q + 1)),
        (problem.exog[models, :, :steps], range(1)),
    ]


def _coefficient_information(
    problem: Problem, models: Array, at: Coefficients, steps: int
) -> Array:
    """sum_t D[t]' cov^-1 D[t] over the first rows, where D is the residual's derivative."""
    s, m, count = problem.structure, problem.structure.dim, len(models)
    sequences, eye = problem.y.shape[1], np.eye(problem.structure.dim)
    columns = design.lagged(_regressors(problem, models, at, steps), 0, steps)
    width = (s.p + s.q) * m
    # Entry (c, i) is the derivative for regressor c in equation i.
    d: Array = np.zeros((count, width + s.linear, m, sequences, steps, m))
    by_regressor = np.moveaxis(columns, 3, 1)
    for i in range(m):
        d[:, :width, i, :, :, i] = by_regressor[:, :width]
        d[:, width + s.terms :, i, :, :, i] = by_regressor[:, width:]
    terms = np.moveaxis(problem.terms_of(models)[:, :, :steps], 3, 1)
    shifts = terms[:, :, None, :, :, None] * eye[:, None, None, :]
    shifts = np.broadcast_to(shifts, (count, *shifts.shape[1:]))
    filtered = design.subtract_lags(shifts.reshape(count, -1, steps, m), at.ar)
    d[:, width : width + s.terms] = filtered.reshape(shifts.shape)
    d[..., : s.p, :] = 0
    design.invert_ma(d.reshape(count, -1, steps, m), at.ma)
    lengths = problem.lengths[models]
    if lengths.min() < steps:
        d *= design.counted(lengths, 0, steps)[:, None, None]
    whiten = np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(at.cov)).swapaxes(1, 2))
    d = (d.reshape(count, -1, m) @ whiten).reshape(count, (width + s.linear) * m, -1)
    entries = np.arange(d.shape[1]).reshape(-1, m)
    order = np.concatenate(
        [entries[:width].reshape(-1, m, m).swapaxes(1, 2).ravel(), entries[width:].T.ravel()]
    )
    used = np.maximum(np.minimum(lengths, steps) - s.p, 0).sum(1)
    share = np.maximum(lengths - s.p, 0).sum(1) / np.maximum(used, 1)
    return (d @ d.swapaxes(1, 2))[:, order[:, None], order] * share[:, None, None]


def _cov_information(problem: Problem, models: Array, coordinates: Coordinates) -> Array:
    return problem.rows[models, None] * (1.0 + coordinates.on_diagonal)


def dense_information(
    problem: Problem, models: Array, coordinates: Coordinates, theta: Array
) -> Array:
    """The damped information about each run's coordinates, (runs, k, k)."""
    s, runs, m = problem.structure, np.arange(len(models)), problem.structure.dim
    at, spans = coordinates.decode(theta, runs), coordinates.spans
    size, (_, sequences, steps, _) = m * (m * (s.p + s.q) + s.linear), problem.y.shape
    if not s.trend:  # otherwise the first rows are not typical
        steps = min(steps, max(1000 // sequences, 4 * size // m, 2 * s.seasonal, 10 * s.p, 20))
    out = np.zeros((len(runs), theta.shape[1], theta.shape[1]))
    for some in design.pieces(len(runs) if size else 0, size * sequences * steps * m):
        info = _coefficient_information(problem, models[some], at.take(runs[some]), steps)
        lagged = np.arange((s.p + s.q) * m * m)
        info[:, lagged, lagged] += problem.prior.precision[models[some]].reshape(len(info), -1)
        for _ in range(2):  # J' info J, one side at a time
            by_ar, by_ma, rest = np.split(info, [s.p * m * m, len(lagged)], 2)
            by_ar = coordinates.ar.pull(theta[some, spans[0]], runs[some], by_ar)
            by_ma = coordinates.ma.pull(theta[some, spans[1]], runs[some], by_ma)
            info = np.concatenate([by_ar, by_ma, rest], 2).swapaxes(1, 2)
        out[some, : spans[3].start, : spans[3].start] = info
    diagonal = np.arange(theta.shape[1])
    out[:, diagonal[spans[3]], diagonal[spans[3]]] = _cov_information(problem, models, coordinates)
    damping = np.full(theta.shape, _DAMPING)
    for span in spans[:2]:  # large raw weights take large steps
        damping[:, span] /= 1 + (theta[:, span] ** 2).max(1, keepdims=True, initial=0)
    out[:, diagonal, diagonal] = out[:, diagonal, diagonal] * (1 + 1e-12) + damping
    return out


def _kronecker_curvature(
    problem: Problem, models: Array, coordinates: Coordinates, theta: Array
) -> Curvature:
    """Treats the model as a regression, whose information is X'X (x) cov^-1."""
    s, m, count = problem.structure, problem.structure.dim, len(models)
    at, spans = coordinates.decode(theta, np.arange(count)), coordinates.spans
    parts = [part for part in (coordinates.ar, coordinates.ma) if isinstance(part, LinearLags)]
    steps = min(problem.y.shape[2], max(5000, 50 * m * (s.p + s.q)))
    lengths, width = problem.lengths[models], (s.p + s.q) * m
    moments = design.gram(_regressors(problem, models, at, steps), lengths, s.p)
    moments *= (lengths.sum(1) / np.minimum(lengths, steps).sum(1))[:, None, None]
    variance = np.einsum("bii->bi", at.cov)
    ridge = np.zeros(moments.shape[:2]) + _DAMPING * variance.mean(1, keepdims=True)
    ridge[:, :width] += design.mean_ridge(problem.prior.precision[models], variance)
    by_regressor = quiet_inverse(moments + ridge[..., None] * np.eye(ridge.shape[1]))
    gain = quiet_inverse(np.eye(m) + at.ma.sum(1)) @ (np.eye(m) - at.ar.sum(1))
    level = gain.swapaxes(1, 2) @ quiet_inverse(at.cov) @ gain * problem.rows[models, None, None]
    by_level = quiet_inverse(level + _DAMPING * np.eye(m))
    terms = problem.terms_of(models[:1])[0, 0]
    by_term = np.linalg.pinv(terms.T @ terms / len(terms))
    by_cov = 1 / _cov_information(problem, models, coordinates)

    def precondition(runs: Array, gradient: Array) -> Array:
        n, linear = len(runs), gradient[:, spans[2]].reshape(len(runs), m, s.linear)
        lags = np.concatenate(
            [part.push(gradient[:, span], runs) for part, span in zip(parts, spans, strict=False)],
            1,
        )
        row = lags.reshape(n, s.p + s.q, m, m).swapaxes(1, 2).reshape(n, m, width)
        row = at.cov[runs] @ np.concatenate([row, linear[..., s.terms :]], 2) @ by_regressor[runs]
        lags = row[..., :width].reshape(n, m, s.p + s.q, m).swapaxes(1, 2).reshape(n, 1, width * m)
        split = np.split(lags, [s.p * m * m], 2)
        pulled = [
            part.pull(gradient, runs, flat)[:, 0] for part, flat in zip(parts, split, strict=True)
        ]
        linear = np.concatenate(
            [by_level[runs] @ linear[..., : s.terms] @ by_term, row[..., width:]], 2
        )
        return np.concatenate(
            [*pulled, linear.reshape(n, m * s.linear), gradient[:, spans[3]] * by_cov[runs]], 1
        )

    return LimitedCurvature(precondition, count, theta.shape[1])


def initial_curvature(
    problem: Problem, models: Array, coordinates: Coordinates, theta: Array
) -> Curvature:
    if is_small(problem.structure):
        return DenseCurvature(quiet_inverse(dense_information(problem, models, coordinates, theta)))
    return _kronecker_curvature(problem, models, coordinates, theta)
