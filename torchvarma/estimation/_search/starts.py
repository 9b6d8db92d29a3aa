"""Stable starting values: least squares, Hannan and Rissanen (1982), and variations on them."""

from collections.abc import Sequence

import numpy as np
import torch

from torchvarma._bijections.shrink import radius
from torchvarma._progress import Progress
from torchvarma.estimation._problem.restrictions import Subspace
from torchvarma.estimation._problem.structure import Array, Coefficients, Problem
from torchvarma.estimation._search import regressions as design
from torchvarma.estimation._search.coordinates import LinearLags, scale_lags
from torchvarma.estimation._search.objective import log_barrier
from torchvarma.estimation._search.optimizer import LimitedCurvature, minimize

_MA_RADIUS = 0.95
_SAMPLE_ROWS = 5000
"""Rows enough for the long autoregression."""


def radii(lags: Array) -> Array:
    return radius(torch.from_numpy(lags)).numpy()


def _regress(
    blocks: Sequence[design.Block],
    lengths: Array,
    first: int,
    ridge: Array | float,
    target: Array | float = 0.0,
) -> Array:
    """The coefficients (models, m, k) of the first block on the others, shrunk to `target`."""
    m, moments = blocks[0][0].shape[-1], design.gram(blocks, lengths, first)
    left, diagonal = moments[:, m:, m:], np.arange(moments.shape[1] - m)
    left[:, diagonal, diagonal] = left[:, diagonal, diagonal] * (1 + 1e-13) + ridge + 1e-30
    return np.linalg.solve(
        left, moments[:, m:, :m] + np.asarray(ridge)[..., None] * np.transpose(target)
    ).swapaxes(1, 2)


def _as_lags(row: Array, order: int) -> Array:
    count, m, _ = row.shape
    return np.ascontiguousarray(row.reshape(count, m, order, m).swapaxes(1, 2))


def _long_residuals(problem: Problem, x: Array, exog: Array, lengths: Array) -> Array:
    """Stand-ins for the innovations. The order depends on each model's own rows alone."""
    s, rows = problem.structure, lengths.sum(1)
    orders = np.minimum(np.maximum(1.5 * np.log(rows), s.p + s.q + 2), rows / (4 * s.dim))
    orders = np.maximum(np.minimum(orders, lengths.max(1) / 3).astype(int), s.p + 1)
    e = np.empty_like(x)
    for order in np.unique(orders):
        some, head = orders == order, slice(_SAMPLE_ROWS)
        blocks = [(x[some, :, head], range(order + 1)), (exog[some, :, head], range(1))]
        coefs = _regress(blocks, lengths[some], order, 1e-6)
        e[some] = design.subtract_lags(x[some], _as_lags(coefs[..., : order * s.dim], order))
        e[some] -= exog[some] @ coefs[:, None, :, order * s.dim :].swapaxes(2, 3)
    e[:, :, : s.p + 1] = 0
    return e


def regression_start(
    problem: Problem, models: Array, *, moving_average: bool = True
) -> Coefficients:
    """Not yet stable or restricted, and with no cov. Without `moving_average`, ma is zero."""
    s, lengths = problem.structure, problem.lengths[models]
    x, exog, m = design.interpolated(problem, models), problem.exog[models], s.dim
    terms = np.zeros((len(models), m, s.terms))
    if s.terms > s.mean:
        calendar = np.broadcast_to(problem.terms_of(models), (*x.shape[:3], s.terms))
        terms = _regress([(x, range(1)), (calendar, range(1))], lengths, 0, 0.0)
        x -= calendar @ terms[:, None].swapaxes(2, 3)
    q = s.q if moving_average else 0
    e = _long_residuals(problem, x, exog, lengths) if q else x
    ridge = np.concatenate([np.zeros(s.p * m), np.full(q * m, 1e-3), np.zeros(s.exog_dim)])
    ridge = np.tile(ridge, (len(models), 1))
    target = np.zeros((m, ridge.shape[1]))
    if s.ar_space is not None:  # there may be more lags than rows
        ridge[:, : (s.p + q) * m] += 1e-3
    if s.penalty is not None:
        prior, strength = problem.prior, s.penalty.strength
        variance = prior.scatter[models] * (1 + strength) / strength
        ridge[:, : (s.p + q) * m] += design.mean_ridge(prior.precision[models, : s.p + q], variance)
        target[:, : s.p * m] = prior.target[: s.p].swapaxes(0, 1).reshape(m, -1)
    blocks = [(x, range(s.p + 1)), (e, range(1, q + 1)), (exog, range(1))]
    row = _regress(blocks, lengths, s.p, ridge, target)
    ar, ma, inputs = np.split(row, [s.p * m, (s.p + q) * m], 2)
    ma = _as_lags(ma, q) if q else np.zeros((len(models), s.q, m, m))
    return Coefficients(
        _as_lags(ar, s.p), ma, np.zeros((len(models), m, m)), np.concatenate([terms, inputs], 2)
    )


