"""What the search maximises: the log-likelihood, less any penalty, plus any barrier.

Coefficients may have further axes before the models'. A value is NaN outside the region.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._arrays import Values, as_arrays, as_tensors
from torchvarma._bijections.shrink import shrink
from torchvarma._checks import broadcast_batch
from torchvarma._kernels import backends, linear
from torchvarma._kernels.dispatch import fused, kernels_apply
from torchvarma._systems import autoregression, kalman, likelihood
from torchvarma._systems.doubling import eye_like, level_limit
from torchvarma._systems.integration import Differences
from torchvarma._systems.noise import Noise
from torchvarma.estimation._problem import Coefficients, Problem, Structure
from torchvarma.estimation._problem.prior import Prior
from torchvarma.estimation._search.coordinates import Coordinates
from torchvarma.estimation._search.direct import DirectLikelihood
from torchvarma.estimation._search.factors import (
    PARTS,
    SIGNS,
    factors,
    multiplied,
    through_product,
    unit_roots,
)
from torchvarma.functional._integrated import likelihood_with_gaps
from torchvarma.functional._likelihood import filtered_likelihood
from torchvarma.functional._regression import moving_mean
from torchvarma.functional._spectral import whittle

_LARGEST_KERNEL_STATE = 64


def mean_of(problem: Problem, at: Coefficients) -> Tensor:
    """(..., models, sequences or 1, T or 1, m)."""
    s = problem.structure
    coefs = at.linear.unsqueeze(-3)
    if s.linear == s.mean:
        return coefs.sum(-1).unsqueeze(-2)
    exog = problem.exog if s.exog_dim else None
    ar = (multiplied(s, at) if s.exog_dim else at).ar.unsqueeze(-4)
    return moving_mean(ar, problem.terms, coefs[..., : s.terms], exog, coefs[..., s.terms :])


class Levels(NamedTuple):
    """An integrated series with gaps, less its known path."""

    x: Tensor
    lengths: int | Tensor
    differences: Differences


def centred_levels(problem: Problem, at: Coefficients) -> Levels | None:
    """None unless the data must be filtered in levels."""
    s = problem.structure
    if not problem.extent.most_missing or (problem.levels is None and s.rank is None):
        return None
    drift = mean_of(problem, at)
    drift = drift.expand(*drift.shape[:-2], problem.y.shape[2], -1)
    if problem.levels is None:
        differences = unit_roots(s, at)
        return Levels(problem.y - differences.undo(drift), problem.count, differences)
    degree = s.differences.degree
    path = s.differences.undo(torch.nn.functional.pad(drift, (0, 0, degree, 0)))
    return Levels(problem.levels - path, problem.count + degree, s.differences)


def centred(problem: Problem, at: Coefficients) -> tuple[Tensor, int | Tensor]:
    """The stationary series less its mean, and the rows of it that count."""
    s = problem.structure
    x = unit_roots(s, at).apply(problem.y) - mean_of(problem, at)
    if s.rank is None or s.method == "conditional":  # there the first row enters by Y_p, not by U
        return x, problem.count
    return x[..., 1:, :], problem.count - 1


def _complete_in_torch(method: str, count: int | Tensor, tolerant: bool, *inputs: Tensor) -> Tensor:
    y, ar, ma, cov, mean = inputs
    formulas = {
        "exact": partial(likelihood.exact, tolerant=tolerant),
        "conditional": likelihood.conditional,
        "whittle": whittle,
    }
    x = y - mean.unsqueeze(-2)
    noise = Noise.from_covariance(cov)
    value, health = formulas[method](x, ar, ma, noise, count, level_limit(y.dtype))  # type: ignore[operator]
    return torch.where(health.holds(), value, torch.nan)


def _complete(method: str, count: int | Tensor, tolerant: bool, *inputs: Tensor) -> Tensor:
    """Of (y, ar, ma, cov, mean), for data with no gaps."""
    twin = partial(_complete_in_torch, method, count, tolerant)
    if method == "whittle" or not kernels_apply(*inputs):
        return twin(*inputs)
    batch = broadcast_batch(inputs[0].shape[:-2], inputs[3].shape[:-2])
    kernel = partial(
        backends.complete_likelihood, method == "exact", count, batch, tolerant=tolerant
    )
    return fused(kernel, twin, *inputs)


def _filtered(x: Tensor, count: int | Tensor, ar: Tensor, ma: Tensor, cov: Tensor) -> Tensor:
    levels = level_limit(x.dtype)
    model, stable = kalman.stationary_model(ar, ma, cov, levels, linear.stationary_covariance)
    value = filtered_likelihood(x, count, model, kernels_apply(x, *model))
    return torch.where(stable, value, torch.nan)


def suits_regression_form(problem: Problem) -> bool:
    """Whether `autoregression.exact` applies, and is the quicker way."""
    s = problem.structure
    shortest, missing, _ = problem.extent
    if s.q or s.method != "exact" or not 0 < s.p < shortest:
        return False
    if s.has_factors or (missing and problem.levels is not None):
        return False
    state = s.p * s.dim
    if not missing:
        return state > _LARGEST_KERNEL_STATE
    filtering = problem.y.shape[2] * s.dim * state**2
    overhead = 3e5 if problem.y.is_cpu else 0  # of its many small operations, beside a kernel
    return overhead + 10 * missing**2 * (s.p + 1) + missing**3 / 30 < filtering


def has_long_gaps(problem: Problem) -> bool:
    return problem.extent.most_missing > problem.y.shape[2] / 20 and suits_regression_form(problem)


def log_likelihood(problem: Problem, at: Coefficients) -> Tensor:
    """Of each model's standardised data."""
    s = problem.structure
    whole = multiplied(s, at)
    ar = whole.ar.unsqueeze(-4)
    ma = whole.ma.unsqueeze(-4)
    cov = at.cov.unsqueeze(-3)
    if (levels := centred_levels(problem, at)) is not None:
        value = likelihood_with_gaps(levels.x, levels.lengths, ar, ma, cov, levels.differences)
    elif suits_regression_form(problem):
        x = problem.filled - mean_of(problem, at)
        value = autoregression.exact(
            x, ar, cov, problem.count, s.active_lags, problem.gaps, linear.stationary_covariance
        )
    elif problem.extent.most_missing:
        value = _filtered(*centred(problem, at), ar, ma, cov)
    elif s.linear == s.mean and s.rank is None:  # the kernel takes a constant, and shares the data
        mean = mean_of(problem, at)[..., 0, :]
        value = _complete(
            s.method, problem.count, s.allows_reflection, problem.y, ar, ma, cov, mean
        )
    else:
        x, count = centred(problem, at)
        zero = cov.new_zeros(s.dim)
        value = _complete(s.method, count, s.allows_reflection, x, ar, ma, cov, zero)
    return value.sum(-1)


def with_gaps_imputed(problem: Problem, at: Coefficients) -> Problem:
    """For a VAR with long gaps, where straight lines would mislead the regressions."""
    if problem.free is not None or not has_long_gaps(problem):
        return problem
    assert problem.gaps is not None
    corrections = autoregression.gap_corrections(
        problem.filled - mean_of(problem, at),
        at.ar.unsqueeze(-4),
        at.cov.unsqueeze(-3),
        problem.count,
        problem.structure.active_lags,
        problem.gaps,
        linear.stationary_covariance,
    )
    return replace(problem, imputed=problem.filled + corrections.nan_to_num(0, 0, 0))


def penalised_log_likelihood(problem: Problem, at: Coefficients) -> Tensor:
    value = log_likelihood(problem, at)
    return value if problem.prior is None else value - problem.prior.cost(*at[:3])


def log_barrier(lags: Tensor, largest: Tensor) -> Tensor:
    """Smooth while the radius is under `largest`, falling to -inf there, and NaN beyond.

    It is the log-density of p rows of zeros under unit innovations: -log|Var(y[1..p])| / 2.
    """
    order, dim = lags.shape[-3:-1]
    zeros = lags.new_zeros(order, dim)
    cov = eye_like(lags).expand(*lags.shape[:-3], -1, -1)
    value = _complete(
        "exact", order, False, zeros, shrink(lags, 1 / largest), lags[..., :0, :, :], cov, zeros[0]
    )
    return value + order * dim * likelihood.LOG_2PI / 2