def with_common_factor(start: Coefficients, factor: Array) -> Coefficients:
    """Nearly the same process, with I - factor B on both sides: another point on the ridge."""
    ar, ma = start.ar.copy(), start.ma.copy()
    for lags, sign in ((ar, 1), (ma, -1)):
        if lags.shape[1]:
            lags[:, 1:] -= factor @ lags[:, :-1]
            lags[:, 0] += sign * factor
    return start._replace(ar=ar, ma=ma)


def _search_stable(space: LinearLags, theta: Array, run: int, largest: float) -> Array:
    """Lower the radius within a subspace by the method of centres; it may stall above `largest`."""
    runs = np.array([run])
    size = radii(space.decode(theta, runs))[0]
    bound = 1.5 * size
    for _ in range(100):
        if size < 0.99 * largest or bound < size * (1 + 1e-9) or not space.size:
            break

        def objective(point: Array, _: Array, bound: float = bound) -> tuple[Array, Array]:
            value, grad = log_barrier(scale_lags(space.decode(point, runs), 1 / bound))
            return -value, -space.pull(point, runs, scale_lags(grad, 1 / bound).reshape(1, 1, -1))[
                :, 0
            ]

        curvature = LimitedCurvature(lambda _, gradient: gradient.copy(), 1, space.size)
        theta = minimize(objective, theta, curvature, 50, Progress("", False)).point
        size = radii(space.decode(theta, runs))[0]
        bound = size + 0.3 * (bound - size)
    return theta


def _into_region(
    lags: Array, space: LinearLags, sign: int, target: Array, largest: float, name: str
) -> Array:
    """Project onto the restriction, and move to a radius of at most `target` if that can be."""
    runs, theta = np.arange(len(lags)), space.encode(lags)
    mask, basis, offset = space.space
    if basis is None or offset is None:
        lags = space.decode(theta, runs)
        return scale_lags(lags, target / np.maximum(radii(sign * lags), target))
    signed = LinearLags(Subspace(mask, sign * basis, sign * offset))
    first, rng = theta.copy(), np.random.default_rng(0)
    for _ in range(30):  # theta = 0 is the smallest point of the subspace
        theta[radii(signed.decode(theta, runs)) > target] *= 0.8
    for run in (radii(signed.decode(theta, runs)) >= largest).nonzero()[0].tolist():
        for guess in (theta[run].copy(), first[run], *rng.normal(size=(4, space.size))):
            theta[run] = _search_stable(signed, guess[None], run, largest)[0]
            size = radii(signed.decode(theta[run : run + 1], runs[run : run + 1]))[0]
            if size < largest * (1 - 1e-8):
                break
        else:
            raise ValueError(
                f"Found no {'stable' if sign > 0 else 'invertible'} coefficients that "
                f"satisfy {name}: "
                f"the search ended at radius {size:.6g}. Loosen the restriction."
            )
    return space.decode(theta, runs)


def make_feasible(
    problem: Problem, models: Array, start: Coefficients, margin: float = 0.0
) -> Coefficients:
    """Restrict and shrink the lags, to `margin` inside the region at least; then estimate cov."""
    s, m, lengths = problem.structure, problem.structure.dim, problem.lengths[models]
    longest = lengths.max(1)
    targets = (
        1 - np.maximum(np.minimum(0.3 / longest, 0.05), margin),
        np.full(len(models), _MA_RADIUS),
    )
    lags = []
    for name, part, (order, sign, space), target in zip(
        ("ar", "ma"), start, s.parts, targets, strict=False
    ):
        linear = LinearLags.build(space, (order, m, m), problem.scale[models])
        lags.append(
            _into_region(
                part, linear, sign, target * s.max_radius, s.max_radius, f"restrict_{name}"
            )
            if order
            else part
        )
    start = start._replace(ar=lags[0], ma=lags[1])
    _, e = design.innovations(problem, models, design.interpolated(problem, models), start)
    squares, count = design.gram([(e, range(1))], lengths, s.p), np.maximum(lengths - s.p, 0).sum(1)
    scatter = problem.prior.scatter[models] if s.penalty else (count < m)[:, None]
    prior = scatter[..., None] * np.eye(m)
    cov = (squares + prior) / np.maximum(count, 1)[:, None, None]
    # Interpolation hides variance, and can make the residuals nearly collinear.
    extra = np.where(problem.gaps[models], 0.1, 1e-11)[:, None, None]
    cov = cov * (np.eye(m) if s.diagonal else 1 + extra * np.eye(m)) + 1e-24 * np.eye(m)
    return start._replace(cov=cov)


def default_start(
    problem: Problem, models: Array | None = None, margin: float = 0.0
) -> Coefficients:
    models = np.arange(len(problem.y)) if models is None else models
    return make_feasible(problem, models, regression_start(problem, models), margin)