def value_and_gradients(
    function: Callable[[Coefficients], Tensor], at: Coefficients
) -> tuple[Tensor, Coefficients]:
    with torch.enable_grad():
        leaves = Coefficients(*(part.detach().requires_grad_() for part in at))
        value = function(leaves)
        found = torch.autograd.grad(
            value, leaves, torch.ones_like(value), allow_unused=True, materialize_grads=True
        )
    return value.detach(), Coefficients(*found)


class _Seasonal(NamedTuple):
    """The direct likelihood of the product of the factors."""

    likelihood: DirectLikelihood
    structure: Structure

    def take(self, index: Values) -> "_Seasonal":
        return _Seasonal(self.likelihood.take(index), self.structure)

    def __call__(self, at: Coefficients) -> tuple[Values, Coefficients]:
        value, gradient = self.likelihood(multiplied(self.structure, at))
        return value, through_product(self.structure, at, gradient)


class _Penalised(NamedTuple):
    """The direct likelihood less a prior's cost, in NumPy arrays."""

    likelihood: DirectLikelihood | _Seasonal
    prior: Prior

    def take(self, index: Values) -> "_Penalised":
        return _Penalised(self.likelihood.take(index), self.prior.take(index))

    def __call__(self, at: Coefficients) -> tuple[Values, Coefficients]:
        value, gradient = self.likelihood(at)
        # A singular cov has no likelihood, and NumPy would raise on it.
        weight = np.linalg.inv(
            np.where(np.isfinite(value)[:, None, None], at.cov, np.eye(at.cov.shape[-1]))
        )
        by_lags, by_cov = self.prior.gradient(at.ar, at.ma, weight)
        p = at.ar.shape[1]
        return value - self.prior.cost_given_weight(at.ar, at.ma, weight), gradient._replace(
            ar=gradient.ar - by_lags[:, :p],
            ma=gradient.ma - by_lags[:, p:],
            cov=gradient.cov - by_cov,
        )


@dataclass(frozen=True)
class Target:
    """The objective of one search for each model, with its gradient by autograd."""

    problem: Problem
    barrier: float = 0.0

    def take(self, index: Values) -> "Target":
        return Target(self.problem.take(as_tensors(index)), self.barrier)

    def _needs_barrier(self, name: str) -> bool:
        """Even at weight zero, a barrier rejects the steps that the likelihood would accept."""
        s = self.problem.structure
        if (s.q if name == "ma" else s.p) == 0:
            return False
        if name == "ma" and s.allows_reflection:
            return self.barrier > 0 and s.penalty is not None
        accepts_all = (
            s.method == "conditional" if name == "ar" else self.problem.extent.most_missing > 0
        )
        return self.barrier > 0 or s.max_radius < 1 or accepts_all

    def _value(self, at: Coefficients) -> Tensor:
        value = penalised_log_likelihood(self.problem, at)
        s = self.problem.structure
        for part in filter(self._needs_barrier, PARTS):
            for lags in factors(s, part, getattr(at, part)):
                largest = lags.new_full((), s.max_radius)
                value = value + self.barrier * log_barrier(SIGNS[part] * lags, largest)
        return value

    def __call__(self, at: Coefficients) -> tuple[Values, Coefficients]:
        found = value_and_gradients(self._value, as_tensors(at))
        return found if isinstance(at.cov, Tensor) else as_arrays(found)

    def quickest_for_arrays(self) -> "Differentiated":
        problem = self.problem
        s = self.problem.structure
        is_bare = not any(map(self._needs_barrier, PARTS))
        if not (is_bare and DirectLikelihood.applies(problem)) or suits_regression_form(problem):
            return self
        direct = DirectLikelihood.build(problem, tolerant=s.allows_reflection)
        likelihood = _Seasonal(direct, s) if s.has_factors else direct
        if problem.prior is None:
            return likelihood
        return _Penalised(likelihood, as_arrays(problem.prior))


Differentiated = Target | DirectLikelihood | _Seasonal | _Penalised
"""A function from coefficients to an objective and its gradient."""


class Loss(NamedTuple):
    """The objective's negative as a function of coordinates, as the optimiser takes it."""

    target: Differentiated
    coordinates: Coordinates

    def take(self, index: Values) -> "Loss":
        return Loss(self.target.take(index), self.coordinates.take(index))

    def __call__(self, theta: Values) -> tuple[Values, Values]:
        at, pull = self.coordinates.decode(theta)
        value, gradient = self.target(at)
        return -value, -pull(gradient)
